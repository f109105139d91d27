"""The public names, their arguments, and what comes back."""

import dataclasses
import gc
import pickle
import subprocess
import sys
import weakref
from contextlib import nullcontext

import numpy as np
import pytest
from mmv_gpu_backends.numpy_backend import NumpyBackend
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu._sensing.base import DenseSensing

PHI, Y, TRUTH = mmv.make_problem(50, 20, 3, 4)


def test_shapes_follow_y(library):
    for y, truth in [(Y[:, 0], TRUTH[:, 0]), (Y[:, :1], TRUTH[:, :1]), (Y[None], TRUTH[None])]:
        result = library.solve(PHI, y, 3)
        assert_allclose(result.solution, truth, atol=1e-12, strict=True)
        assert result.support.shape == ((1, 50) if y.ndim == 3 else (50,))


def test_one_problem_gives_plain_numbers(library):
    result = library.solve(PHI, Y, 3)
    assert result.status is mmv.Status.EXACT
    assert (type(result.residual), type(result.iterations)) == (float, int)
    assert result.history is None


def test_a_result_is_immutable_picklable_and_readable():
    result = mmv.solve(PHI, Y, 3, history=True)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.residual = 0
    assert_array_equal(pickle.loads(pickle.dumps(result)).solution, result.solution)
    assert f"3 of 50: {np.flatnonzero(TRUTH[:, 0]).tolist()}" in str(result)
    assert "1 EXACT, 1 CONVERGED" in str(mmv.solve(PHI, np.stack([Y, Y]), [3, 2]))


def test_history_has_one_residual_per_iteration(library):
    phi, y, _ = mmv.make_problem(60, 20, 17, 4, batch=3)
    y[0] = phi[:, :1]
    result = library.solve(phi, y, 17, history=True)
    for curve, count, last in zip(
        result.history["residual"], result.iterations, result.residual, strict=True
    ):
        assert_array_equal(np.isfinite(curve), np.arange(result.iterations.max()) < count)
        assert curve[count - 1] == last


@pytest.mark.parametrize("sparsity", [19, None])
def test_a_good_start_solves_what_is_otherwise_too_hard(library, sparsity):
    phi, y, truth = mmv.make_problem(200, 24, 19, 1)
    assert library.solve(phi, y, sparsity, effort="fast").status == mmv.Status.CONVERGED
    result = library.solve(phi, y, sparsity, start=1.1 * truth)
    assert_allclose(result.solution, truth, atol=1e-10)
    assert result.iterations == 0


@pytest.mark.parametrize("max_iter", [4, 50, 115, 150])
def test_max_iter_is_never_passed(library, max_iter):
    phi, y, _ = mmv.make_problem(100, 20, 15, 1, snr_db=10)
    with pytest.warns(mmv.ConvergenceWarning) as caught:
        result = library.solve(phi, y, 15, max_iter=max_iter, effort="thorough")
    assert max_iter - 40 < result.iterations <= max_iter
    assert len(caught) == 1


def test_warnings_point_at_the_caller():
    for solve in (mmv.Solver(PHI).solve, lambda *a, **k: mmv.solve(PHI, *a, **k)):
        with pytest.warns(mmv.ConvergenceWarning) as caught:
            solve(Y, 3, method="admm", max_iter=1)
        assert caught[0].filename == __file__


