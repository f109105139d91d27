"""CuPy, on an NVIDIA GPU."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import array_api_compat.cupy as xp
import cupy
import cupyx
import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Array, Backend


class CupyBackend(Backend):
    """CuPy on one GPU."""

    has_double = True

    @classmethod
    def holding(cls, array: Any) -> Self | None:
        return cls(xp, array.device) if isinstance(array, cupy.ndarray) else None

    @classmethod
    def on(cls, device: str | None) -> Self:
        if device == "cpu":
            raise RuntimeError("CuPy runs on a GPU only")
        names = cls.devices()
        if not names:
            raise RuntimeError("no GPU or driver found")
        if device is None or device == "cuda":
            return cls(xp, cupy.cuda.Device())
        if device not in names:
            raise RuntimeError(f"it sees only {', '.join(names)}")
        return cls(xp, cupy.cuda.Device(names.index(device)))

    @classmethod
    def devices(cls) -> list[str]:
        try:
            return [f"cuda:{index}" for index in range(cupy.cuda.runtime.getDeviceCount())]
        except cupy.cuda.runtime.CUDARuntimeError:
            return []

    @property
    def label(self) -> str:
        return f"cuda:{self.device.id}"

    def asarray(self, array: Any) -> Array:
        source = self.holding(array)
        if source is not None and source.label != self.label:
            return self._from_other_gpu(array, source)
        with self.context():
            array = cupy.asarray(array)
            # PyTorch aborts the process if DLPack hands it a negative stride.
            return array.copy() if min(array.strides, default=0) < 0 else array

    def _from_other_gpu(self, array: Array, source: Backend) -> Array:
        # CuPy copies only contiguous arrays between GPUs, and on the receiver's stream alone.
        with source.context():
            array = cupy.asarray(array, order="C")
        source.synchronize()
        with self.context():
            copy = cupy.asarray(array)
        self.synchronize()  # before the source's memory can be reused
        return copy

    def to_host(self, array: Array) -> NDArray[Any]:
        return np.asarray(cupy.asnumpy(array))

    @contextmanager
    def context(self) -> Iterator[None]:
        # A Device keeps the stack of devices to return to, so threads must not share one.
        with super().context(), cupy.cuda.Device(self.device.id), cupyx.errstate(linalg="ignore"):
            yield

    def synchronize(self) -> None:
        self.device.synchronize()

    def free_memory(self) -> int:
        with self.context():
            cached = cupy.get_default_memory_pool().free_bytes()
            return int(cupy.cuda.runtime.memGetInfo()[0] + cached)

    def top_indices(self, scores: Array, count: int) -> Array:
        # argpartition waits for the device twice. Selecting by value does not.
        batch, length = scores.shape
        mask = self.top_mask(scores, count)
        slot = cupy.where(mask, cupy.cumsum(mask, axis=-1) - 1, count)
        chosen = cupy.zeros((batch, count + 1), dtype=cupy.int64)
        chosen[cupy.arange(batch)[:, None], slot] = cupy.arange(length)
        chosen = chosen[:, :count]
        return self.take_along(chosen, cupy.argsort(-self.take_along(scores, chosen), axis=-1))

    def top_mask(self, scores: Array, count: int) -> Array:
        # partition selects only towards the small end, and cannot order NaN: fmin puts that last.
        negated = cupy.fmin(-scores, cupy.inf)
        cut = cupy.partition(negated, count - 1, axis=-1)[:, count - 1 : count]
        above, tied = negated < cut, negated == cut
        room = count - cupy.sum(above, axis=-1, keepdims=True)
        return above | (tied & (cupy.cumsum(tied, axis=-1) <= room))

    def put(self, array: Array, indices: Array | slice, values: Array) -> Array:
        array[indices] = values
        return array

    def inverse_cholesky(self, matrices: Array) -> Array:
        # Importing this needs cuBLAS, which a machine without a GPU lacks.
        from cupyx.scipy.linalg import solve_triangular

        order = matrices.shape[-1]
        count = math.prod(matrices.shape[:-2])
        stack = matrices.reshape((order, order) if count == 1 else (count, order, order))
        lower = cupy.linalg.cholesky(stack)
        identity = cupy.broadcast_to(cupy.eye(order, dtype=stack.dtype), stack.shape).copy()
        inverse = solve_triangular(lower, identity, lower=True, check_finite=False)
        # A failed factor is not flagged, and is not always NaN: it no longer gives the diagonal.
        diagonal = cupy.diagonal(stack, axis1=-2, axis2=-1).real
        error = cupy.abs(self.sum_squares(lower, -1) - diagonal)
        pivots = cupy.diagonal(lower, axis1=-2, axis2=-1).real
        tolerance = math.sqrt(np.finfo(stack.dtype).eps)
        sound = cupy.all((pivots > 0) & (error <= tolerance * diagonal), axis=-1)
        return cupy.where(sound[..., None, None], inverse, cupy.nan).reshape(matrices.shape)
