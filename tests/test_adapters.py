"""Each adapter's operations against plain NumPy, at sizes that reach all their branches."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmv_gpu._devices import home_of


@pytest.fixture
def backend(library):
    backend = home_of(library.array(np.zeros(1)))
    with backend.context():
        yield backend


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 7), (9, 128), (3, 512), (2, 700)])
@pytest.mark.parametrize("count", [1, 5, 7])
@pytest.mark.parametrize("tied", [False, True])
def test_top_selection(library, backend, dtype, shape, count, tied):
    scores = np.random.default_rng(0).standard_normal(shape).astype(dtype)
    scores[0, 2:4] = -np.inf, np.inf
    scores = scores.round() if tied else scores
    largest = -np.sort(-scores)[:, :count]
    indices = library.numpy(backend.top_indices(library.array(scores), count))
    assert_array_equal(np.take_along_axis(scores, indices, axis=1), largest)
    assert all(len(set(row)) == count for row in indices)
    mask = library.numpy(backend.top_mask(library.array(scores), count))
    assert_array_equal(-np.sort(-scores[mask].reshape(-1, count)), largest)


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize(("count", "order"), [(2, 1), (3, 9), (40, 9), (40, 35), (2, 130)])
def test_inverse_cholesky_isolates_a_failure(library, backend, imaginary, count, order):
    rows = np.random.default_rng(0).standard_normal((count, order, 2 * order, 2)) @ [1, imaginary]
    matrices = rows @ rows.conj().mT
    assert_allclose(library.numpy(backend.gram(library.array(rows))), matrices, atol=1e-10)
    matrices[0, -1, -1] = -1
    inverses = library.numpy(backend.inverse_cholesky(library.array(matrices)))
    assert np.isnan(inverses[0, -1, -1])
    assert_allclose(inverses[1:], np.linalg.inv(np.linalg.cholesky(matrices[1:])), atol=1e-10)


@pytest.mark.parametrize("axis", [-1, -2])
@pytest.mark.parametrize("length", [5, 100])
def test_sum_squares(library, backend, axis, length):
    values = np.random.default_rng(0).standard_normal((2, 3, length, 2)) @ [1, 1j]
    sums = library.numpy(backend.sum_squares(library.array(values), axis))
    assert_allclose(sums, np.linalg.norm(values, axis=axis) ** 2)


def test_put_and_take_along(library, backend):
    table, indices = np.arange(12.0).reshape(4, 3), np.array([[2, 0]])
    taken = backend.take_along(library.array(table), library.array(indices))
    assert_array_equal(library.numpy(taken), table[:, [2, 0]])
    changed = backend.put(*map(library.array, (table.copy(), indices[0], -np.ones((2, 3)))))
    assert_array_equal(library.numpy(changed)[:, 0], [-1, 3, -1, 9])


def test_column_norms_of_a_large_matrix_are_taken_in_blocks(library, backend, monkeypatch):
    monkeypatch.setattr("mmv_gpu.backend._SQUARES_AT_ONCE", 30)
    values = np.random.default_rng(0).standard_normal((1, 1, 11, 10))
    sums = library.numpy(backend.sum_squares(library.array(values), -2))
    assert_allclose(sums, np.linalg.norm(values, axis=-2) ** 2)
