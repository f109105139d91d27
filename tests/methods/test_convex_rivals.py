"""The two ℓ2,1 methods against other solvers and the optimality conditions.

The columns of Φ are unequal, so that solving the problem for unit columns would fail.
"""

import numpy as np
import pytest
import spgl1
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso, MultiTaskLasso

import mmv_gpu as mmv

shapes = pytest.mark.parametrize("shape", [(60, 25), (15, 40)], ids=["wide", "tall"])
real_and_complex = pytest.mark.parametrize("complex_values", [False, True])


def uneven_problem(n, m, k, **options):
    phi, y, _ = mmv.make_problem(n, m, k, 3, **options)
    return phi * np.random.default_rng(1).uniform(1, 4, n), y


def l21(solution):
    return np.linalg.norm(solution, axis=1).sum()


def by_spgl1(phi, y, sigma):
    tight = {"opt_tol": 1e-9, "bp_tol": 1e-9, "dec_tol": 1e-9, "iter_lim": 2000}
    with np.errstate(invalid="ignore"):  # it divides zero rows by their norm
        return spgl1.spg_mmv(phi, y, sigma, **tight)[0]


def by_reweighting(phi, y):
    """Basis pursuit as iteratively reweighted least squares: slow, but always feasible."""
    weights = np.ones(phi.shape[1])
    for _ in range(2000):
        solution = (phi * weights).T @ np.linalg.solve(phi * weights @ phi.T, y)
        weights = np.linalg.norm(solution, axis=1) + 1e-12
    return solution


def assert_stationary(phi, y, solution, lam, tolerance):
    """Φᴴ(Y − ΦS) is λ times a subgradient of the ℓ2,1 norm at S."""
    gradient = phi.conj().T @ (y - phi @ solution) / lam
    active = solution.any(axis=1)
    directions = solution[active] / np.linalg.norm(solution[active], axis=1, keepdims=True)
    assert 0 < active.sum() < len(active)
    assert_allclose(gradient[active], directions, atol=tolerance)
    assert np.linalg.norm(gradient[~active], axis=1).max() <= 1 + tolerance


@shapes
def test_denoising_agrees_with_spgl1(shape):
    phi, y = uneven_problem(*shape, 5, snr_db=20)
    sigma = 0.12 * np.linalg.norm(y)
    result = mmv.solve(phi, y, method="spg", noise_std=sigma / np.sqrt(y.size))
    assert_allclose(result.solution, by_spgl1(phi, y, sigma), atol=2e-3)
    assert result.residual == pytest.approx(0.12, abs=2e-5)


@real_and_complex
def test_denoising_is_optimal(complex_values):
    phi, y = uneven_problem(60, 25, 5, snr_db=20, complex_values=complex_values)
    solution = mmv.solve(phi, y, method="spg", noise_std=0.05, tol=1e-9).solution
    residual = y - phi @ solution
    assert np.linalg.norm(residual) == pytest.approx(0.05 * np.sqrt(y.size))
    lam = np.linalg.norm(phi.conj().T @ residual, axis=1).max()
    assert_stationary(phi, y, solution, lam, 1e-5)


@pytest.mark.parametrize("method", ["spg", "admm_l21"])
def test_basis_pursuit_keeps_its_own_answer_where_that_is_not_the_sparsest(method):
    phi, y = uneven_problem(60, 25, 12)
    result = mmv.solve(phi, y, method=method, tol=1e-5)
    assert result.residual < 1e-4
    assert l21(result.solution) == pytest.approx(l21(by_reweighting(phi, y)), rel=1e-3)
    assert l21(result.solution) < 0.99 * l21(mmv.solve(phi, y, method="msbl").solution)


@pytest.mark.parametrize("method", ["spg", "admm_l21"])
def test_noise_that_explains_everything_gives_zero(method):
    phi, y = uneven_problem(60, 25, 5)
    result = mmv.solve(phi, y, method=method, noise_std=10)
    assert not result.support.any()
    assert result.status == mmv.Status.CONVERGED


@shapes
@pytest.mark.parametrize("rho", [None, 0.5])
def test_group_lasso_agrees_with_scikit_learn(shape, rho):
    phi, y = uneven_problem(*shape, 5, snr_db=20)
    lasso = MultiTaskLasso(0.4 / len(y), fit_intercept=False, tol=1e-12).fit(phi, y)
    result = mmv.solve(phi, y, method="admm_l21", lam=0.4, rho=rho, tol=1e-9)
    assert_allclose(result.solution, lasso.coef_.T, atol=1e-7)


@real_and_complex
@pytest.mark.parametrize("snr_db", [20, None])
def test_group_lasso_is_optimal(library, complex_values, snr_db):
    phi, y = uneven_problem(60, 25, 5, snr_db=snr_db, complex_values=complex_values)
    result = library.solve(phi, y, method="admm_l21", lam=0.4, tol=1e-8)
    assert_stationary(phi, y, result.solution, 0.4, 1e-6)


def test_lam_from_the_noise_level_keeps_the_true_rows_and_few_others():
    problem = mmv.make_problem(120, 50, 6, 6, snr_db=20)
    noise_std = np.std(problem.y - problem.phi @ problem.solution)
    support = mmv.solve(problem.phi, problem.y, method="admm_l21", noise_std=noise_std).support
    assert support[problem.support].all()
    assert support.sum() <= 9


