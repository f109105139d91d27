"""What the kernels of the hot operations are checked on, and the definitions they are held to."""

from collections.abc import Iterator
from inspect import unwrap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu._core.fit import Fit, Terms, least_squares
from mmv_gpu._core.scaling import restore_rows
from mmv_gpu._core.soft_projection import Belief, Model, soft_projection
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array, Backend

from .operations import draw

Example = tuple[Any, ...]

defined_soft_projection = unwrap(soft_projection)
defined_restore_rows = unwrap(restore_rows)


def unit_rows(dtype: Any, *shape: int) -> NDArray[Any]:
    rows = draw(np.result_type(dtype, np.float64), *shape)
    return np.asarray(rows / np.linalg.norm(rows, axis=-1, keepdims=True))


def beliefs(dtype: Any) -> Iterator[Example]:
    real = np.finfo(dtype).dtype
    for size, n in [(1, 300), (3, 45)]:
        v, anchor = draw(dtype, 2, 2, size, 3, n) / 4
        v[..., : 2 * size] *= 4
        shapes = [(2, size, 3, 1), (2, size, 3, 1), (2, 1), (2, n // size), (2,), (2,)]
        now = Belief(anchor / 4, *(0.1 + abs(draw(real, *shape)) % 0.5 for shape in shapes))
        yield v, now, Model(0.3, size, size > 1 and dtype == real, size == 1, 0.85)


def fits(dtype: Any) -> Iterator[Example]:
    """Columns from a shared table, one of them twice; then each problem's own, in groups."""
    groups = np.where(np.arange(40) % 9 == 4, -1, np.arange(40)).reshape(2, 20)
    groups[1, 7] = groups[1, 1]
    vectors = unit_rows(dtype, 2, 1, 43, 70)
    terms = Terms(np.ones(2), None, size=1, fixed=1, rounding=1e-13, measures_spread=True)
    yield vectors[:1, :, :40], False, vectors[:, :, 40:], groups, terms
    vectors = unit_rows(dtype, 2, 2, 8, 20)
    terms = terms._replace(ridge=np.arange(6) / 10, size=2, measures_spread=False)
    yield vectors[:, :, :6], True, vectors[:, :, 6:], np.array([[-1, 1, 2], [0, 1, -1]]), terms


def defined_least_squares(backend: Backend, table: Array, _is_own: bool, *others: Any) -> Any:
    return unwrap(least_squares)(backend, UnitSensing.from_columns(backend, table), *others)


def with_single_measures(regression: Example) -> Example:
    """What comes from the inverse Gram matrix may be in single precision, as may the spread."""
    fit = Fit(*regression[0])
    rough = (one.astype(np.float32) for one in (fit.losses, fit.weakest, fit.total, fit.spread))
    return fit.groups, fit.answer, fit.residual, fit.counts, fit.misfit, *rough


def choices(dtype: Any) -> Iterator[Example]:
    answer = unit_rows(dtype, 2, 2, 3, 6)
    scale = draw(np.float64, 2, 2, 1, 10)
    yield np.array([[4, -1, 2], [1, 3, 0]]), answer, scale, np.array([2.0, 3.0]), dtype
