"""PyTorch, on the CPU or a GPU."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any, Self

import array_api_compat.torch as xp
import numpy as np
import torch
from numpy.typing import NDArray

from mmv_gpu.backend import Array, Backend

from ._compiled import host_operations


def _clamped(
    side: str, definition: Callable[..., Any], backend: Backend, array: Array, limit: Array
) -> Array:
    if isinstance(limit, torch.Tensor):  # whose NaN `clamp` would pass on
        return definition(backend, array, limit)
    return torch.clamp(array, **{side: limit})


ON_ANY_DEVICE = {"at_least": partial(_clamped, "min"), "at_most": partial(_clamped, "max")}
"""The operations that PyTorch itself does in one launch."""


class TorchBackend(Backend):
    """PyTorch on one device."""

    @cached_property
    def _operations(self) -> Mapping[str, Callable[..., Any]]:
        compiled = host_operations() if self.device.type == "cpu" else {}
        return {**ON_ANY_DEVICE, **compiled}

    def _cores(self) -> int:
        return int(torch.get_num_threads())

    def _hardware(self) -> str:
        name = torch.cuda.get_device_name(self.device) if self._is_cuda else self.label
        return f"{name}, PyTorch {torch.__version__}"

    @classmethod
    def holding(cls, array: Any) -> Self | None:
        return cls(xp, array.device) if isinstance(array, torch.Tensor) else None

    @classmethod
    def on(cls, device: str | None) -> Self:
        if device in (None, "cpu"):
            return cls(xp, torch.device("cpu"))
        if not torch.cuda.is_available():
            built = torch.backends.cuda.is_built()
            raise RuntimeError("no GPU or driver found" if built else "this build has no CUDA")
        if device == "cuda":
            return cls(xp, torch.device("cuda", torch.cuda.current_device()))
        # By name, since torch.device keeps the index in a byte and reads "cuda:256" as "cuda:0".
        names = cls.devices()[1:]
        if device not in names:
            raise RuntimeError(f"it sees only {', '.join(names)}")
        return cls(xp, torch.device(device))

    @classmethod
    def devices(cls) -> list[str]:
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        return ["cpu", *(f"cuda:{index}" for index in range(count))]

    @property
    def has_double(self) -> bool:
        return bool(self.device.type != "mps")

    @property
    def _is_cuda(self) -> bool:
        return bool(self.device.type == "cuda")

    def asarray(self, array: Any) -> Array:
        if isinstance(array, np.ndarray):
            # from_numpy refuses negative strides and warns about read-only memory.
            array = torch.from_numpy(np.require(array, requirements=["C", "W"]))
        return array.detach().resolve_conj().resolve_neg().to(self.device)

    def sparse(self, matrix: Any) -> Any:
        starts, columns, values = map(self.asarray, (matrix.indptr, matrix.indices, matrix.data))
        with warnings.catch_warnings(action="ignore"):  # that the layout is in beta
            return torch.sparse_csr_tensor(starts, columns, values, matrix.shape)

    def to_host(self, array: Array) -> NDArray[Any]:
        return np.asarray(array.numpy(force=True))

    @contextmanager
    def context(self) -> Iterator[None]:
        device = torch.cuda.device(self.device) if self._is_cuda else nullcontext()
        # A caller's autocast would silently turn our float32 products into half precision.
        exact = torch.autocast("cuda" if self._is_cuda else "cpu", enabled=False)
        with super().context(), device, exact, torch.no_grad():
            yield

    def synchronize(self) -> None:
        if self._is_cuda:
            torch.cuda.synchronize(self.device)

    def free_memory(self) -> int:
        if not self._is_cuda:
            return super().free_memory()
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return int(torch.cuda.mem_get_info(self.device)[0] + cached)

    def is_out_of_memory(self, error: BaseException) -> bool:
        # The CPU allocator raises a bare RuntimeError.
        typed = isinstance(error, MemoryError | torch.OutOfMemoryError)
        return typed or "can't allocate memory" in str(error)

    def sum_squares(self, array: Array, axis: int) -> Array:
        if array.shape[axis] == 1 and not array.is_complex():  # a sum would be one more pass
            return array.square().squeeze(axis)
        return super().sum_squares(array, axis)

    def top_indices(self, scores: Array, count: int) -> Array:
        return torch.topk(scores, count).indices

    def top_mask(self, scores: Array, count: int) -> Array:
        chosen = torch.topk(scores, count, sorted=False).indices
        return torch.zeros_like(scores, dtype=torch.bool).scatter_(-1, chosen, True)

    def take(self, array: Array, indices: Array, axis: int = 0) -> Array:
        return torch.index_select(array, axis, indices)

    def take_along(self, array: Array, indices: Array) -> Array:
        return torch.gather(array, -1, indices.expand(*array.shape[:-1], -1))

    def put(self, array: Array, indices: Array | slice, values: Array) -> Array:
        if isinstance(indices, slice):
            array[indices] = values
            return array
        return array.index_copy_(0, indices, values)

    def inverse_cholesky(self, matrices: Array) -> Array:
        lower, failed = torch.linalg.cholesky_ex(matrices)
        identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
        inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
        # A failed factor can be finite.
        return inverse.masked_fill_((failed != 0)[..., None, None], torch.nan)
