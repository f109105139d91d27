"""The norms of Y in one launch, with no wait to learn whether its entries are finite."""

from collections.abc import Callable, Iterator
from typing import Any

import cupy
import numpy as np

from mmv_gpu._linalg.arrays import safe_norms
from mmv_gpu.backend import Array, Backend

from .blocks import TEAM_TYPE_NAMES, suits_blocks, team_size
from .fused import Fused
from .kernel import Kernel
from .later_checks import check_later
from .operations import draw

_kernel = Kernel("norms", TEAM_TYPE_NAMES)


def _launch(rows: Array) -> tuple[Array, Array]:
    batch, length = rows.shape
    norms = cupy.empty(batch, np.finfo(rows.dtype).dtype)
    is_finite = cupy.empty(batch, bool)
    arguments = (cupy.ascontiguousarray(rows), np.int64(length), norms, is_finite)
    _kernel[rows.dtype]((batch,), (team_size(length // 4),), arguments)
    return norms, is_finite


def _reference(backend: Backend, rows: Array) -> tuple[Array, Array]:
    return safe_norms(backend, rows, -1), np.isfinite(rows).all(axis=1)


def _examples(dtype: Any) -> Iterator[tuple[Any, ...]]:
    rows = draw(dtype, 5, 700)
    rows[1] = 0
    rows[2, -1] = np.nan
    rows[3, 40] = -np.inf
    yield (rows,)
    for scale in (np.finfo(dtype).max ** 0.75, np.finfo(dtype).tiny ** 0.75):
        yield (scale * draw(dtype, 2, 9),)


NORMS = Fused("norms", _launch, _reference, _examples)


def checked_norms(
    definition: Callable[..., Any], backend: Backend, rows: Array, check: Callable[[], None]
) -> Array:
    if not (rows.size and suits_blocks(*rows.shape) and NORMS.works(rows.dtype)):
        return definition(backend, rows, check)
    norms, is_finite = NORMS.launch(rows)
    check_later(is_finite, check)
    return norms
