"""NumPy, with LAPACK through SciPy."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from mmv_gpu._system.hardware import cpu_name
from mmv_gpu.backend import Array, Backend

from ._blas_pools import blas_pools
from ._cholesky import inverse_cholesky
from ._compiled import host_operations
from ._namespace import xp

# A vectorised sort beats selection on rows up to about this length.
_SHORT_ROW = 512
_TINY_GRAM = 24
_FEW_ENTRIES = 256
"""On more, and in short rows, `einsum` makes up for its slow start."""
_LARGEST_SINGLE = float(np.finfo(np.float32).max)


class NumpyBackend(Backend):
    """NumPy on the CPU."""

    label = "cpu"
    has_double = True

    @cached_property
    def _operations(self) -> Mapping[str, Callable[..., Any]]:
        return host_operations()

    def _hardware(self) -> str:
        return f"{cpu_name()}, threads: {self.host_threads()}, NumPy {np.__version__}"

    @classmethod
    def holding(cls, array: Any) -> Self | None:
        return cls._only() if isinstance(array, np.ndarray) else None

    @classmethod
    def on(cls, device: str | None) -> Self:
        if device not in (None, "cpu"):
            raise RuntimeError("NumPy runs on the CPU only")
        return cls._only()

    @classmethod
    @cache
    def _only(cls) -> Self:
        return cls(xp, "cpu")

    @classmethod
    def devices(cls) -> list[str]:
        return ["cpu"]

    # Bound directly, as a small solve calls them dozens of times.
    asarray = staticmethod(np.asarray)  # type: ignore[assignment]
    to_host = staticmethod(np.asarray)  # type: ignore[assignment]

    def sparse(self, matrix: Any) -> Any:
        return matrix

    def host_threads(self) -> int:
        return blas_pools().threads()

    def single_threaded(self) -> AbstractContextManager[object]:
        return blas_pools().held_to_one()

    def sum_squares(self, array: Array, axis: int) -> Array:
        is_complex = array.dtype.kind == "c"
        if axis == -1 and (array.shape[-1] > 64 or array.size <= _FEW_ENTRIES):
            return np.vecdot(array, array).real
        if is_complex:
            return self.sum_squares(array.real, axis) + self.sum_squares(array.imag, axis)
        return np.einsum("...i,...i->..." if axis == -1 else "...ij,...ij->...j", array, array)

    def gram(self, rows: Array) -> Array:
        if rows.dtype.kind == "c":
            return rows @ rows.conj().mT
        # NumPy hands a matrix times itself to BLAS's syrk, which is slow to start.
        return rows @ (rows.copy() if rows.shape[-2] <= _TINY_GRAM else rows).mT

    def top_indices(self, scores: Array, count: int) -> Array:
        if count == 1:
            return scores.argmax(axis=-1)[:, None]
        if scores.size <= _SHORT_ROW:
            return (-scores).argsort(axis=-1)[:, :count]
        if scores.shape[-1] <= _SHORT_ROW and scores.dtype == np.float32:
            return _top_by_sorting(scores, count)
        # Negated, as NumPy's selection is twenty times slower where most values tie for smallest.
        costs = -scores
        chosen = costs.argpartition(count - 1, axis=-1)[:, :count]
        return self.take_along(chosen, self.take_along(costs, chosen).argsort(axis=-1))

    def top_mask(self, scores: Array, count: int) -> Array:
        costs = -scores
        if scores.shape[-1] <= _SHORT_ROW:
            costs.sort()
        else:
            costs.partition(count - 1)
        mask = scores >= -costs[:, count - 1, None]
        if np.count_nonzero(mask) != count * len(scores):
            tied = np.count_nonzero(mask, axis=-1) != count
            mask[tied] = super().top_mask(scores[tied], count)
        return mask

    def take(self, array: Array, indices: Array, axis: int = 0) -> Array:
        if not array.flags.c_contiguous:  # ndarray.take would copy it whole first
            return array[(slice(None),) * axis + (indices,)]
        return array.take(indices, axis=axis)

    def take_along(self, array: Array, indices: Array) -> Array:
        if array.size == array.shape[-1]:
            return array.take(indices).reshape(*array.shape[:-1], -1)
        starts = np.arange(0, array.size, array.shape[-1]).reshape(*array.shape[:-1], 1)
        return array.take(indices + starts)

    def put(self, array: Array, indices: Array | slice, values: Array) -> Array:
        array[indices] = values
        return array

    def inverse_cholesky(self, matrices: Array) -> Array:
        order = matrices.shape[-1]
        stack = matrices.reshape(math.prod(matrices.shape[:-2]), order, order)
        return inverse_cholesky(stack).reshape(matrices.shape)


def _top_by_sorting(scores: Array, count: int) -> Array:
    """Sorting values is several times quicker than sorting indices, so each value carries its own.

    A float32 leaves 29 bits of a float64 free. Filling them turns ±∞ into NaN, hence the clip.
    """
    keys = scores.clip(-_LARGEST_SINGLE, _LARGEST_SINGLE).astype(np.float64)
    keys.view(np.int64)[...] |= np.arange(scores.shape[-1])
    keys.sort()
    return keys[:, : -count - 1 : -1].view(np.int64) & (_SHORT_ROW - 1)
