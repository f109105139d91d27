"""`method="admm"` against Algorithm 1 written out with its N×N inverse."""

import numpy as np
import pytest
from matrices import rmse
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv

budget_runs_out = pytest.mark.filterwarnings("ignore::mmv_gpu.ConvergenceWarning")


def algorithm_1(phis, y, sparsity, start, iterations, rho=1.0, p=2):
    """Formulas (4.3), (4.5) and (4.6), with one matrix per column: B, and the norms of (4.7)."""
    adjoints = phis.conj().mT
    inverses = np.linalg.inv(2 * adjoints @ phis + rho * np.eye(phis.shape[-1]))
    s, multiplier, norms = start, np.zeros_like(start), []
    for _ in range(iterations):
        b = s - multiplier / rho
        b[np.argsort(-np.linalg.norm(b, p, axis=1))[sparsity:]] = 0
        right = 2 * adjoints @ y.T[..., None] + (rho * b + multiplier).T[..., None]
        previous, s = s, (inverses @ right)[..., 0].T
        multiplier = multiplier + rho * (b - s)
        norms.append([np.linalg.norm(one) for one in (b - s, s - previous, multiplier)])
    return b, np.array(norms)


def random_start(like):
    return np.random.default_rng(5).standard_normal(like.shape).astype(like.dtype)


@budget_runs_out
@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize(
    ("m", "settings"),
    [
        (20, {}),
        (20, {"rho": 0.05}),
        (70, {}),
        (20, {"p": 1}),
        (20, {"p": 0.5}),
        (20, {"p": np.inf}),
    ],
)
def test_iterates_equal_the_formulas(library, complex_values, m, settings):
    phi, y, truth = mmv.make_problem(50, m, 6, 3, snr_db=15, complex_values=complex_values)
    start = random_start(truth)
    expected, norms = algorithm_1(phi[None], y, 6, start, 37, **settings)
    result = library.solve(
        phi, y, 6, method="admm", start=start, tol=0, max_iter=37, history=True, **settings
    )
    assert_allclose(result.solution, expected, atol=1e-9, rtol=0)
    recorded = [result.history[name] for name in ("primal", "change", "multiplier")]
    assert_allclose(np.transpose(recorded), norms, atol=1e-9, rtol=0)
    assert result.residual == pytest.approx(np.linalg.norm(y - phi @ expected) / np.linalg.norm(y))
    assert (result.status, result.iterations) == (mmv.Status.MAX_ITER, 37)


@budget_runs_out
def test_jsm2_iterates_equal_the_formulas(library):
    random = np.random.default_rng(0)
    phis, y = random.standard_normal((3, 12, 30)) / 4, random.standard_normal((12, 3))
    start = random.standard_normal((30, 3))
    result = library.solve_jsm2(phis, y, 5, method="admm", start=start, tol=0, max_iter=25)
    assert_allclose(result.solution, algorithm_1(phis, y, 5, start, 25)[0], atol=1e-9, rtol=0)


def test_each_problem_stops_at_the_first_iteration_that_meets_the_rule(library):
    phi, y, truth = mmv.make_problem(60, 30, 5, 4, batch=3)
    starts = random_start(truth)
    result = library.solve(phi, y, 5, method="admm", start=starts, history=True)
    for one in range(3):
        _, norms = algorithm_1(phi[None], y[one], 5, starts[one], 400)
        count = 1 + np.flatnonzero(norms.max(axis=1) < 1e-6)[0]
        assert result.iterations[one] == count
        expected, _ = algorithm_1(phi[None], y[one], 5, starts[one], count)
        assert_allclose(result.solution[one], expected, atol=1e-12)
        assert np.isfinite(result.history["primal"][one]).sum() == count
    assert_array_equal(result.status, mmv.Status.CONVERGED)


def test_the_papers_base_case(library):
    phi, y, truth = mmv.make_problem()
    stopped = library.solve(phi, y, 50, method="admm")
    assert rmse(stopped.solution, truth) < 1e-8
    assert stopped.status == mmv.Status.CONVERGED
    full = library.solve(phi, y, 50, method="admm", tol=0)
    assert rmse(full.solution, truth) < 1e-14
    assert (full.status, full.iterations) == (mmv.Status.EXACT, 1000)


@budget_runs_out
def test_the_start_is_seeded_and_the_same_on_every_backend(library):
    phi, y, _ = mmv.make_problem(50, 20, 3, 4)
    expected = mmv.solve(phi, y, 3, method="admm", max_iter=2, seed=7).solution
    same, other = (library.solve(phi, y, 3, method="admm", max_iter=2, seed=s) for s in (7, 8))
    assert_allclose(same.solution, expected, atol=1e-12)
    assert not np.allclose(other.solution, expected)


@budget_runs_out
def test_no_sparsity_means_formula_3_3(library):
    phi, y, _ = mmv.make_problem(50, 20, 8, 6, batch=2)
    y[1] = y[1, :, :1]
    result = library.solve(phi, y, method="admm", max_iter=3)
    assert result.support.sum(axis=1).tolist() == [(21 + 6 - 2) // 2, (21 + 1 - 2) // 2]
