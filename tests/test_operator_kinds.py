"""Operators that are linear over the reals only, in single precision, or with their own shapes."""

import pickle
from types import SimpleNamespace

import numpy as np
import pylops
import pytest
import scipy.fft
from numpy.testing import assert_allclose, assert_array_equal
from pylops.signalprocessing import FFT
from scipy.sparse.linalg import LinearOperator

import mmv_gpu as mmv

SAMPLES, N, M = 128, 65, 50
KEPT = np.sort(np.random.default_rng(0).choice(SAMPLES, M, replace=False))
ROWS = [0, 7, 30, 41]
MATRIX = np.random.default_rng(1).standard_normal((M, N, 2)) @ [1, 1j]


def real_part(adjoint, dtype):
    return LinearOperator((M, N), lambda x: (MATRIX @ x).real, adjoint, dtype=dtype)


def sampled_irfft():
    """Its adjoint refuses complex vectors."""
    twice = np.r_[1, np.full(N - 2, 2), 1]

    def adjoint(u):
        samples = np.zeros(SAMPLES, u.dtype)
        samples[KEPT] = u
        return twice * scipy.fft.rfft(samples, norm="ortho")

    forward = lambda x: scipy.fft.irfft(x, norm="ortho")[KEPT]  # noqa: E731
    return LinearOperator((M, N), forward, adjoint, dtype=complex)


COMPLEX_MODELS = {
    "real part": lambda: real_part(lambda u: MATRIX.conj().T @ u.real, complex),
    "adjoint for real vectors only": lambda: real_part(lambda u: MATRIX.conj().T @ u, complex),
    "declared real": lambda: real_part(lambda u: MATRIX.conj().T @ u, float),
    "irfft": sampled_irfft,
    "PyLops": lambda: FFT(SAMPLES, real=True).H,
    "restricted": lambda: pylops.Restriction(SAMPLES, KEPT) @ FFT(SAMPLES, real=True).H,
    "restricted as complex": lambda: (
        pylops.Restriction(SAMPLES, KEPT, dtype=complex) @ FFT(SAMPLES, real=True).H
    ),
    "conjugate": lambda: LinearOperator(
        (M, N), lambda x: MATRIX @ x.conj(), lambda u: MATRIX.T @ u.conj(), dtype=complex
    ),
}


def spectrum(columns=2):
    """The first row is real, as a real signal's mean is."""
    truth = np.zeros((N, columns), complex)
    truth[ROWS] = np.random.default_rng(2).uniform(1, 2, (len(ROWS), columns, 2)) @ [1, -1j]
    truth[0] = truth[0].real
    return truth


def measured(phi, truth):
    return np.stack([phi.matvec(one) for one in truth.T], axis=1)


@pytest.mark.parametrize("kind", COMPLEX_MODELS)
@pytest.mark.parametrize("sparsity", [4, 6, None])
def test_a_complex_model_is_recovered(kind, sparsity):
    phi = COMPLEX_MODELS[kind]()
    result = mmv.solve(phi, measured(phi, spectrum()), sparsity)
    assert result.status == mmv.Status.EXACT
    assert_array_equal(result.rows, ROWS)
    assert_allclose(result.solution, spectrum(), atol=1e-9)


@pytest.mark.parametrize("options", [{"sparsity": 4}, {}, {"noise_std": 0.001}], ids=str)
def test_in_noise_it_is_least_squares_on_both_parts(options):
    phi = sampled_irfft()
    y = measured(phi, spectrum()) + 0.001 * np.random.default_rng(3).standard_normal((M, 2))
    units = np.eye(N)[:, ROWS]
    parts = np.linalg.lstsq(measured(phi, np.c_[units, 1j * units]), y)[0]
    result = mmv.solve(phi, y, **options)
    assert_array_equal(result.rows, ROWS)
    assert_allclose(result.values, parts[:4] + 1j * parts[4:], atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"sparsity": 4, "start": spectrum()},
        {"sparsity": 5, "include": [7]},
        {"sparsity": 4, "ridge": np.linspace(0, 1e-9, N)},
        {"sparsity": 4, "group_size": 5},
        {"weights": np.arange(M) % 9},
        {"sparsity": 4, "method": "admm", "tol": 1e-9},
        {"method": "spg"},
    ],
    ids=lambda options: list(options)[-1],
)
def test_the_options_go_by_complex_rows(options):
    phi = sampled_irfft()
    result = mmv.solve(phi, measured(phi, spectrum()), **options)
    assert_allclose(result.solution, spectrum(), atol=1e-6)


def test_vectors_batches_paths_and_solvers_of_a_complex_model():
    phi = sampled_irfft()
    truth = spectrum()
    y = measured(phi, truth)
    solver = mmv.Solver(phi)
    first = solver.solve(y[:, 0] + 0j)
    assert_allclose(pickle.loads(pickle.dumps(first)).solution, truth[:, 0], atol=1e-9)
    assert_allclose(solver.solve(y[:, 0], start=first).solution, truth[:, 0], atol=1e-9)
    assert solver.solve(0 * y).rows.size == 0
    scales = np.array([[1, 0], [2, -1]])[..., None, None]
    assert_allclose(solver.solve(scales * y).solution, scales * truth, atol=1e-9)
    path = mmv.solve_path(phi, y, 4)
    assert_array_equal(path.support.sum(axis=1), [1, 2, 3, 4])
    assert_allclose(path.solution[-1], truth, atol=1e-9)


