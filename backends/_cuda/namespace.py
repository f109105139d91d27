"""CuPy's namespace, with long reductions in two stages: CuPy gives each result one block."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import array_api_compat.cupy as plain
from numpy.lib.array_utils import normalize_axis_tuple

from mmv_gpu.backend import Array

from .operations import MOST_FOR_A_BLOCK, SPAN


def _spread(first: str, second: str) -> Callable[..., Array]:
    reduce = getattr(plain, first)
    combine = getattr(plain, second)

    def spread(array: Array, axis: Any = None, keepdims: bool = False) -> Array:
        axes = normalize_axis_tuple(tuple(range(array.ndim)) if axis is None else axis, array.ndim)
        length = math.prod(array.shape[one] for one in axes)
        if length <= MOST_FOR_A_BLOCK or not array.size:
            return reduce(array, axis=axis, keepdims=keepdims)
        rows = plain.moveaxis(array, axes, tuple(range(-len(axes), 0))).reshape(-1, length)
        end = (length - 1) // SPAN * SPAN
        parts = rows[:, :end].reshape(len(rows), -1, SPAN), rows[:, None, end:]
        found = combine(plain.concat([reduce(one, axis=2) for one in parts], axis=1), axis=1)
        shape = [1 if at in axes else size for at, size in enumerate(array.shape)]
        return found.reshape(shape) if keepdims else found.reshape(shape).squeeze(axes)

    return spread


xp = ModuleType(plain.__name__)
vars(xp).update(
    vars(plain),
    count_nonzero=_spread("count_nonzero", "sum"),
    **{name: _spread(name, name) for name in ("sum", "min", "max", "any", "all")},
)
