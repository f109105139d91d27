"""CuPy, on an NVIDIA GPU."""

import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Self

import array_api_compat
import cupy
import cupyx
import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Array, Backend

from ._cuda import admm_split, elementwise, hot_operations, norms, operations
from ._cuda.kernel import can_stride
from ._cuda.later_checks import checks_at_the_end, run_checks
from ._cuda.namespace import xp
from ._cuda.streams import kept_threads, own_stream
from ._cuda.toolkit import check_toolkit, plain_reductions

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **hot_operations.OPERATIONS,
    "admm_split": admm_split.admm_split,
    "checked_norms": norms.checked_norms,
    "elementwise": elementwise.launch,
}


class CupyBackend(Backend):
    """CuPy on one GPU."""

    has_double = True
    # CuPy rounds a pinned buffer up to a power of two and never frees it. So a larger copy goes
    # through the driver's own small buffers instead.
    _pinned_bytes = 16 * 2**20

    @property
    def _operations(self) -> Mapping[str, Callable[..., Any]]:
        return _OPERATIONS

    def _hardware(self) -> str:
        name = cupy.cuda.runtime.getDeviceProperties(self.device.id)["name"].decode()
        return f"{name}, CuPy {cupy.__version__}"

    @classmethod
    def holding(cls, array: Any) -> Self | None:
        return cls(xp, array.device) if isinstance(array, cupy.ndarray) else None

    @classmethod
    def on(cls, device: str | None) -> Self:
        if device == "cpu":
            raise RuntimeError("CuPy runs on a GPU only")
        try:
            names = cls._names()
        except cupy.cuda.runtime.CUDARuntimeError as error:
            raise RuntimeError(f"no usable GPU or driver ({error})") from error
        if device not in (None, "cuda", *names):
            raise RuntimeError(f"it sees only {', '.join(names)}")
        gpu = cupy.cuda.Device(names.index(device) if device in names else None)
        check_toolkit(gpu.id)
        return cls(xp, gpu)

    @classmethod
    def devices(cls) -> list[str]:
        try:
            return cls._names()
        except cupy.cuda.runtime.CUDARuntimeError:
            return []

    @staticmethod
    def _names() -> list[str]:
        return [f"cuda:{index}" for index in range(cupy.cuda.runtime.getDeviceCount())]

    @property
    def label(self) -> str:
        return f"cuda:{self.device.id}"

    def asarray(self, array: Any) -> Array:
        source = self.holding(array)
        if source is not None and source.label != self.label:
            return self._from_other_gpu(array, source)
        with self.context():
            if isinstance(array, np.ndarray):
                return self._upload(array)
            array = cupy.asarray(array)
            # PyTorch aborts the process if DLPack hands it a negative stride.
            return array.copy() if min(array.strides, default=0) < 0 else array

    def _upload(self, array: NDArray[Any]) -> Array:
        # A product takes a transposed matrix as it is, but copies a transposed stack every time.
        order = "F" if array.ndim == 2 and array.flags.fnc else "C"
        if array.nbytes <= self._pinned_bytes:
            return cupy.asarray(array, order=order)  # by way of a pinned buffer
        uploaded = cupy.empty(array.shape, array.dtype.newbyteorder("="), order)
        uploaded.set(array.astype(uploaded.dtype, copy=False))
        return uploaded

    def _from_other_gpu(self, array: Array, source: Backend) -> Array:
        # CuPy copies only contiguous arrays between GPUs, and on the receiver's stream alone.
        with source.context():
            array = cupy.asarray(array, order="C")
        source.synchronize()
        with self.context():
            copy = cupy.asarray(array)
        self.synchronize()  # before the source's memory can be reused
        return copy

    def sparse(self, matrix: Any) -> Any:
        from cupyx.scipy.sparse import csr_matrix

        with self.context():
            return csr_matrix(matrix)

    def to_host(self, array: Array) -> NDArray[Any]:
        if isinstance(array, cupy.ndarray) and 0 < array.nbytes <= self._pinned_bytes:
            on_host = np.array(array.get(out=cupyx.empty_pinned(array.shape, array.dtype)))
        else:
            on_host = np.asarray(cupy.asnumpy(array))
        if isinstance(array, cupy.ndarray):
            run_checks()
        return on_host

    @contextmanager
    def context(self) -> Iterator[None]:
        # A Device keeps the stack of devices to return to, so threads must not share one.
        device = cupy.cuda.Device(self.device.id)
        quiet = cupyx.errstate(linalg="ignore")
        with super().context(), device, quiet, plain_reductions, checks_at_the_end():
            yield

    def _working_for(self, home: Backend) -> AbstractContextManager[object]:
        if home.label != self.label or not array_api_compat.is_torch_namespace(home.xp):
            return nullcontext()
        from ._cuda.torch_sharing import shared_with_torch

        return shared_with_torch(home.device, self.device.id)

    def _lend(self, array: Array, target: Backend) -> Array:
        if array_api_compat.is_torch_namespace(target.xp):
            from ._cuda.torch_sharing import as_own_tensor

            if (tensor := as_own_tensor(array)) is not None:
                return tensor
        return super()._lend(array, target)

    def _helper_threads(self, count: int) -> AbstractContextManager[Executor]:
        return kept_threads(count)

    def _wait_for_stream(self) -> None:
        cupy.cuda.get_current_stream(self.device.id).synchronize()

    def synchronize(self) -> None:
        self.device.synchronize()

    def free_memory(self) -> int:
        with self.context():
            # The pool that is in use may be the caller's own, or PyTorch's.
            pool: Any = getattr(cupy.cuda.get_allocator(), "__self__", None)
            cached = pool.free_bytes() if hasattr(pool, "free_bytes") else 0
            return int(cupy.cuda.runtime.memGetInfo()[0] + cached)

    def single_threaded(self) -> AbstractContextManager[object]:
        return own_stream()

    def sum_squares(self, array: Array, axis: int) -> Array:
        suits = can_stride(array) and array.dtype.kind in "fc"
        if suits and operations.SUM_SQUARES.works(array.dtype):
            return operations.SUM_SQUARES.launch(array, axis)
        return super().sum_squares(array, axis)

    def top_indices(self, scores: Array, count: int) -> Array:
        suits = can_stride(scores) and count <= operations.MOST_RANKED
        if suits and scores.dtype.kind == "f" and operations.TOP_INDICES.works(scores.dtype):
            return operations.TOP_INDICES.launch(scores, count)
        return super().top_indices(scores, count)

    def top_mask(self, scores: Array, count: int) -> Array:
        suits = can_stride(scores) and scores.dtype.kind == "f"
        if suits and operations.TOP_MASK.works(scores.dtype):
            return operations.TOP_MASK.launch(scores, count)
        return super().top_mask(scores, count)

    def take_along(self, array: Array, indices: Array) -> Array:
        suits = can_stride(array) and can_stride(indices)
        if suits and operations.TAKE_ALONG.works(array.dtype, indices.dtype):
            return operations.TAKE_ALONG.launch(array, indices)
        return super().take_along(array, indices)

    def put(self, array: Array, indices: Array | slice, values: Array) -> Array:
        array[indices] = values
        return array

    def inverse_cholesky(self, matrices: Array) -> Array:
        suits = can_stride(matrices) and matrices.shape[-1] <= operations.LARGEST_ORDER
        if suits and operations.INVERSE_CHOLESKY.works(matrices.dtype):
            return operations.INVERSE_CHOLESKY.launch(matrices)
        return self._inverse_cholesky_by_cusolver(matrices)

    def _inverse_cholesky_by_cusolver(self, matrices: Array) -> Array:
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
