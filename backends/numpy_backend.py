"""NumPy, with LAPACK through SciPy."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs
from threadpoolctl import ThreadpoolController

from mmv_gpu.backend import Array, Backend

# A vectorised sort beats selection on rows up to about this length.
_SHORT_ROW = 512
# Up to this order, a LAPACK call per matrix costs more than substituting across the whole stack.
_TINY_ORDER = 16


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
        return _blas().threads()

    @contextmanager
    def single_threaded(self) -> Iterator[None]:
        with _blas().held_to_one():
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
        if order <= _TINY_ORDER and len(stack) > 4 * order:
            return _invert_across_stack(stack).reshape(matrices.shape)
        return _invert_one_by_one(stack).reshape(matrices.shape)


def _invert_one_by_one(stack: Array) -> Array:
    factor, invert = get_lapack_funcs(("potrf", "trtri"), dtype=stack.dtype)
    inverses = np.array(stack, order="C")
    for matrix in inverses:
        # The transpose is in Fortran order, so LAPACK's upper factor lands in place as our lower.
        _, failed = factor(matrix.T, lower=0, clean=1, overwrite_a=1)
        if failed:
            matrix[...] = np.nan
        else:
            invert(matrix.T, lower=0, overwrite_c=1)
    return inverses


def _invert_across_stack(stack: Array) -> Array:
    """Cholesky's method bordered a row at a time, with the stack as the fast axis."""
    matrices = np.ascontiguousarray(stack.transpose(1, 2, 0))
    inverse = np.zeros_like(matrices)
    for row in range(len(matrices)):
        known = inverse[:row, :row]
        border = np.einsum("ijb,jb->ib", known, matrices[:row, row])
        conjugate = border.conj()
        square = (matrices[row, row] - np.einsum("ib,ib->b", border, conjugate)).real
        pivot = 1 / np.sqrt(np.where(square > 0, square, np.nan))
        inverse[row, :row] = np.einsum("ib,ijb->jb", conjugate * -pivot, known)
        inverse[row, row] = pivot
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


class _BlasPools:
    """The thread pools of NumPy's and SciPy's BLAS, whose idle workers spin against each other.

    Their size is global to the process, so overlapping solves share one limit and the last to
    leave restores it.
    """

    def __init__(self) -> None:
        self._pools = ThreadpoolController().select(user_api="blas").lib_controllers
        self._lock = threading.Lock()
        self._holders = 0
        self._sizes: list[int] = []

    def threads(self) -> int:
        return min((int(pool.num_threads) for pool in self._pools), default=1)

    @contextmanager
    def held_to_one(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._sizes = [pool.num_threads for pool in self._pools]
                self._resize([1] * len(self._pools))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._resize(self._sizes)

    def _resize(self, sizes: list[int]) -> None:
        for pool, size in zip(self._pools, sizes, strict=True):
            pool.set_num_threads(size)


_blas = cache(_BlasPools)
