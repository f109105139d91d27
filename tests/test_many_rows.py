"""Hundreds of rows through an operator, of which no column is formed."""

import tracemalloc
from functools import cache

import array_api_compat
import numpy as np
import pytest
import scipy.fft
from matrices import with_noise
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import mmv_gpu as mmv
from mmv_gpu._devices import home_of
from mmv_gpu._linalg.krylov import conjugate_residual

SIDE, M, K = 48, 1000, 280
N = SIDE**2


class Sampled:
    """M entries of a two-dimensional cosine or Fourier transform, as matrix products."""

    shape = (M, N)

    def __init__(self, array=np.asarray, dtype="d", seed=0):
        transform = scipy.fft.fft if dtype in "FD" else scipy.fft.dct
        factor = transform(np.eye(SIDE), axis=0, norm="ortho")
        kept = np.random.default_rng(seed).permutation(N)
        self._host, self._rows = factor, kept[:M]
        self._factor, self._kept = array(factor.astype(dtype)), array(kept[:M])
        self._places = array(np.argsort(kept))
        self._zeros = array(np.zeros(N - M, dtype))
        self._xp = array_api_compat.array_namespace(self._factor)
        self.dtype, self.products = self._factor.dtype, 0

    def dense(self):
        first, second = np.divmod(self._rows, SIDE)
        return (self._host[first, :, None] * self._host[second, None, :]).reshape(M, N)

    def _transform(self, factor, vector):
        self.products += 1
        return self._xp.reshape(factor @ self._xp.reshape(vector, (SIDE, SIDE)) @ factor.mT, (N,))

    def matvec(self, x):
        return self._xp.take(self._transform(self._factor, x), self._kept)

    def rmatvec(self, u):
        full = self._xp.take(self._xp.concat([u, self._zeros]), self._places)
        return self._transform(self._xp.conj(self._factor).mT, full)


@cache
def matrix(dtype="d", seed=0):
    return Sampled(dtype=dtype, seed=seed).dense()


