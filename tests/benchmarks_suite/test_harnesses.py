"""The benchmarks measure what they say, at toy sizes. Nothing here depends on a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmv_gpu as mmv
from benchmarks import operators, probability, published, recovery
from benchmarks.paper import drawing, running
from benchmarks.paper.experiments import EXPERIMENTS, Experiment, Point
from benchmarks.problems import Case
from benchmarks.records import load
from benchmarks.speed import race, sweep
from benchmarks.speed.cases import check


@pytest.mark.parametrize("plain", [published.with_full_inverse, published.with_smw])
def test_the_plain_forms_are_the_published_method(plain):
    phi, y, _ = mmv.make_problem(60, 30, 4, 3)
    start = np.random.default_rng(0).standard_normal((60, 3))
    ours = mmv.solve(phi, y, 4, method="admm", start=start)
    assert_allclose(plain(phi, y, 4), ours.solution, rtol=0, atol=1e-12)


@pytest.mark.parametrize("together", [1, 2])
def test_an_interrupted_experiment_resumes(tmp_path, together):
    calls = []

    def contender(instance):
        calls.append(instance.y)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return 0 * instance.truth

    points = [Point(20, 10, 2, 2), Point(20, 10, 3, 2)]
    experiment = Experiment(points, {"zero": contender}, together=together)
    with pytest.raises(KeyboardInterrupt):
        running.run(tmp_path / "resumed.json", experiment, 4)
    running.run(tmp_path / "resumed.json", experiment, 4)
    assert len(calls) == 8 // together + 1
    running.run(tmp_path / "whole.json", experiment, 4)
    resumed, whole = (load(tmp_path / f"{name}.json")["cells"] for name in ("resumed", "whole"))
    assert [cell["rmse"] for cell in resumed] == [cell["rmse"] for cell in whole]
    assert len(set(whole[0]["rmse"]["zero"])) == 4


@pytest.mark.parametrize("name", ["figure2", "phase", "noise"])
def test_every_method_is_run_and_drawn(tmp_path, name):
    point = Point(80, 32, 4, 4, 30 if name == "noise" else None)
    path = tmp_path / f"{name}.json"
    for run in (running.run, running.run_timed):
        run(path, EXPERIMENTS[name]._replace(points=[point]), 2)
    errors = load(path)["cells"][0]["rmse"]
    assert len(errors) >= 9
    assert np.max(list(errors.values())) < (0.02 if name == "noise" else 1e-5)
    drawing.report(path)
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_the_check_tells_right_from_wrong():
    truth = Case(30, 10, 3, 2, 4).draw(0)[2]
    answers = truth.copy()
    answers[0], answers[1], answers[2] = 0, truth[3], 2 * truth[2]
    swapped = np.linalg.norm(truth[3] - truth[1]) / np.linalg.norm(truth[1])
    assert check(answers, truth) == pytest.approx({"right rows, %": 50, "error": (2 + swapped) / 4})


def test_a_race_checks_every_answer():
    with race.processes_for(["mmv-gpu", "spgl1"]) as processes:
        rows = list(race.race(processes, Case(60, 30, 3, 4, 6), 1, 0).values())
    assert [(row["solved"], row["right rows, %"]) for row in rows] == [(6, 100), (4, 100)]
    assert rows[0]["error"] < 1e-14 < rows[1]["error"] < 1e-2


def test_the_sweep_draws_solvable_problems_of_every_kind():
    cases = sweep.random_cases(9, seed=0)
    assert {case.kind for case in cases} == set(sweep.KINDS)
    for case in cases:
        phi, y, truth = case._replace(batch=2, snr_db=None).draw(0)
        assert check(mmv.solve(phi, y, case.k, **case.options).solution, truth)["error"] < 1e-9


def test_the_reliability_of_chances_that_are_too_high():
    chances, is_true = np.repeat([0.1, 0.9], 1000), np.arange(2000) % 10 < np.repeat([1, 6], 1000)
    found = probability.summary([probability.tally(chances, chances > 0.5, is_true)])
    brier = (0.1 * 0.81 + 0.9 * 0.01 + 0.6 * 0.01 + 0.4 * 0.81) / (0.1 + 0.4)
    assert list(found.values()) == pytest.approx([-0.3, -0.3, brier, brier])


def test_the_recovery_verdict_can_go_both_ways():
    for k, expected in (3, 4), (18, 0):
        counts = recovery.recovered(Case(60, 20, k, 1), is_given=True, seeds=range(4))
        assert counts == {"one by one": expected, "as one batch": expected}


def test_the_operator_benchmark(tmp_path):
    operators.main(["--quick", "--out", str(tmp_path)])
    tables = load(tmp_path / "operators.json")
    for row in tables["fourier"]:
        assert row["wrong rows"] == 0
        assert 10 < row["products a signal"] <= 100
        assert row["peak, in N×J arrays"] <= 20
    zero_filling, *_, spg, fista = (float(row["PSNR, dB"]) for row in tables["photograph"])
    assert spg > fista - 0.2 > zero_filling
