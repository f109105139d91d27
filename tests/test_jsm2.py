"""One sensing matrix for each column of Y."""

import numpy as np
import pytest
from matrices import with_noise
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv


def measure(phis, truth):
    return (phis @ truth.mT[..., None])[..., 0].mT


@pytest.mark.parametrize(("k", "sparsity"), [(40, 40), (40, None), (70, 70)])
def test_ten_gaussian_matrices(library, k, sparsity):
    phis = np.random.default_rng(0).standard_normal((10, 80, 500))
    truth = mmv.make_problem(k=k).solution
    result = library.solve_jsm2(phis, measure(phis, truth), sparsity)
    assert_allclose(result.solution, truth, atol=1e-10)
    assert result.status == mmv.Status.EXACT


@pytest.mark.parametrize("shape", [(4, 30, 60), (3, 4, 30, 60), (4, 70, 60)])
@pytest.mark.parametrize("sparsity", [6, None])
@pytest.mark.parametrize("complex_values", [False, True])
def test_noisy_batches_with_unscaled_columns(library, shape, sparsity, complex_values):
    random = np.random.default_rng(0)
    phis = random.standard_normal(shape)
    if complex_values:
        phis = phis + 1j * random.standard_normal(shape)
    problem = mmv.make_problem(60, 30, 6, 4, batch=3)
    y = with_noise(random, measure(phis, problem.solution), 30)
    phis = phis * 10 ** random.uniform(-2, 2, (4, 1, 60))
    result = library.solve_jsm2(phis, y, sparsity)
    assert_array_equal(result.support, problem.support)
    rows, last = problem.support[-1], phis.reshape(-1, *shape[-2:])[-1]
    expected = np.linalg.lstsq(last[:, rows], y[-1, :, -1])[0]
    assert_allclose(result.solution[-1, rows, -1], expected, rtol=1e-8)


def test_equal_matrices_give_the_ordinary_problem(library):
    phi, y, _ = mmv.make_problem(30, 12, 4, 3, snr_db=10)
    result = library.solve_jsm2(np.stack([phi] * 3), y, 4)
    assert_allclose(result.solution, mmv.solve(phi, y, 4).solution, atol=1e-10)


@pytest.mark.parametrize(
    ("phis", "y", "words"),
    [((3, 8, 20), (8, 4), "one column for each of 3 matrices"), ((8, 20), (8, 4), r"\(J, M, N\)")],
)
def test_shapes_that_disagree(phis, y, words):
    with pytest.raises(ValueError, match=words):
        mmv.solve_jsm2(np.ones(phis), np.ones(y), 2)
