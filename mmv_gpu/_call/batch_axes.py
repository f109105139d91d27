"""A batch with any number of axes as one row of problems, which is all that the solver knows."""

import math
from typing import Any

import numpy as np

from mmv_gpu.backend import Array


class BatchAxes:
    """The leading axes of a call's arrays, and the order in which their problems are numbered.

    The `slowest` axes are those along which Φ differs. As they come first in the numbering, the
    problems that share a matrix are consecutive.
    """

    def __init__(self, shape: tuple[int, ...], slowest: tuple[int, ...] = ()) -> None:
        self.shape = shape
        self.size = math.prod(shape)
        self._order = list(range(len(shape)))
        if slowest:
            self._order = [*slowest, *(axis for axis in self._order if axis not in slowest)]

    def admits(self, shape: tuple[int, ...]) -> bool:
        """Whether axes of this `shape` broadcast to the batch's."""
        if len(shape) > len(self.shape):
            return False
        pairs = zip(reversed(shape), reversed(self.shape), strict=False)
        return all(length in (1, full) for length, full in pairs)

    def merged(self, xp: Any, array: Array, inner: int) -> Array:
        """(..., *rest) → (B, *rest), where `rest` is the last `inner` axes."""
        rest = tuple(array.shape[array.ndim - inner :])
        if tuple(array.shape) != (*self.shape, *rest):
            array = xp.broadcast_to(array, (*self.shape, *rest))
        if len(self.shape) == 1:
            return array
        array = xp.permute_dims(array, (*self._order, *range(len(self.shape), array.ndim)))
        return xp.reshape(array, (self.size, *rest))

    def split(self, xp: Any, array: Array) -> Array:
        """(B, *rest) → (..., *rest), which undoes `merged`."""
        if len(self.shape) == 1:
            return array
        array = xp.reshape(array, (*self._ordered_shape, *array.shape[1:]))
        back = np.argsort(self._order).tolist()
        return xp.permute_dims(array, (*back, *range(len(self.shape), array.ndim)))

    def place(self, number: int, shape: tuple[int, ...] | None = None) -> tuple[int, ...]:
        """The index of problem `number` in the batch, or in axes of a `shape` that it admits."""
        shape = self.shape if shape is None else shape
        ordered = np.unravel_index(number, self._ordered_shape)
        index = [int(ordered[at]) for at in np.argsort(self._order)]
        own = index[len(index) - len(shape) :]
        return tuple(0 if length == 1 else at for at, length in zip(own, shape, strict=True))

    @property
    def _ordered_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self._order)
