"""What all seven rival methods promise alike. The small case is 20×50, J = 4, three rows."""

import threading
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu._core.monitor import Cancelled, Monitor
from mmv_gpu._methods import find_method

NEED_SPARSITY = ["somp", "sniht", "raormp"]
CONVEX = ["spg", "admm_l21"]
FIND_SPARSITY = ["mfocuss", "msbl", *CONVEX]
RIVALS = NEED_SPARSITY + FIND_SPARSITY
HISTORY_KEYS = {
    "somp": set(),
    "raormp": set(),
    "spg": set(),
    "sniht": {"change"},
    "mfocuss": {"change"},
    "msbl": {"change"},
    "admm_l21": {"primal", "dual"},
}

every_rival = pytest.mark.parametrize("method", RIVALS)


def small(**options):
    return mmv.make_problem(50, 20, 3, 4, **options)


def least_told(method, sparsity):
    """The keywords that run `method`, with a sparsity only if it needs one."""
    return {"method": method, "sparsity": sparsity if method in NEED_SPARSITY else None}


def assert_exact(result, solution, tolerance=1e-9):
    assert_array_equal(result.support, solution.any(axis=-1))
    assert_array_equal(result.solution.any(axis=-1), result.support)
    assert_allclose(result.solution, solution, rtol=tolerance)
    assert np.all(result.status == mmv.Status.EXACT)


@every_rival
@pytest.mark.parametrize("seed", range(3))
def test_recovers_the_papers_easiest_case(method, seed):
    phi, y, solution = mmv.make_problem(500, 150, 25, 10, seed=seed)
    assert_exact(mmv.solve(phi, y, **least_told(method, 25)), solution)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("mfocuss", {"lam": 1e-10}),
        ("sniht", {"sparsity": 50, "max_iter": 1000}),
        ("admm_l21", {"lam": 1e-6, "rho": 1e-5, "max_iter": 1000}),
    ],
)
def test_takes_the_settings_of_table_1(method, settings):
    phi, y, solution = mmv.make_problem(500, 150, 50, 10)
    assert_exact(mmv.solve(phi, y, method=method, **settings), solution)


@every_rival
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_every_library_and_dtype(library, method, dtype):
    phi, y, solution = small(batch=2, complex_values=np.dtype(dtype).kind == "c")
    result = library.solve(phi.astype(dtype), y.astype(dtype), **least_told(method, 3))
    assert result.solution.dtype == dtype
    assert_exact(result, solution, 1e4 * np.finfo(dtype).eps)


@every_rival
def test_own_matrices_and_sparsities(library, method):
    counts = [2, 0, 4]
    problems = [mmv.make_problem(50, 20, k, 4, seed=k) for k in counts]
    phi, y, solution = map(np.stack, zip(*problems, strict=True))
    result = library.solve(phi, y, counts, method=method, history=True)
    assert_exact(result, solution)
    assert set(result.history) == {"residual", *HISTORY_KEYS[method]}
    for table in result.history.values():
        assert_array_equal(np.isfinite(table).sum(axis=1), result.iterations)


@every_rival
def test_neighbours_change_nothing(method):
    phi, y, _ = small(batch=4, snr_db=25)
    y[1], y[2] = 0, phi[:, :2] @ y[2, :2]
    counts, noise = [3, 3, 2, 5], [0.02, 0.0, 0.0, 0.04]

    def solve(which):
        known = {} if method == "sniht" else {"noise_std": noise[which]}
        return mmv.solve(phi, y[which], **least_told(method, counts[which]), **known)

    together = solve(slice(None))
    for index in range(4):
        alone = solve(index)
        assert (alone.iterations, alone.status) == (
            together.iterations[index],
            together.status[index],
        )
        assert_allclose(alone.solution, together.solution[index], atol=1e-7)


@every_rival
@pytest.mark.parametrize("factor", [0, 1e-200, 1e-8, 1e8, 1e200])
def test_scaled_measurements(method, factor):
    phi, y, solution = small()
    assert_exact(mmv.solve(phi, y * factor, **least_told(method, 3)), solution * factor)


@every_rival
def test_scaled_columns(method):
    phi, y, solution = small()
    # Unequal columns pose another convex problem, whose answer need not be the sparsest.
    unequal = np.random.default_rng(0).permutation(np.logspace(-3, 3, 50))
    scale = np.full(50, 1e-30) if method in CONVEX else unequal
    assert_exact(mmv.solve(phi * scale, y, **least_told(method, 3)), solution / scale[:, None])


@every_rival
def test_zero_column_and_repeated_rows(method):
    phi, _, solution = small()
    phi = np.vstack([phi, phi[:5]])
    phi[:, np.argmin(solution.any(axis=1))] = 0
    assert_exact(mmv.solve(phi, phi @ solution, **least_told(method, 3)), solution)


