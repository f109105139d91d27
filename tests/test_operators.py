"""Φ as a sparse matrix or a linear operator."""

import tracemalloc

import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.sparse
from matrices import correlated_columns, with_noise
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mmv_gpu as mmv

WRAPPERS = [
    scipy.sparse.csr_array,
    scipy.sparse.coo_matrix,
    aslinearoperator,
    lambda phi: pylops.MatrixMult(phi, dtype=phi.dtype),
]


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize("shape", [(40, 100), (280, 600), (300, 60)])
@pytest.mark.parametrize(("snr_db", "sparsity"), [(None, 6), (30, 6), (30, None)])
@pytest.mark.parametrize("unit", [1, 1j])
def test_the_answer_is_that_of_the_dense_matrix(wrap, shape, snr_db, sparsity, unit):
    random = np.random.default_rng(1)
    phi = random.standard_normal(shape) * (random.random(shape) < 0.4)
    truth = mmv.make_problem(shape[1], 1, 6, 3, batch=2).solution
    y = phi @ truth * unit
    y = y if snr_db is None else with_noise(random, y, snr_db)
    phi *= 10 ** random.uniform(-2, 2, shape[1])
    result, dense = mmv.solve(wrap(phi), y, sparsity), mmv.solve(phi, y, sparsity)
    assert_array_equal(result.support, truth.any(axis=-1))
    assert_allclose(result.solution, dense.solution, rtol=1e-8)
    assert_array_equal(result.status, dense.status)


@pytest.mark.filterwarnings("ignore::mmv_gpu.ConvergenceWarning")
@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize("m", [30, 260])
def test_the_published_method_takes_the_same_steps(wrap, m):
    phi, y, _ = mmv.make_problem(400, m, 5, 2, complex_values=True)
    result, dense = (mmv.solve(one, y, 5, method="admm", max_iter=4) for one in (wrap(phi), phi))
    assert_allclose(result.solution, dense.solution, atol=1e-9)


@pytest.mark.parametrize("wrap", WRAPPERS[::2])
@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"group_size": 2}])
def test_coherent_columns_and_constraints(wrap, options):
    random = np.random.default_rng(0)
    phi = correlated_columns(random, 40, 200, 0.97)
    truth = np.abs(mmv.make_problem(100, 1, 3, 12).solution).reshape(200, 6)
    y = with_noise(random, phi @ truth, 50)
    result = mmv.solve(wrap(phi), y, 6 // options.get("group_size", 1), **options)
    assert_array_equal(result.support, truth.any(axis=-1))


@pytest.mark.parametrize("snr_db", [None, 20])
def test_a_partial_fourier_operator_is_never_made_dense(snr_db):
    n, m = 32768, 600
    random = np.random.default_rng(0)
    rows = random.choice(n, m, replace=False)

    def adjoint(values):
        spectrum = np.zeros(n, complex)
        spectrum[rows] = values
        return scipy.fft.ifft(spectrum, norm="forward")

    phi = LinearOperator((m, n), lambda x: scipy.fft.fft(x)[rows], adjoint, dtype=complex)
    truth = mmv.make_problem(n, 1, 30, 4, complex_values=True).solution
    y = scipy.fft.fft(truth, axis=0)[rows]
    tracemalloc.start()
    result = mmv.solve(phi, y if snr_db is None else with_noise(random, y, snr_db), 30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(result.support, truth.any(axis=-1))
    assert peak < m * n * 16 / 3


def test_unsupported_uses_are_named():
    phi, y, _ = mmv.make_problem(50, 20, 3, 4)
    operator = aslinearoperator(phi)
    with pytest.raises(ValueError, match="on the CPU with NumPy only"):
        mmv.solve(operator, y, device="cuda")
    with pytest.raises(ValueError, match="'somp' does not take a sparse matrix or LinearOperator"):
        mmv.solve(operator, y, 3, method="somp")
    with pytest.raises(TypeError, match="give the operator an rmatvec"):
        mmv.solve(LinearOperator(phi.shape, lambda x: phi @ x), y)
    phi[5, 1] = phi[3, 8] = np.nan
    with pytest.raises(ValueError, match=r"phi must be finite, but has NaN at \[3, 8\]"):
        mmv.solve(scipy.sparse.csc_array(phi), y)
    with pytest.raises(ValueError, match="the operator returned NaN"):
        mmv.solve(operator, y)


def test_a_forgotten_conjugate_is_named():
    phi, y, _ = mmv.make_problem(50, 20, 3, 4, complex_values=True)
    with pytest.raises(ValueError, match="rmatvec must be the adjoint"):
        mmv.solve(LinearOperator(phi.shape, lambda x: phi @ x, lambda r: phi.T @ r), y, 3)


def test_other_sparse_forms_are_named():
    phi, y, _ = mmv.make_problem(50, 20, 3, 4)
    with pytest.raises(TypeError, match="a stack of matrices must be dense"):
        mmv.solve_jsm2([scipy.sparse.csr_array(phi)] * 4, y, 3)
    with pytest.raises(TypeError, match="phi is a sparse tensor"):
        mmv.solve(pytest.importorskip("torch").from_numpy(phi).to_sparse(), y, 3)
