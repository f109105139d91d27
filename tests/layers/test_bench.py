"""`mmv-gpu bench`, at toy sizes. Nothing here depends on a time."""

import json

import cuda_stand_in
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import mmv_gpu as mmv
from mmv_gpu._cli import bench, main
from mmv_gpu._cli.bench import timing
from mmv_gpu._cli.bench.workloads import WORKLOADS, Workload
from mmv_gpu._devices import best_device, load_adapter

on_stand_in = pytest.mark.skipif(not cuda_stand_in.is_installed(), reason="run by make test-cupy")
TOY = Workload(60, 30, 4, 3, 8)


def table_of(output):
    lines = [line for line in output.splitlines() if line.startswith("|")]
    heading, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return heading, rows


def test_without_a_gpu_it_gives_the_cpus_column_and_says_why(capsys, tmp_path):
    if best_device() != "cpu":
        pytest.skip("there is a GPU")
    files = ["--json", str(tmp_path / "b.json"), "--plot", str(tmp_path / "b.png")]
    assert main(["bench", "--quick", *files]) == 0
    output, progress = capsys.readouterr()
    heading, rows = table_of(output)
    saved = json.loads((tmp_path / "b.json").read_text())
    assert heading[1:] == ["cpu, ms"]
    assert len(rows) == len(WORKLOADS) == len(progress.splitlines())
    seconds = [one["timings"]["cpu"]["seconds"] for one in saved["workloads"]]
    assert [row[1] for row in rows] == [f"{1e3 * one:,.1f}" for one in seconds]
    assert f"cpu: {saved['hardware']['cpu']}" in output
    assert "Only the CPU is timed: device 'cuda' is not available. Tried cupy: " in output
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")


@on_stand_in
def test_cupy_agrees_on_every_workload_and_its_times_are_called_meaningless(
    monkeypatch, capsys, tmp_path
):
    monkeypatch.setattr(bench, "find_gpus", lambda: [load_adapter("cupy").on("cuda:1")])
    files = ["--json", str(tmp_path / "b.json"), "--plot", str(tmp_path / "b.svg")]
    assert main(["bench", *files]) == 0
    output = capsys.readouterr().out
    heading, rows = table_of(output)
    assert heading[2:] == ["cuda:1 from host, ms", "speed-up", "cuda:1 on device, ms", "speed-up"]
    saved = json.loads((tmp_path / "b.json").read_text())
    for row, workload in zip(rows, saved["workloads"], strict=True):
        cpu, *gpus = (one["seconds"] for one in workload["timings"].values())
        assert row[3::2] == [f"{cpu / gpu:.3g}" for gpu in gpus]
    for text in (output, str(saved["notes"]), (tmp_path / "b.svg").read_text()):
        assert "meaningless" in text


@on_stand_in
def test_a_wrong_answer_of_cupy_is_an_error_that_names_the_device(monkeypatch, capsys):
    def faulty(phi, y, device, **options):
        return mmv.solve(phi, y, ridge=0.001 * (device == "cuda:1"), device=device, **options)

    monkeypatch.setattr(bench, "WORKLOADS", [TOY])
    monkeypatch.setattr(timing, "solve", faulty)
    assert main(["bench"]) == 1
    output, errors = capsys.readouterr()
    assert [cell == "DIFFERS" for cell in table_of(output)[1][0][3::2]] == [0, 0, 1, 1]
    assert f"cuda:1 from host on {TOY}: 8 of 8 problems have other values" in errors
    assert "cuda:0" not in errors


def test_the_fourier_workload_is_rows_of_the_dft_with_noise_at_20_db():
    phi, y = Workload(512, 256, 5, 4, 1, is_fourier=True).draw()
    matrix, dft = phi.matmat(np.eye(512)), scipy.linalg.dft(512, "sqrtn")
    assert_allclose(abs(matrix @ dft.conj()).max(axis=1), 1)
    assert_allclose(phi.rmatmat(np.eye(256)), matrix.conj().T, atol=1e-14)
    assert mmv.solve(matrix, y[0], 5).residual == pytest.approx(0.1, rel=0.05)


def test_only_one_problem_in_a_hundred_may_have_other_rows():
    phi, y, _ = mmv.make_problem(60, 30, 4, 3, batch=100)
    expected = mmv.solve(phi, y, 4)
    assert timing.difference(mmv.solve(phi, y, 4, method="somp"), expected) is None
    for count, verdict in [(1, None), (2, "2 of 100 problems have other rows")]:
        others = np.concat([y[-count:], y[count:]])
        assert timing.difference(mmv.solve(phi, others, 4), expected) == verdict
    assert timing.difference(mmv.solve(phi, y, 3), expected).startswith("100 of 100")


def test_signals_that_are_not_sparse_must_be_fitted_as_well():
    phi, y = Workload(256, 64, 8, 1, 100, is_sparse=False).draw()
    expected = mmv.solve(phi, y, 8, effort="greedy")
    assert expected.residual.min() > 0.2  # twice the noise
    backwards = mmv.solve(phi, y[::-1], 8, effort="greedy")
    assert timing.difference(backwards, expected, is_sparse=False) is None
    fewer = mmv.solve(phi, y, 7, effort="greedy")
    assert timing.difference(fewer, expected, is_sparse=False).startswith("the mean residual is 1.")


@pytest.mark.parametrize("foreseen", [True, False])
def test_a_workload_that_does_not_fit_is_shrunk(monkeypatch, capsys, foreseen):
    def scarce(phi, y, **options):
        if len(y) > 2:
            assert not foreseen
            raise MemoryError
        return mmv.solve(phi, y, **options)

    if foreseen:
        free = 2 * TOY._replace(batch=3).memory
        monkeypatch.setattr(load_adapter("numpy"), "free_memory", lambda _: free)
    monkeypatch.setattr(bench, "WORKLOADS", [TOY])
    monkeypatch.setattr(timing, "solve", scarce)
    assert main(["bench", "--quick"]) == 0
    (row,) = table_of(capsys.readouterr().out)[1]
    assert row[0].endswith("(shrunk)")
    assert row[0].startswith("auto: 60, 30, 4, 3 × 2" if foreseen else "auto: 30, 15, 2, 3 × 1")


@pytest.mark.parametrize("flags", [["--json", "absent/b.json"], ["--plot", "b.doc"]])
def test_a_file_that_cannot_be_written_is_refused_before_the_work(
    monkeypatch, capsys, tmp_path, flags
):
    monkeypatch.chdir(tmp_path)
    assert main(["bench", *flags]) == 1
    output, errors = capsys.readouterr()
    assert not output
    assert errors.startswith(f"error: {flags[1]}: ")