@every_rival
def test_repeated_column_is_used_once(method):
    problem = small()
    phi = np.hstack([problem.phi, problem.phi[:, problem.support][:, :1]])
    result = mmv.solve(phi, problem.y, **least_told(method, 4))
    assert result.support.sum() == 3
    assert_allclose(phi @ result.solution, problem.y, atol=1e-12)


@every_rival
def test_generous_sparsity_gives_the_true_rows(method):
    phi, y, solution = small()
    assert_exact(mmv.solve(phi, y, 6, method=method), solution)


@every_rival
def test_a_faint_row_is_not_taken_for_dust(method):
    phi, _, solution = small()
    solution[np.argmax(solution.any(axis=1))] *= 1e-4
    assert_exact(mmv.solve(phi, phi @ solution, **least_told(method, 3)), solution, 1e-7)


@every_rival
def test_nothing_to_fit(method):
    phi, y, _ = small()
    result = mmv.solve(phi, y, 0, method=method)
    assert not result.solution.any()
    assert (result.iterations, result.residual) == (0, 1)


@every_rival
def test_y_orthogonal_to_every_column(method):
    phi, y, _ = small()
    phi[0], y[1:] = 0, 0
    result = mmv.solve(phi, y, **least_told(method, 3))
    assert_allclose(result.solution, 0, atol=1e-9)
    assert result.residual == pytest.approx(1)


@every_rival
@pytest.mark.parametrize("shape", [(50, 20), (15, 40)], ids=["wide", "tall"])
def test_noisy_data_gives_least_squares_on_the_true_rows(method, shape):
    problem = mmv.make_problem(*shape, 3, 4, snr_db=25)
    phi, y, _ = problem
    result = mmv.solve(phi, y, 3, method=method)
    assert_array_equal(result.support, problem.support)
    assert_allclose(result.solution[result.support], np.linalg.lstsq(phi[:, result.support], y)[0])
    misfit = np.linalg.norm(y - phi @ result.solution)
    assert result.residual == pytest.approx(misfit / np.linalg.norm(y))
    assert result.status == mmv.Status.CONVERGED


@every_rival
def test_tall_matrix(library, method):
    phi, y, solution = mmv.make_problem(15, 40, 3, 4)
    assert_exact(library.solve(phi, y, **least_told(method, 3)), solution)


@pytest.mark.parametrize("method", ["somp", "raormp", "mfocuss", "msbl"])
@pytest.mark.parametrize("complex_values", [False, True])
def test_known_noise_finds_the_rows(method, complex_values):
    problem = mmv.make_problem(120, 50, 6, 6, snr_db=20, complex_values=complex_values)
    noise_std = np.std(problem.y - problem.phi @ problem.solution)
    result = mmv.solve(problem.phi, problem.y, **least_told(method, 20), noise_std=noise_std)
    assert result.support[problem.support].all()
    assert result.support.sum() <= 7  # a row of noise passes now and then, by design
    assert np.linalg.norm(result.solution - problem.solution) < 0.1 * np.linalg.norm(problem.y)


@every_rival
def test_running_out_of_iterations_warns(method):
    phi, y, _ = small()
    with pytest.warns(mmv.ConvergenceWarning):
        result = mmv.solve(phi, y + 0.01, **least_told(method, 3), max_iter=1)
    assert (result.status, result.iterations) == (mmv.Status.MAX_ITER, 1)
    assert result.residual < 1


@every_rival
def test_can_be_interrupted(method, monkeypatch):
    cancel = threading.Event()
    cancel.set()

    def cancelled(*args, **options):
        return Monitor(*args, **{**options, "cancel": cancel})

    monkeypatch.setattr("mmv_gpu._call.job.Monitor", cancelled)
    with pytest.raises(Cancelled):
        mmv.solve(*small()[:2], 3, method=method)


@every_rival
@pytest.mark.parametrize("columns", [1, 24])
def test_workspace_covers_the_memory_used(method, columns):
    batch, n, m, k = 12, 160, 40, 4
    phi, y, _ = mmv.make_problem(n, m, k, columns, batch=batch)
    solver = mmv.Solver(phi)
    solver.solve(y[0], k, method=method)
    tracemalloc.start()
    try:
        solver.solve(y, k, method=method)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= 8 * batch * (find_method(method).workspace(m, n, k, columns) + 3 * m * columns)


@pytest.mark.parametrize("method", NEED_SPARSITY)
def test_missing_sparsity_is_refused(method):
    with pytest.raises(ValueError, match="needs sparsity"):
        mmv.solve(*small()[:2], method=method)


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("mfocuss", {"p": 1.5}, "p must be from 0 to 1"),
        ("mfocuss", {"lam": -1}, "lam must be"),
        ("mfocuss", {"lam": 1, "noise_std": 1}, "not both"),
        ("admm_l21", {"lam": 0}, "lam must be"),
        ("admm_l21", {"rho": np.nan}, "rho must be"),
    ],
)
def test_bad_settings_are_refused(method, settings, message):
    with pytest.raises(ValueError, match=message):
        mmv.solve(*small()[:2], method=method, **settings)
