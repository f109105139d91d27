"""Tables with labels, results that are stored or copied, and a Φ that is far too large."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv

pd = pytest.importorskip("pandas")

PHI, Y, TRUTH = mmv.make_problem(40, 20, 3, 2)
BANDS = [f"band {at}" for at in range(20)]
TABLES = {
    "phi": pd.DataFrame(PHI, BANDS),
    "y": pd.DataFrame(Y, BANDS),
    "weights": pd.Series(np.arange(1.0, 21), BANDS),
    "noise_cov": pd.DataFrame(np.eye(20) + 0.1, BANDS, BANDS),
}


def by_a_solver(phi, y, *arguments, **options):
    return mmv.Solver(phi).solve(y, *arguments, **options)


@pytest.mark.parametrize("solve", [mmv.solve, by_a_solver])
@pytest.mark.parametrize("name", TABLES)
def test_rows_in_another_order_are_named(solve, name):
    assert_allclose(solve(**TABLES, sparsity=3).solution, TRUTH, atol=1e-10)
    tables = TABLES | {name: TABLES[name].iloc[[1, 0, *range(2, 20)]]}
    if name == "noise_cov":
        tables[name] = tables[name][tables[name].index]
    with pytest.warns(match=rf"{name}\.index.* different orders.*'band [01]'") as caught:
        result = solve(**tables, sparsity=3)
    assert [one.filename for one in caught] == [__file__]
    by_position = solve(**{key: one.to_numpy() for key, one in tables.items()}, sparsity=3)
    assert_array_equal(result.solution, by_position.solution)


def test_other_axes_and_numbered_rows_are_checked_too():
    with pytest.warns(match="phi.index and y.index"):
        mmv.solve_path(pd.DataFrame(PHI), pd.Series(Y[:, 0]).sort_values(), 3)
    with pytest.warns(match="phi.columns and ridge.index"):
        mmv.solve(TABLES["phi"], Y, 3, ridge=pd.Series(np.arange(40.0))[::-1])


@pytest.mark.parametrize("index", [range(20), range(5, 25), [f"other {at}" for at in range(20)]])
def test_unrelated_labels_say_nothing(index):
    for phi in (TABLES["phi"], pd.DataFrame(PHI)):
        assert_allclose(mmv.solve(phi, pd.DataFrame(Y, index), 3).solution, TRUTH, atol=1e-10)


def test_the_regressors_warn_as_well():
    estimator = pytest.importorskip("mmv_gpu.estimator")
    model = estimator.JointSparseRegressor(3)
    with pytest.warns(match="y.index and X.index"):
        model.fit(TABLES["phi"], TABLES["y"][::-1])
    with pytest.warns(match="sample_weight.index"):
        model.score(TABLES["phi"], TABLES["y"], TABLES["weights"][::-1])


def test_reading_the_solution_leaves_the_pickle_as_it_was():
    result = mmv.solve(PHI, Y, 3)
    before = pickle.dumps(result)
    assert_array_equal(result.support, TRUTH.any(axis=1))
    assert_allclose(result.solution, TRUTH, atol=1e-10)
    assert pickle.dumps(result) == before
    changed = pickle.loads(pickle.dumps(dataclasses.replace(result, solution=2 * TRUTH)))
    assert_array_equal(changed.solution, 2 * TRUTH)


def test_asdict_keeps_the_probability_and_the_released_fields_stay():
    released = [one.name for one in dataclasses.fields(mmv.Result)]
    assert " ".join(released) == "solution support residual iterations status method device history"
    assert list(dataclasses.asdict(mmv.solve(PHI, Y, 3))) == released
    result = mmv.solve(PHI, Y, 3, probability=True)
    for one in (result, pickle.loads(pickle.dumps(result)), dataclasses.replace(result)):
        assert_array_equal(mmv.Result(**dataclasses.asdict(one)).probability, result.probability)


@pytest.mark.parametrize("door", [mmv.Solver, lambda phi: mmv.solve(phi, np.ones(10**5), 3)])
def test_a_view_of_a_phi_far_beyond_memory_is_refused(door):
    row = np.ones(10**7 + 10**5)
    views = [
        np.broadcast_to(row[: 10**7], (10**5, 10**7)),
        np.lib.stride_tricks.sliding_window_view(row, 10**7)[: 10**5],
    ]
    for phi in views:
        with pytest.raises(MemoryError, match="LinearOperator"):
            door(phi)