def signals(k=K, seed=0, size=1, columns=3):
    random, truth = np.random.default_rng(seed), np.zeros((N // size, size, columns))
    shape = (k, size, columns)
    values = random.uniform(0.5, 2, shape) * random.choice([-1, 1], shape)
    truth[random.choice(N // size, k, replace=False)] = values
    return truth.reshape(N, columns)


def measured(truth, snr_db=40, dtype="d"):
    return with_noise(np.random.default_rng(1), matrix(dtype) @ truth, snr_db)


def assert_least_squares(solution, phi, y, truth):
    rows = truth.any(axis=-1)
    assert_array_equal(solution.any(axis=-1), rows)
    assert_allclose(solution[rows], np.linalg.lstsq(phi[:, rows], y)[0], atol=1e-5)


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("count", ["given", "unknown", "noise_std"])
def test_the_rows_are_found_and_fitted_in_fewer_products_than_columns(library, dtype, count):
    truth, phi = signals(), Sampled(library.array, dtype)
    y = measured(truth, dtype=dtype)
    options = {"given": {"sparsity": K}, "noise_std": {"noise_std": 0.01 * y.std()}}.get(count, {})
    result = mmv.solve(phi, library.array(y), **options)
    assert_least_squares(library.numpy(result.solution), matrix(dtype), y, truth)
    assert result.status == mmv.Status.CONVERGED
    assert phi.products < 150 * 3
    assert "note" not in str(result)


@pytest.mark.parametrize("dtype", "dF")
@pytest.mark.parametrize("sparsity", [K, K + 50, None])
def test_exact_data_is_fitted_exactly_with_no_idle_row(library, dtype, sparsity):
    truth = signals()
    y = (matrix(dtype) @ truth).astype(dtype)
    result = mmv.solve(Sampled(library.array, dtype), library.array(y), sparsity)
    solution = library.numpy(result.solution)
    assert result.status == mmv.Status.EXACT
    assert_array_equal(solution != 0, truth != 0)
    error = np.linalg.norm(matrix(dtype) @ solution - y) / np.linalg.norm(y)
    assert error < (1e-12 if dtype == "d" else 4e-6)


@pytest.mark.parametrize("given", [True, False])
def test_a_batch_may_mix_few_rows_and_many(library, given):
    counts = np.array([K, 5, 0, 330])
    truth = np.stack([signals(k, seed) for seed, k in enumerate(counts)])
    y = np.stack([measured(one) if one.any() else np.zeros((M, 3)) for one in truth])
    result = mmv.solve(Sampled(library.array), library.array(y), counts if given else None)
    for solution, *problem in zip(library.numpy(result.solution), y, truth, strict=True):
        assert_least_squares(solution, matrix(), *problem)


@pytest.mark.parametrize("sparsity", [100, None])
def test_groups(library, sparsity):
    truth, phi = signals(100, size=3), Sampled(library.array)
    y = measured(truth)
    result = mmv.solve(phi, library.array(y), sparsity, group_size=3)
    assert_least_squares(library.numpy(result.solution), matrix(), y, truth)
    assert phi.products < 150 * 3


@pytest.mark.parametrize("sparsity", [K, None])
def test_a_tol_above_the_share_of_each_row_is_reached(sparsity):
    assert mmv.solve(Sampled(), measured(signals()), sparsity, tol=0.2).residual <= 0.2


def test_the_greedy_effort_only_adds_rows(library):
    truth, phi = signals(), Sampled(library.array)
    start = np.zeros_like(truth)
    start[np.flatnonzero(~truth.any(axis=1))[:5]] = 1
    y = library.array(measured(truth))
    result = mmv.solve(phi, y, K + 20, start=library.array(start), effort="greedy")
    assert library.numpy(result.support)[(truth + start).any(axis=1)].all()
    assert result.status == mmv.Status.CONVERGED
    assert phi.products < K * 3


@pytest.mark.parametrize("sparsity", [K, None])
def test_the_greedy_effort_stops_at_tol(sparsity):
    result = mmv.solve(Sampled(), measured(signals(100)), sparsity, tol=0.3, effort="greedy")
    assert result.residual <= 0.3
    assert len(result.rows) < 100


def test_included_rows_stay():
    truth = signals()
    y, idle = measured(truth), np.flatnonzero(~truth.any(axis=1))[:2]
    truth[idle] = 1
    assert_least_squares(mmv.solve(Sampled(), y, include=idle).solution, matrix(), y, truth)


def test_ridge(library):
    truth = signals()
    y, rows = measured(truth, dtype="D"), truth.any(axis=1)
    result = mmv.solve(Sampled(library.array, "D"), library.array(y), K, ridge=0.05)
    columns = matrix("D")[:, rows]
    gram = columns.conj().T @ columns
    expected = np.linalg.solve(gram + 0.05 * np.diag(np.diag(gram)), columns.conj().T @ y)
    assert_allclose(library.numpy(result.solution)[rows], expected, atol=1e-5)


@pytest.mark.parametrize("columns", [1, 3], ids=["shared", "by column"])
def test_weights(library, columns):
    random, truth = np.random.default_rng(0), signals()
    weights = random.uniform(0.5, 2, (M, columns)) * (random.random((M, columns)) < 0.9)
    y = measured(truth)
    holed = library.array(np.where(weights > 0, y, np.nan))
    result = mmv.solve(Sampled(library.array), holed, K, weights=weights)
    for at, roots in enumerate(np.sqrt(np.broadcast_to(weights, y.shape)).T[:, :, None]):
        solution = library.numpy(result.solution)[:, [at]]
        assert_least_squares(solution, roots * matrix(), roots * y[:, [at]], truth)


@pytest.mark.parametrize("sparsity", [K, None])
def test_nonnegative(library, sparsity):
    truth = abs(signals())
    truth[::2, 0] = 0  # so that the constraint binds
    y, rows = measured(truth), truth.any(axis=1)
    result = mmv.solve(Sampled(library.array), library.array(y), sparsity, nonnegative=True)
    solution = library.numpy(result.solution)
    assert_array_equal(solution.any(axis=1), rows)
    assert_allclose(solution[rows].T, [nnls(matrix()[:, rows], one)[0] for one in y.T], atol=1e-5)


def test_jsm2(library):
    truth = signals()
    y = np.stack([matrix(seed=at) @ one for at, one in enumerate(truth.T)], axis=1)
    result = mmv.solve_jsm2([Sampled(library.array, seed=at) for at in range(3)], library.array(y))
    assert_allclose(library.numpy(result.solution), truth, atol=1e-9)


def test_noise_that_differs_between_the_columns():
    truth = signals()
    y = matrix() @ truth + np.random.default_rng(0).standard_normal((M, 3)) * [0.001, 0.003, 0.03]
    assert_least_squares(mmv.solve(Sampled(), y).solution, matrix(), y, truth)


def test_a_load_beyond_the_opening_is_rescued():
    truth = signals(620)
    assert_allclose(mmv.solve(Sampled(), matrix() @ truth).solution, truth, atol=1e-9)


@pytest.mark.parametrize(("method", "sparsity"), [("spg", None), ("admm_l21", None), ("sniht", K)])
def test_the_rivals(library, method, sparsity):
    truth = signals()
    y = library.array(matrix() @ truth)
    result = mmv.solve(Sampled(library.array), y, sparsity, method=method)
    assert result.status == mmv.Status.EXACT
    assert_array_equal(library.numpy(result.solution) != 0, truth != 0)


@pytest.mark.parametrize("sparsity", [K, None])
@pytest.mark.parametrize("max_iter", [1, 12])
def test_max_iter_bounds_the_products(sparsity, max_iter):
    phi, y = Sampled(), measured(signals())
    with pytest.warns(mmv.ConvergenceWarning):
        result = mmv.solve(phi, y, sparsity, max_iter=max_iter, history=True)
    assert result.iterations == len(result.history["residual"]) == max_iter
    assert phi.products < 100 + 3 * (4 * max_iter + 12)
    misfit = np.linalg.norm(y - matrix() @ result.solution) / np.linalg.norm(y)
    assert result.residual == pytest.approx(misfit)
    assert misfit < 0.7


def test_progress_moves_within_one_problem(monkeypatch):
    shown = []
    monkeypatch.setattr("tqdm.std.tqdm.set_postfix_str", lambda _, text, **__: shown.append(text))
    mmv.solve(Sampled(), measured(signals()), K, progress=True)
    assert len(set(shown)) > 10


def test_the_memory_is_a_few_solutions():
    phi, truth = Sampled(), signals(columns=8)
    y = measured(truth)
    mmv.solve(phi, y)  # which imports what it needs
    tracemalloc.start()
    mmv.solve(phi, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * truth.nbytes


def test_a_step_does_not_wait_for_the_device():
    torch = pytest.importorskip("torch")
    from benchmarks.counting import count_activity

    diagonal = torch.logspace(0, 3, 500, dtype=torch.float64)[None, :]
    right, goal = torch.ones_like(diagonal), torch.tensor([[1e-16]])
    with count_activity() as activity:
        found, steps = conjugate_residual(home_of(right), diagonal.mul, right, goal, 1000)
    assert_allclose(found.numpy(), 1 / diagonal.numpy(), atol=1e-8)
    assert activity.waits < steps / 10


def test_a_wrong_adjoint_is_named():
    phi = Sampled()
    adjoint, phi.rmatvec = phi.rmatvec, lambda u: 1.5 * adjoint(u)
    with pytest.raises(ValueError, match="rmatvec must be the adjoint"):
        mmv.solve(phi, measured(signals()), K)


@pytest.mark.parametrize("phi", [Sampled(), matrix()], ids=["operator", "dense"])
@pytest.mark.parametrize("options", [{}, {"sparsity": K}, {"noise_std": 1e-3}])
def test_rows_that_fade_are_noted(phi, options):
    truth = signals(N) / (1 + np.random.default_rng(0).permutation(N)[:, None])
    y = matrix() @ truth + 1e-3 * np.random.default_rng(1).standard_normal((M, 3))
    assert 'ℓ2,1 method="spg"' in str(mmv.solve(phi, y, effort="fast", **options))


@pytest.mark.parametrize("phi", [Sampled(), matrix()], ids=["operator", "dense"])
def test_rows_that_only_fit_noise_do_not_fade(phi):
    assert "note" not in str(mmv.solve(phi, measured(signals()), K + 100, effort="fast"))