def test_progress_counts_every_problem(capsys):
    mmv.solve(PHI, np.stack([Y] * 7), 3)
    assert capsys.readouterr() == ("", "")
    mmv.solve(PHI, np.stack([Y] * 7), 3, progress=True, memory_limit=1)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "omp"}, ValueError, "unknown method 'omp'; choose from auto, admm"),
        ({"rho": 1}, TypeError, "'auto' takes no 'rho'"),
        ({"method": "admm", "effort": "fast"}, TypeError, "'admm' takes no 'effort'"),
        ({"method": "admm", "noise_std": 0.1}, ValueError, "does not take noise_std"),
        ({"method": "admm", "nonnegative": True}, ValueError, "does not take nonnegative"),
        ({"method": "admm", "rho": 0}, ValueError, "rho must be a finite number above 0"),
        ({"method": "admm", "p": -1}, ValueError, "p must be"),
        ({"effort": "max"}, ValueError, "effort must be one of 'greedy', 'fast'"),
        ({"max_iter": 0}, ValueError, "max_iter must be a whole number of at least 1"),
        ({"tol": float("nan")}, ValueError, "tol must be"),
        ({"noise_std": -1}, ValueError, "noise_std must be"),
        ({"sparsity": [3, 3]}, ValueError, r"one per problem, shape \(1,\), not \(2,\)"),
        ({"start": np.ones((4, 50))}, ValueError, r"shape \(50, 4\), not \(4, 50\)"),
        ({"start": 1j * TRUTH}, ValueError, "start is complex"),
        ({"group_size": 3}, ValueError, "3 does not divide the 50 columns"),
        ({"group_size": 5, "sparsity": 5}, ValueError, "from 0 to 4"),
        ({"nonnegative": "no"}, TypeError, "nonnegative must be True or False"),
        ({"memory_limit": "1GB"}, ValueError, "memory_limit must be"),
        ({"device": "gpu"}, ValueError, "device must be None, 'cpu', 'cuda'"),
        ({"backend": "jaxx"}, ValueError, "unknown backend 'jaxx'; choose from numpy"),
        ({"phi": PHI[0]}, ValueError, r"phi must have shape \(M, N\) or"),
        ({"phi": "phi.npy"}, TypeError, "phi must be an array of numbers, not str"),
        ({"y": [[1, 2], [3]]}, ValueError, "y is not a rectangular array"),
        ({"y": None}, TypeError, "y must be an array of numbers, not NoneType"),
        ({"y": 1j * Y, "nonnegative": True}, ValueError, "needs real phi and y"),
    ],
)
def test_bad_arguments_name_their_cause(options, error, words):
    with pytest.raises(error, match=words):
        mmv.solve(**{"phi": PHI, "y": Y} | options)


@pytest.mark.filterwarnings("ignore::mmv_gpu.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("own_matrices", [False, True])
def test_a_solver_factors_once(monkeypatch, method, own_matrices):
    orders = []
    factor = NumpyBackend.inverse_cholesky
    monkeypatch.setattr(
        NumpyBackend,
        "inverse_cholesky",
        lambda self, a: orders.append(a.shape[-1]) or factor(self, a),
    )
    solver = mmv.Solver(np.stack([PHI, PHI]) if own_matrices else PHI)
    noise = np.random.default_rng(0).standard_normal((2, *Y.shape))
    solver.solve(noise, 12, method=method, max_iter=15)  # too hard for the exchange alone
    assert 20 in orders
    orders.clear()
    solver.solve(noise, 12, method=method, max_iter=15)
    result = solver.solve(np.stack([Y, -Y]), 3, method=method)
    assert 20 not in orders
    assert_allclose(result.solution, [TRUTH, -TRUTH], atol=1e-5)


def test_a_solver_serves_any_dtype_and_outlasts_edits_to_phi(library):
    phi = library.array(PHI.copy())
    solver = mmv.Solver(phi)
    phi *= 0
    is_tensor = library.name.startswith("torch")  # which counts its changes
    for unit in (1, 1j, 1):
        with pytest.warns(match="goes on with the copy") if is_tensor else nullcontext():
            solution = solver.solve(library.array(unit * Y)).solution
        assert_allclose(library.numpy(solution), unit * TRUTH, atol=1e-12)


def test_a_solve_leaves_no_copy_of_phi_waiting_for_the_collector(monkeypatch):
    made = []
    build = DenseSensing.__init__
    monkeypatch.setattr(
        DenseSensing, "__init__", lambda self, *a: made.append(weakref.ref(self)) or build(self, *a)
    )
    gc.disable()
    try:
        mmv.solve(PHI, Y + 1, 3, effort="thorough")
        assert made
        assert not any(reference() for reference in made)
    finally:
        gc.enable()


def test_a_plain_solve_imports_no_extra():
    code = (
        "import sys, mmv_gpu as mmv; mmv.solve(*mmv.make_problem()[:2]);"
        "print({'torch', 'cupy', 'dask', 'sklearn', 'matplotlib', 'h5py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_solvers_device_is_chosen_once():
    phi, y, _ = mmv.make_problem(50, 20, 3, 4)
    with pytest.raises(TypeError, match=r"pass it to Solver\(...\)"):
        mmv.Solver(phi).solve(y, 3, device="cpu")