both_methods = pytest.mark.parametrize("method", ["spg", "admm_l21"])


def nonnegative_problem(n, m, k, j=3, noise=0.0):
    """A third of the entries in the true rows are zero, so that the constraint binds there too."""
    rng = np.random.default_rng(2)
    phi = rng.standard_normal((m, n)) * rng.uniform(1, 4, n) / np.sqrt(m)
    truth = np.zeros((n, j))
    truth[rng.choice(n, k, replace=False)] = np.maximum(rng.uniform(-1, 2, (k, j)), 0)
    return phi, phi @ truth + noise * rng.standard_normal((m, j)), truth


def by_nnls(phi, y):
    return np.column_stack([optimize.nnls(phi, signal)[0] for signal in y.T])


def assert_stationary_and_nonnegative(phi, y, solution, lam, tolerance):
    """As `assert_stationary`, but where an entry is zero the gradient may be any lower."""
    gradient = phi.T @ (y - phi @ solution) / lam
    assert solution.min() == 0
    assert gradient[solution.any(axis=1)].min() < -0.01  # so the constraint binds
    gradient = np.where(solution > 0, gradient, np.maximum(gradient, 0))
    active = solution.any(axis=1)
    directions = solution[active] / np.linalg.norm(solution[active], axis=1, keepdims=True)
    assert_allclose(gradient[active], directions, atol=tolerance)
    assert np.linalg.norm(gradient[~active], axis=1).max() <= 1 + tolerance


@both_methods
def test_nonnegative_basis_pursuit_agrees_with_a_linear_program(method):
    phi, y, truth = nonnegative_problem(60, 20, 24, j=1)
    best = optimize.linprog(np.ones(60), A_eq=phi, b_eq=y[:, 0])
    assert best.fun < 0.99 * truth.sum()
    result = mmv.solve(phi, y, method=method, nonnegative=True)
    assert result.solution.min() == 0
    assert result.residual < 1e-4
    assert result.solution.sum() == pytest.approx(best.fun, rel=1e-3)


@both_methods
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_the_sign_recovers_rows_that_are_lost_without_it(method, form):
    phi, y, truth = nonnegative_problem(60, 25, 12)
    result = mmv.solve(form(phi), y, method=method, nonnegative=True)
    assert_allclose(result.solution, truth, atol=1e-9)
    assert abs(mmv.solve(phi, y, method=method, tol=1e-3).solution - truth).max() > 0.05


@shapes
def test_the_nonnegative_lasso_agrees_with_scikit_learn(shape):
    phi, y, _ = nonnegative_problem(*shape, 8, j=1, noise=0.3)
    lasso = Lasso(0.1 / len(y), fit_intercept=False, positive=True, tol=1e-12).fit(phi, y)
    result = mmv.solve(phi, y[:, 0], method="admm_l21", lam=0.1, nonnegative=True, tol=1e-9)
    assert_allclose(result.solution, lasso.coef_, atol=1e-6)


def test_the_nonnegative_group_lasso_is_optimal(library):
    phi, y, _ = nonnegative_problem(60, 25, 5, noise=0.1)
    result = library.solve(phi, y, method="admm_l21", lam=0.4, nonnegative=True, tol=1e-8)
    assert_stationary_and_nonnegative(phi, y, result.solution, 0.4, 1e-6)


@shapes
def test_nonnegative_denoising_is_optimal(library, shape):
    phi, y, _ = nonnegative_problem(*shape, 8, noise=0.1)
    result = library.solve(phi, y, method="spg", noise_std=0.11, nonnegative=True, tol=1e-9)
    residual = y - phi @ result.solution
    assert np.linalg.norm(residual) == pytest.approx(0.11 * np.sqrt(y.size))
    lam = np.linalg.norm(np.maximum(phi.T @ residual, 0), axis=1).max()
    assert_stationary_and_nonnegative(phi, y, result.solution, lam, 1e-4)


@both_methods
@pytest.mark.parametrize("shape", [(30, 25), (15, 40)])
@pytest.mark.parametrize("sign", [1, -1])
def test_data_that_no_nonnegative_solution_fits_gives_least_squares(method, shape, sign):
    phi, y, _ = nonnegative_problem(*shape, 5, noise=0.3)
    phi, y = abs(phi), sign * abs(y)
    result = mmv.solve(phi, y, method=method, nonnegative=True)
    assert result.status == mmv.Status.CONVERGED
    assert_allclose(result.solution, by_nnls(phi, y), atol=1e-3)


@both_methods
@pytest.mark.parametrize("options", [{"tol": 0.01}, {"noise_std": 0.05}])
def test_a_sparsity_refits_the_strongest_rows_without_negative_entries(method, options):
    phi, y, truth = nonnegative_problem(60, 30, 5, noise=0.05)
    rows = truth.any(axis=1)
    assert np.linalg.lstsq(phi[:, rows], y)[0].min() < 0
    result = mmv.solve(phi, y, rows.sum(), method=method, nonnegative=True, **options)
    assert_allclose(result.solution[rows], by_nnls(phi[:, rows], y), atol=1e-9)