def test_a_complex_model_on_any_library(library):
    matrix = library.array(MATRIX.astype("F"))
    xp = mmv._devices.home_of(matrix).xp
    phi = SimpleNamespace(
        shape=(M, N),
        dtype=matrix.dtype,
        matvec=lambda x: xp.real(matrix @ x),
        rmatvec=lambda u: xp.conj(matrix).mT @ u,
    )
    result = mmv.solve(phi, library.array((MATRIX @ spectrum()).real.astype("f")), 4)
    assert result.solution.dtype == matrix.dtype
    assert_allclose(library.numpy(result.solution), spectrum(), atol=1e-4)


def test_what_a_complex_model_cannot_do_is_named():
    phi = sampled_irfft()
    y = measured(phi, spectrum())
    with pytest.raises(ValueError, match="phi gives only real vectors"):
        mmv.solve(phi, 1j * y)
    with pytest.raises(ValueError, match="needs a real solution"):
        mmv.solve(phi, y, nonnegative=True)
    with pytest.raises(ValueError, match="'sniht' cannot count the rows"):
        mmv.solve(phi, y, 4, method="sniht")
    with pytest.raises(ValueError, match="the solution's 65 rows"):
        mmv.solve(phi, y, start=y)


def test_a_real_model_may_come_in_a_complex_dtype():
    adjoint = lambda u: (MATRIX.conj().T @ u).real + 0j  # noqa: E731
    phi = LinearOperator((M, N), MATRIX.dot, adjoint, dtype=complex)
    truth = spectrum().real
    assert_allclose(mmv.solve(phi, MATRIX @ truth).solution, truth, atol=1e-9)


@pytest.mark.parametrize("dtypes", ["ff", "fd", "fD", "FF", "FD"])
@pytest.mark.parametrize("shape", [(60, 4), (1000, 270)], ids=["few rows", "many rows"])
def test_an_operator_in_single_precision_is_fed_no_other(dtypes, shape):
    m, k = shape
    n = 2 * m
    kept = np.random.default_rng(0).choice(n, m, replace=False)
    fed = set()

    def forward(x):
        fed.add(x.dtype.char)
        return scipy.fft.dct(x, norm="ortho", axis=0)[kept]

    def adjoint(u):
        fed.add(u.dtype.char)
        full = np.zeros(n, u.dtype)
        full[kept] = u
        return scipy.fft.idct(full, norm="ortho")

    truth = mmv.make_problem(n, 1, k, 3, complex_values=dtypes[1].isupper()).solution
    y = forward(truth).astype(dtypes[1])
    fed.clear()
    result = mmv.solve(LinearOperator((m, n), forward, adjoint, dtype=dtypes[0]), y)
    assert fed == {dtypes[0]}
    assert result.status == mmv.Status.EXACT
    assert result.solution.dtype == y.dtype
    assert_array_equal(result.support, truth.any(axis=1))
    assert_allclose(result.solution, truth, atol=1e-4)


def smoothed_image(columns=()):
    phi = pylops.Smoothing1D(3, (30, 4), axis=0)
    image = np.zeros((30, 4, *columns))
    image[[6, 21], [1, 3]] = 1 + np.arange(2 * np.prod(columns)).reshape(2, *columns)
    return phi, image


@pytest.mark.parametrize("columns", [(), (1,), (3,)])
def test_y_may_have_the_operators_own_shape(columns):
    phi, image = smoothed_image(columns)
    y = np.reshape(phi @ image, image.shape)
    assert_allclose(mmv.solve(phi, y).solution, image.reshape(120, *columns), atol=1e-9)
    if columns:
        found = mmv.Solver(phi).solve(np.stack([y, -y])).solution
        assert_allclose(found, np.reshape([image, -image], (2, 120, -1)), atol=1e-9)


def test_so_may_a_mask_the_weights_and_the_start():
    phi, image = smoothed_image()
    y = phi @ image
    y[10, 2] = 100
    is_wrong = y == 100
    masked = mmv.solve(phi, np.ma.array(y, mask=is_wrong), 2)
    weighted = mmv.solve(phi, y, 2, weights=~is_wrong, start=image)
    assert_allclose([masked.solution, weighted.solution], [image.ravel()] * 2, atol=1e-9)


def test_a_y_with_m_rows_is_read_as_ever():
    phi = pylops.Smoothing1D(3, (30, 1), axis=0)
    image = np.eye(30)[:, [6]]
    assert_allclose(mmv.solve(phi, phi @ image).solution, image, atol=1e-9, strict=True)


def test_an_operator_of_low_rank_in_single_precision_is_searched_like_its_matrix():
    random = np.random.default_rng(0)
    matrix = (random.standard_normal((30, 6)) @ random.standard_normal((6, 12))).astype(np.float32)
    operator = LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=np.float32)
    y = random.standard_normal((30, 2)).astype(np.float32)
    expected = mmv.solve(matrix, y, 2, effort="thorough")
    assert_array_equal(mmv.solve(operator, y, 2, effort="thorough").rows, expected.rows)
