"""The elementwise end of an ADMM iteration, and the norms of its stop rule, in one launch."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import cupy
import numpy as np

from mmv_gpu._methods import admm
from mmv_gpu.backend import Array, Backend

from .fused import Fused
from .kernel import WARP, Kernel, power_of_two
from .operations import MOST_FOR_A_BLOCK, SPAN, draw

_kernel = Kernel("admm_split")


def _launch(b: Array, v: Array, correction: Array, multiplier: Array) -> tuple[Array, Array, Array]:
    arrays = [cupy.ascontiguousarray(one, v.dtype) for one in (b, v, correction, multiplier)]
    length = math.prod(v.shape[1:])
    parts = 1 if length <= MOST_FOR_A_BLOCK else math.ceil(length / SPAN)
    squares = cupy.empty((len(v), parts, 3), np.finfo(v.dtype).dtype)
    threads = power_of_two(length // (8 * parts), WARP, 512)
    _kernel[v.dtype](
        (len(v) * parts,),
        (threads,),
        (*arrays, np.int64(length), np.int32(parts), squares),
        shared_mem=3 * threads * squares.itemsize,
    )
    return arrays[2], arrays[3], squares[:, 0, :] if parts == 1 else squares.sum(axis=1)


def _short_and_long(dtype: Any) -> Iterator[tuple[Any, ...]]:
    yield tuple(draw(dtype, 4, 5, 1, 3, 250))
    yield tuple(draw(dtype, 4, 2, 1, 1, MOST_FOR_A_BLOCK + 1))


ADMM_SPLIT = Fused("admm_split", _launch, admm.admm_split, _short_and_long)


def admm_split(
    definition: Callable[..., Any], backend: Backend, b: Array, v: Array, *others: Array
) -> Any:
    if ADMM_SPLIT.works(v.dtype):
        return ADMM_SPLIT.launch(b, v, *others)
    return definition(backend, b, v, *others)
