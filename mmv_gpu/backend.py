"""The adapter between the solver and an array library.

`Backend` works as it stands for any Array API library. A subclass, registered in the entry-point
group `mmv_gpu.backends`, replaces what the standard lacks or does slowly.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, Self, TypeAlias

import array_api_compat
import numpy as np
from numpy.typing import NDArray

from mmv_gpu._system.memory import free_memory

__all__ = ["Array", "Backend"]

Array: TypeAlias = Any
"""An array of any supported library; they share no static type."""

_SQUARES_AT_ONCE = 2**21
"""A larger matrix is squared in blocks, so that its column norms cost no second copy of it."""


class Backend:
    """One array library (`xp`, its Array API namespace) on one of its devices."""

    _pinned_bytes = 0
    """The largest copy from the host that can overlap another thread's work on the device."""

    def __init__(self, xp: Any, device: Any) -> None:
        self.xp = xp
        self.device = device

    @property
    def _operations(self) -> Mapping[str, Callable[..., Any]]:
        """Compiled forms of the solver's hot operations, by name. Their contracts are private."""
        return {}

    def _cores(self) -> int:
        """How many threads those may use at the moment."""
        return self.host_threads()

    def _hardware(self) -> str:
        """The device's model and the library that drives it, for a benchmark's report."""
        return self.label

    # Finding a device

    @classmethod
    def holding(cls, array: Any) -> Self | None:
        """The backend on the device of `array`, or None if that is another library's array."""
        if cls is not Backend or not array_api_compat.is_array_api_obj(array):
            return None
        return cls(array_api_compat.array_namespace(array), array_api_compat.device(array))

    @classmethod
    def on(cls, device: str | None) -> Self:
        """The backend on a named device (None: its default), or a RuntimeError saying why not."""
        raise RuntimeError(f"this library has no device named {device!r}")

    @classmethod
    def devices(cls) -> list[str]:
        """The names that `on` accepts on this machine."""
        return []

    @property
    def label(self) -> str:
        """The device as users name it: "cpu", "cuda:0"."""
        return str(self.device)

    @cached_property
    def has_double(self) -> bool:
        """Whether the device computes in float64."""
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    # Transfer and resources

    def asarray(self, array: Any) -> Array:
        """A NumPy array, or one of this library, on this device; copied only if it must be."""
        return self.xp.asarray(array, device=self.device)

    def sparse(self, matrix: Any) -> Any:
        """A SciPy CSR array on this device, as something that multiplies a dense matrix by `@`."""
        raise NotImplementedError("this library has no sparse matrices")

    def to_host(self, array: Array) -> NDArray[Any]:
        """`array` as a NumPy array. This is the one call that waits for the device."""
        return np.from_dlpack(array, device="cpu")

    def context(self) -> AbstractContextManager[object]:
        """Make this device current, in the calling thread."""
        # A failed factorisation is NaN by contract, and must not warn on its way to being dropped.
        return np.errstate(all="ignore")

    def _working_for(self, home: "Backend") -> AbstractContextManager[object]:
        """Held around the work on arrays of `home`, which may lend its stream and its memory."""
        return nullcontext()

    def _lend(self, array: Array, target: "Backend") -> Array:
        """`array` as one of another library on the same device, without a copy."""
        return target.xp.from_dlpack(array)

    def _helper_threads(self, count: int) -> AbstractContextManager[Executor]:
        """Those that share a batch with the caller's."""
        return ThreadPoolExecutor(count)

    def _wait_for_stream(self) -> None:
        """Wait for the work that this thread has queued."""
        self.synchronize()

    def synchronize(self) -> None:
        """Wait for queued work, as a timer must."""

    def free_memory(self) -> int:
        """Bytes that can still be allocated on the device."""
        return free_memory()

    def is_out_of_memory(self, error: BaseException) -> bool:
        """Whether a smaller piece of the batch might avoid `error`."""
        return isinstance(error, MemoryError)

    def host_threads(self) -> int:
        """How many pieces of a batch may be solved side by side, each in its own thread."""
        return 1

    def single_threaded(self) -> AbstractContextManager[object]:
        """Held by each thread that shares a batch: it gets no thread pool, and its own stream."""
        return nullcontext()

    # Operations. None of them may wait for the device or raise because of a value.

    def sum_squares(self, array: Array, axis: int) -> Array:
        """Σ|array|² over `axis`, which is -1 or -2; real."""
        xp = self.xp
        step = max(_SQUARES_AT_ONCE // max(array.shape[-1], 1), 1)
        if axis == -2 and (rows := array.shape[-2]) > step:
            blocks = (array[..., at : min(at + step, rows), :] for at in range(0, rows, step))
            return sum(self.sum_squares(block, axis) for block in blocks)
        if xp.isdtype(array.dtype, "complex floating"):
            return xp.sum(xp.real(array) ** 2 + xp.imag(array) ** 2, axis=axis)
        return xp.sum(array * array, axis=axis)

    def gram(self, rows: Array) -> Array:
        """(..., W, M) → (..., W, W): rows @ rowsᴴ."""
        is_complex = self.xp.isdtype(rows.dtype, "complex floating")
        return rows @ (self.xp.conj(rows) if is_complex else rows).mT

    def top_indices(self, scores: Array, count: int) -> Array:
        """(B, N) → (B, count): where the largest scores are, largest first; 1 ≤ count ≤ N."""
        return self.xp.argsort(-scores, axis=-1)[:, :count]

    def top_mask(self, scores: Array, count: int) -> Array:
        """(B, N) → boolean (B, N), true at exactly `count` of the largest scores in each row."""
        xp = self.xp
        cut = xp.take_along_axis(scores, self.top_indices(scores, count)[:, -1:], axis=-1)
        above = scores > cut
        tied = scores == cut
        room = count - xp.sum(xp.astype(above, xp.int32), axis=-1, keepdims=True)
        return above | (tied & (xp.cumulative_sum(xp.astype(tied, xp.int32), axis=-1) <= room))

    def take(self, array: Array, indices: Array, axis: int = 0) -> Array:
        """The slices of `array` at the one-dimensional, non-negative `indices`."""
        return self.xp.take(array, indices, axis=axis)

    def take_along(self, array: Array, indices: Array) -> Array:
        """(..., N) and non-negative (..., W) → (..., W); axes of length 1 in `indices` stretch."""
        indices = self.xp.broadcast_to(indices, (*array.shape[:-1], indices.shape[-1]))
        return self.xp.take_along_axis(array, indices, axis=-1)

    def put(self, array: Array, indices: Array | slice, values: Array) -> Array:
        """`array` after `array[indices] = values` on axis 0, in place where the library can.

        Of the values for a repeated index, any one may land.
        """
        xp = self.xp
        if isinstance(indices, slice):
            return xp.concat([array[: indices.start, ...], values, array[indices.stop :, ...]])
        if indices.shape[0] == 0:
            return array
        everywhere = xp.arange(array.shape[0], dtype=indices.dtype, device=self.device)
        order = xp.argsort(indices)
        nearest = xp.searchsorted(self.take(indices, order), everywhere) % indices.shape[0]
        source = self.take(order, nearest)
        hit = xp.reshape(self.take(indices, source) == everywhere, (-1,) + (1,) * (array.ndim - 1))
        return xp.where(hit, self.take(values, source), array)

    def inverse_cholesky(self, matrices: Array) -> Array:
        """L⁻¹ for each LLᴴ in (..., W, W), so that the inverse is L⁻ᴴL⁻¹.

        A matrix that is not positive definite gives NaN and leaves the others unharmed.
        """
        xp = self.xp
        try:
            return xp.tril(xp.linalg.inv(xp.linalg.cholesky(matrices)))
        except (ValueError, RuntimeError):  # the standard names no exception for this
            if matrices.ndim == 2:
                return matrices * xp.nan
            return xp.stack([self.inverse_cholesky(one) for one in xp.unstack(matrices)])
