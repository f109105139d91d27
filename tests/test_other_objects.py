"""A pickled `Solver`, an operator with a real model and complex data, and the plot of a path."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu import plot

PHI, Y, TRUTH = mmv.make_problem(40, 16, 3, 2)


def test_a_pickled_solver_works(library):
    solver, y = mmv.Solver(library.array(PHI)), library.array(Y)
    before = solver.solve(y)
    after = pickle.loads(pickle.dumps(solver)).solve(y)
    assert after.device == before.device
    assert_allclose(library.numpy(after.solution), TRUTH, atol=1e-9)


def test_a_pickled_solver_of_a_sparse_matrix_works():
    solver = pickle.loads(pickle.dumps(mmv.Solver(scipy.sparse.csr_array(PHI), device="cpu")))
    assert_allclose(solver.solve(Y).solution, TRUTH, atol=1e-9)


@pytest.mark.parametrize("noise", ["none", "weights", "noise_cov"])
def test_a_real_model_with_complex_data(noise):
    a, _, _ = mmv.make_problem(40, 16, 3, 2, complex_values=True)
    random = np.random.default_rng(0)
    y = a @ TRUTH + 0.01 * (random.standard_normal(Y.shape) + 1j * random.standard_normal(Y.shape))
    root = {"weights": np.diag(np.arange(16) % 4), "noise_cov": np.eye(16) + 0.3 * a[:, :16]}
    root = root.get(noise, np.eye(16))
    options = {
        "none": {},
        "weights": {"sparsity": 3, "weights": root.diagonal() ** 2},
        "noise_cov": {"sparsity": 3, "noise_cov": np.linalg.pinv(root.conj().T @ root)},
    }
    operator = pylops.MatrixMult(a, dtype=complex).toreal(forw=False, adj=True)
    result = mmv.solve(operator, y, **options[noise])
    rows = TRUTH.any(axis=1)
    parts = (np.vstack([(root @ one).real, (root @ one).imag]) for one in (a[:, rows], y))
    assert result.solution.dtype == np.float64
    assert_array_equal(result.support, rows)
    assert_allclose(result.solution[rows], np.linalg.lstsq(*parts)[0], atol=1e-9)


def test_the_path_is_drawn_from_one_row_on():
    result = mmv.solve(PHI, np.stack([Y] * 3), [1, 2, 3])
    ax = Figure().add_subplot()
    assert plot.path(result, ax) is ax
    assert_array_equal(ax.lines[0].get_xydata(), np.c_[[1, 2, 3], result.residual])
    with pytest.raises(ValueError, match="solve_path gives one for every count"):
        plot.path(mmv.solve(PHI, Y))
