"""The ADMM kernel's operations, compiled or not, against formulas written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from benchmarks import published
from mmv_gpu._core.projection import strongest_rows
from mmv_gpu._devices import home_of
from mmv_gpu._methods.admm import admm_split
from mmv_gpu._sensing.base import DenseSensing, sparse_product


def draw(shape, dtype):
    parts = np.random.default_rng(0).standard_normal((*shape, 2))
    return (parts @ [1, 1j if dtype in "FD" else 0]).astype(dtype)


@pytest.mark.parametrize("dtype", "fdD")
@pytest.mark.parametrize(("count", "size"), [(1, 1), (17, 1), (5, 3), (75, 1)])
def test_the_strongest_rows_are_kept_among_ties_too(library, dtype, count, size):
    signals = draw((4, 2, 3, 75), dtype)
    signals[1] = signals[1].round() / 2
    signals[2] = 0
    signals[3, ..., 4:] = 1
    scores = (signals * signals.conj()).real.reshape(4, 6, -1, size).sum(axis=(1, 3))
    given = library.array(signals)
    kept, mask = map(library.numpy, strongest_rows(home_of(given), given, count, size))
    groups = mask[:, ::size]
    assert_array_equal(mask, np.repeat(groups, size, axis=1))
    assert_array_equal(np.sort(scores[groups].reshape(4, count)), np.sort(scores)[:, -count:])
    assert_array_equal(kept, signals * mask[:, None, None], strict=True)


@pytest.mark.parametrize("dtype", "fD")
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(("m", "width"), [(3, 5), (200, 70)])
def test_a_product_with_few_rows(library, monkeypatch, dtype, order, is_large, m, width):
    if is_large:
        monkeypatch.setattr("mmv_gpu._sensing.base.BLOCK_ENTRIES", 1)
    phi = np.asarray(draw((m, 900), dtype), order=order)
    places = np.random.default_rng(1).permuted(np.tile(np.arange(900), (3, 1)), axis=1)
    mask = places < np.array([[width], [0], [width - 1]])
    signals = draw((3, 1, 5, 900), dtype) * mask[:, None, None]
    matrix = library.array(phi)[None, None, ...]
    backend = home_of(matrix)
    arguments = library.array(signals), library.array(mask), width
    found = sparse_product(backend, DenseSensing(backend, matrix), *arguments)
    assert_allclose(library.numpy(found), signals @ phi.T, atol=500 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", "fD")
def test_the_split_is_the_papers_update(library, dtype):
    b, v, correction, multiplier = arrays = draw((4, 3, 2, 2, 37), dtype)
    given = [library.array(one.copy()) for one in arrays]
    found = map(library.numpy, admm_split(home_of(given[0]), *given))
    s = b + (correction + multiplier) / 2
    following = multiplier + b - s
    differences = np.array([b - s, s - (v + multiplier), following])
    expected = s - following, following, (abs(differences) ** 2).sum(axis=(2, 3, 4)).T
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-5, atol=1e-5)


@pytest.mark.filterwarnings("ignore::mmv_gpu.ConvergenceWarning")
def test_the_callers_start_is_left_alone():
    phi, y, _ = mmv.make_problem(60, 30, 4, 1)
    start = np.random.default_rng(0).standard_normal((60, 1))
    before = start.copy()
    result = mmv.solve(phi, y, 4, method="admm", start=start, max_iter=7)
    assert_array_equal(start, before)
    assert_allclose(result.solution, published.with_smw(phi, y, 4, iterations=7), atol=1e-12)
