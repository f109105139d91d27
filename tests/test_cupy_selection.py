"""Forward selection on CuPy: its rows, what it leaves to the exchange, and its launches."""

import dataclasses

import cuda_stand_in
import numpy as np
import pytest
from matrices import correlated_columns, with_noise
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv

pytestmark = pytest.mark.skipif(not cuda_stand_in.is_installed(), reason="run by make test-cupy")
cupy = pytest.importorskip("cupy")
from mmv_gpu_backends._cuda import selection  # noqa: E402


def prepared(phi, y, sparsity, **options):
    """A `Solver`'s second solve, with Φ and Y on the device."""
    solver = mmv.Solver(cupy.asarray(phi))
    y = cupy.asarray(y)
    solver.solve(y[:70], sparsity, **options)
    with cuda_stand_in.count_activity() as activity:
        return solver.solve(y, sparsity, **options), activity


def has_used_the_kernel(activity):
    return any(name.startswith("forward_selection<") for name in activity.kernels)


def by_trying_each_column(phi, y, count):
    chosen = []

    def misfit(column):
        atoms = phi[:, [*chosen, column]]
        return np.linalg.norm(y - atoms @ np.linalg.lstsq(atoms, y)[0])

    for _ in range(count):
        chosen.append(min(set(range(phi.shape[1])) - set(chosen), key=misfit))
    return sorted(chosen)


@pytest.mark.parametrize("is_complex", [False, True])
def test_greedy_takes_the_column_that_fits_best_each_time(is_complex):
    phi, y, _ = mmv.make_problem(70, 24, 20, 3, batch=3, complex_values=is_complex, seed=3)
    result, activity = prepared(phi, y, 7, effort="greedy")
    assert has_used_the_kernel(activity)
    assert_array_equal(result.rows.get(), [by_trying_each_column(phi, one, 7) for one in y])


@pytest.mark.parametrize(
    "options",
    [{"sparsity": None}, {"ridge": 0.1}, {"include": [2, 9]}, {"group_size": 2}, {"start": True}],
    ids=str,
)
def test_greedy_has_the_cpus_answer(options):
    phi, y, _ = mmv.make_problem(70, 30, 5, 3, batch=4, snr_db=20, seed=3)
    options = {"sparsity": 6, "effort": "greedy", **options}
    if "start" in options:
        options["start"] = mmv.solve(phi, y, 2)
    found = mmv.solve(phi, y, device="cuda", **options)
    assert_allclose(found.solution, mmv.solve(phi, y, **options).solution, atol=1e-9)


def test_a_table_too_large_for_a_block_is_products_of_the_whole_batch():
    phi, y, _ = mmv.make_problem(4000, 60, 30, 1, batch=2, seed=3)
    result, activity = prepared(phi, y, 30, effort="greedy")
    assert not has_used_the_kernel(activity)
    assert activity.waits <= 2
    assert_array_equal(result.rows.get(), mmv.solve(phi, y, 30, effort="greedy").rows)


@pytest.mark.parametrize("is_given", [True, False])
@pytest.mark.parametrize("correlation", [0, 0.8])
def test_the_exchange_would_not_change_a_fit_that_is_called_final(
    monkeypatch, is_given, correlation
):
    def comparing(columns, start, rules, correlations, opening=None):
        if opening is not None:
            fields, opened = selection._tasks.stepwise_task(
                cupy, columns, start, rules, correlations
            )
            is_final = cupy.empty(len(start.misfit), bool)
            selection._launch_forward(fields, is_final, opening)
            exchanged = exchange.launch(columns, start, rules, correlations)
            is_same = np.sort(opened[0].get()) == np.sort(exchanged[0].get())
            verdicts.append((is_final.get(), is_same.all(axis=(1, 2))))
        return exchange.launch(columns, start, rules, correlations, opening)

    random = np.random.default_rng(0)
    phi = correlated_columns(random, 24, 70, correlation)
    y = with_noise(random, phi @ mmv.make_problem(70, 24, 6, 3, batch=100).solution, 25)
    verdicts = []
    exchange = selection.STEPWISE
    monkeypatch.setattr(selection, "STEPWISE", dataclasses.replace(exchange, launch=comparing))
    mmv.solve(phi, y, 6 if is_given else None, device="cuda", effort="fast")
    is_final, is_same = verdicts[0]
    assert is_same[is_final].all()
    assert is_final.any()
    assert not is_same.all()


@pytest.mark.parametrize("signals", [1, 4])
def test_a_prepared_greedy_batch_is_few_launches_and_one_wait(signals):
    phi, y, _ = mmv.make_problem(64, 24, 20, signals, batch=70, seed=3)
    _, activity = prepared(phi, y, 4, effort="greedy")
    assert activity.launches <= 20
    assert activity.waits == 1


def test_a_batch_that_is_not_sparse_adds_only_the_pilots_launches():
    random = np.random.default_rng(0)
    phi = random.standard_normal((32, 64))
    y = random.standard_normal((800, 32, 1))
    few, many = (prepared(phi, y[:batch], 4)[1] for batch in (200, 800))
    assert many.launches <= few.launches
    assert many.waits <= few.waits


@pytest.mark.parametrize(
    "options", [{"effort": "greedy"}, {}, {"method": "somp"}, {"method": "admm"}], ids=str
)
@pytest.mark.parametrize(("shape", "value"), [((64, 24, 4, 3), np.nan), ((8, 24, 4, 40), np.inf)])
def test_a_bad_entry_is_named_though_its_check_shares_a_later_wait(options, shape, value):
    phi, y, _ = mmv.make_problem(*shape, batch=3, seed=3)
    y[2, 5, 1] = value
    with pytest.raises(ValueError, match=r"y must be finite.*\[2, 5, 1\]"):
        mmv.solve(phi, cupy.asarray(y), 4, **options)
