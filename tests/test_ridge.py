"""A ridge for each row, against Σ w·|Y − ΦS|² + Σ ridgeᵢ‖Φᵢ‖²‖Sᵢ‖² written out, and brute force."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from scipy.sparse import csr_array

import mmv_gpu as mmv
from benchmarks.activity import draw_activity


def penalised_fit(phi, y, ridge, rows, nonnegative=False):
    """The least objective on these `rows`, and the solution that has it."""
    columns = phi[:, rows]
    columns = np.vstack([columns, np.diag(ridge[rows] ** 0.5 * np.linalg.norm(columns, axis=0))])
    target = np.pad(y, ((0, len(rows)), (0, 0)))
    solution = np.zeros((phi.shape[1], y.shape[1]), y.dtype)
    if nonnegative:
        solution[rows] = np.transpose([nnls(columns, one)[0] for one in target.T])
    else:
        solution[rows] = np.linalg.lstsq(columns, target)[0]
    return np.linalg.norm(target - columns @ solution[rows]) ** 2, solution


def brute_force(phi, y, ridge, count, group_size=1, include=(), nonnegative=False):
    groups = np.arange(phi.shape[1]).reshape(-1, group_size)
    supports = (one for one in combinations(range(len(groups)), count) if set(include) <= set(one))
    fits = (
        penalised_fit(phi, y, ridge, groups[list(one)].ravel(), nonnegative) for one in supports
    )
    return min(fits, key=lambda fit: fit[0])[1]


def problem(m, n, seed=0, complex_values=False):
    """Five rows of like strength, so that the ridges, some of them zero, decide among them."""
    random = np.random.default_rng(seed)
    phi = mmv.make_problem(n, m, 0, 1, complex_values=complex_values, seed=seed).phi
    y = phi[:, random.permutation(n)[:5]] @ random.uniform(0.7, 1.3, (4, 5, 3))
    y = y + 0.02 * y.std() * random.standard_normal(y.shape)
    return phi * np.logspace(-1, 1, n), y, random.choice([0, 0.1, 1, 5], n)


MODELS = [
    {},
    {"group_size": 2},
    {"nonnegative": True},
    {"include": [1]},
    {"include": [1], "group_size": 2, "nonnegative": True},
]


@pytest.mark.parametrize("m", [10, 40], ids=["wide", "tall"])
@pytest.mark.parametrize("model", MODELS, ids=lambda model: "-".join(model))
def test_the_best_support_and_its_values(library, m, model):
    phi, y, ridge = problem(m, 14, complex_values=m == 10 and "nonnegative" not in model)
    result = library.solve(phi, y, 2, ridge=library.array(ridge), **model)
    expected = np.array([brute_force(phi, one, ridge, 2, **model) for one in y])
    assert_allclose(result.solution, expected, atol=1e-8)
    norms = [np.linalg.norm(one, axis=(1, 2)) for one in (y - phi @ expected, y)]
    assert_allclose(result.residual, norms[0] / norms[1])


@pytest.mark.parametrize("m", [10, 40], ids=["wide", "tall"])
@pytest.mark.parametrize("model", MODELS, ids=lambda model: "-".join(model))
def test_a_path(m, model):
    phi, y, ridge = problem(m, 12, seed=1)
    path = mmv.solve_path(phi, y[0], 3, ridge=ridge, **model)
    for count, solution in enumerate(path.solution, 1):
        assert_allclose(solution, brute_force(phi, y[0], ridge, count, **model), atol=1e-8)


@pytest.mark.parametrize("m", [10, 40], ids=["wide", "tall"])
@pytest.mark.parametrize("per_problem", [False, True])
def test_the_norms_are_those_of_the_weighted_columns(m, per_problem):
    (phi, y, ridge), random = problem(m, 14, seed=2), np.random.default_rng(0)
    roots = random.choice([0, 0.5, 1, 3], (4 if per_problem else 1, m, 1), p=[0.1, 0.3, 0.3, 0.3])
    result = mmv.solve(phi, y, 2, ridge=ridge, weights=roots**2)
    for solution, one, root in zip(result.solution, y, np.resize(roots, (4, m, 1)), strict=True):
        assert_allclose(solution, brute_force(root * phi, root * one, ridge, 2), atol=1e-8)


def test_a_matrix_for_each_column():
    (phi, y, ridge), random = problem(10, 14), np.random.default_rng(0)
    phis = phi * random.uniform(0.5, 2, (3, 10, 1))
    result = mmv.solve_jsm2(phis, y[0], 3, ridge=ridge)
    for at, one in enumerate(phis):
        expected = penalised_fit(one, y[0][:, [at]], ridge, result.rows)[1]
        assert_allclose(result.solution[:, [at]], expected, atol=1e-8)


@pytest.mark.parametrize("sparsity", [3, None])
@pytest.mark.parametrize("model", [{}, {"group_size": 2}, {"nonnegative": True}])
@pytest.mark.parametrize(
    ("m", "n", "wrap"),
    [(100, 400, np.asarray), (100, 400, csr_array), (300, 15000, np.asarray)],
    ids=["small", "sparse", "large"],
)
def test_of_near_copies_the_one_with_the_least_ridge_is_taken(m, n, wrap, model, sparsity):
    random, size = np.random.default_rng(0), model.get("group_size", 1)
    phi, ridge = random.standard_normal((m, n)), np.full(n, 0.5)
    rows = np.arange(3 * size)
    y = phi[:, rows] @ random.uniform(1, 2, (len(rows), 3)) + 0.1 * random.standard_normal((m, 3))
    copies = n - 6 + rows  # which fit a little worse, and cost nothing
    phi[:, copies], ridge[copies] = phi[:, rows] + 0.05 * phi[:, copies], 0
    result = mmv.solve(wrap(phi), y, sparsity, ridge=ridge, **model)
    assert np.isin(copies, result.rows).all()
    assert sparsity is None or len(result.rows) == len(copies)
    expected = penalised_fit(phi, y, ridge, result.rows, "nonnegative" in model)[1]
    assert_allclose(result.solution, expected, atol=1e-7)


@pytest.mark.parametrize("sparsity", [3, None])
@pytest.mark.parametrize(("m", "n"), [(100, 400), (300, 6000), (300, 15000)])
def test_a_few_free_rows_are_found_among_many_that_a_ridge_shuts_out(library, m, n, sparsity):
    if library.name == "strict" and n > 400:
        pytest.skip("PyTorch runs the same definitions, and faster")
    random = np.random.default_rng(0)
    phi, ridge, free = random.standard_normal((m, n)), np.full(n, 1e4), [5, 77, 301]
    y = phi[:, free] @ random.uniform(1, 2, (3, 4)) + 0.1 * random.standard_normal((m, 4))
    phi[:, n // 2 + 102 :] += y[:, :1]  # each of these explains more than a free row does
    ridge[free] = 0
    result = library.solve(phi, y, sparsity, ridge=ridge)
    assert_array_equal(np.flatnonzero(result.support), free)
    assert_allclose(result.solution, penalised_fit(phi, y, ridge, free)[1], atol=1e-8)


@pytest.mark.parametrize("told", [{}, {"noise_std": True}, {"sparsity": "dominant"}])
@pytest.mark.parametrize(
    ("j", "is_complex", "ridge"), [(32, True, 0.3), (64, False, 3), (6, True, 1)]
)
def test_one_ridge_for_all_rows_leaves_the_count_alone(j, is_complex, ridge, told):
    snr_db = 0 if j > 8 else 15
    data = draw_activity(200, 50, 10, j, snr_db=snr_db, batch=4, is_complex=is_complex)
    told = {"noise_std": data.noise_std} if "noise_std" in told else told
    result = mmv.solve(data.phi, data.y, ridge=ridge, **told)
    assert_array_equal(result.support, mmv.solve(data.phi, data.y, **told).support)
    assert "sparsity" in told or result.support[data.is_active].mean() > 0.7
    for solution, y, rows in zip(result.solution, data.y, result.support, strict=True):
        expected = penalised_fit(data.phi, y, np.full(200, ridge), np.flatnonzero(rows))[1]
        assert_allclose(solution, expected, atol=1e-8)


def test_ridges_that_state_uneven_powers_keep_the_weak_rows(library):
    data = draw_activity(200, 50, 12, 64, snr_db=10, spread_db=20)
    powers = np.mean(abs(data.solution[0]) ** 2, axis=1)
    powers[~data.is_active[0]] = np.resize(powers[data.is_active[0]], 188)
    plain = library.solve(data.phi, data.y)
    ridged = library.solve(data.phi, data.y, ridge=data.noise_std**2 / powers)
    assert ridged.support[data.is_active].sum() >= plain.support[data.is_active].sum() >= 11


@pytest.mark.parametrize("heavy", [3, 1e4])
def test_a_working_set_is_chosen_by_what_rows_gain_under_their_ridge(heavy):
    random = np.random.default_rng(0)
    phi, ridge = random.standard_normal((100, 2000)), np.where(np.arange(2000) < 12, 0, heavy)
    y = phi[:, 7:42] @ random.standard_normal((35, 4))
    rows = mmv.solve(csr_array(phi), y, 5, ridge=ridge).rows
    lone_gains = ((phi.T @ y) ** 2).sum(axis=1) / (phi**2).sum(axis=0) / (1 + ridge)
    bar = penalised_fit(phi, y, ridge, np.argsort(lone_gains)[-5:])[0]
    assert penalised_fit(phi, y, ridge, rows)[0] <= bar * (1 + 1e-9)


@pytest.mark.parametrize(
    ("ridge", "message"),
    [
        (np.ones(7), r"one for each column of phi, shape \(14,\)"),
        (np.ones((14, 1)), r"shape \(14,\)"),
        (np.ones(14) * 1j, "one real number"),
        (2 - np.arange(14), r"not -1.0 \(row 3\)"),
        ([np.inf] * 14, "finite"),
    ],
)
def test_a_wrong_ridge_is_named(ridge, message):
    with pytest.raises(ValueError, match=message):
        mmv.solve(*problem(10, 14)[:2], ridge=ridge, group_size=2)
