"""NumPy, with LAPACK through SciPy."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from mmv_gpu_backends._blas_pools import blas_pools
from mmv_gpu_backends._cholesky import inverse_cholesky
from numpy.typing import NDArray

from mmv_gpu.backend import Array, Backend

# A vectorised sort beats selection on rows up to about this length.
_SHORT_ROW = 512


class NumpyBackend(Backend):
    """NumPy on the CPU."""

    label = "cpu"
    has_double = True

    @classmethod
    def holding(cls, array: Any) -> Self | None:
        return cls(np, "cpu") if isinstance(array, np.ndarray) else None

    @classmethod
    def on(cls, device: str | None) -> Self:
        if device not in (None, "cpu"):
            raise RuntimeError("NumPy runs on the CPU only")
        return cls(np, "cpu")

    @classmethod
    def devices(cls) -> list[str]:
        return ["cpu"]

    def to_host(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def host_threads(self) -> int:
        return blas_pools().threads()

    @contextmanager
    def single_threaded(self) -> Iterator[None]:
        with blas_pools().held_to_one():
            yield

    def sum_squares(self, array: Array, axis: int) -> Array:
        is_complex = array.dtype.kind == "c"
        if axis == -1 and array.shape[-1] > 64:
            return np.vecdot(array, array).real
        if is_complex:
            return self.sum_squares(array.real, axis) + self.sum_squares(array.imag, axis)
        return np.einsum("...i,...i->..." if axis == -1 else "...ij,...ij->...j", array, array)

    def top_indices(self, scores: Array, count: int) -> Array:
        if count == 1:
            return scores.argmax(axis=-1)[:, None]
        chosen = np.argpartition(scores, -count, axis=-1)[:, -count:]
        return self.take_along(chosen, (-self.take_along(scores, chosen)).argsort(axis=-1))

    def top_mask(self, scores: Array, count: int) -> Array:
        short = scores.shape[-1] <= _SHORT_ROW
        ordered = np.sort(scores) if short else np.partition(scores, -count)
        mask = scores >= ordered[:, -count, None]
        if np.count_nonzero(mask) != count * len(scores):
            tied = np.count_nonzero(mask, axis=-1) != count
            mask[tied] = super().top_mask(scores[tied], count)
        return mask

    def take(self, array: Array, indices: Array, axis: int = 0) -> Array:
        if not array.flags.c_contiguous:  # ndarray.take would copy it whole first
            return array[(slice(None),) * axis + (indices,)]
        return array.take(indices, axis=axis)

    def take_along(self, array: Array, indices: Array) -> Array:
        starts = np.arange(0, array.size, array.shape[-1]).reshape(*array.shape[:-1], 1)
        return array.take(indices + starts)

    def put(self, array: Array, indices: Array | slice, values: Array) -> Array:
        array[indices] = values
        return array

    def inverse_cholesky(self, matrices: Array) -> Array:
        order = matrices.shape[-1]
        stack = matrices.reshape(math.prod(matrices.shape[:-2]), order, order)
        return inverse_cholesky(stack).reshape(matrices.shape)
