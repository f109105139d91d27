"""Running CuPy on PyTorch's current stream and in PyTorch's memory pool.

On one stream, neither library need wait for the other. With one pool, CuPy can use the memory that
PyTorch has cached and keeps none from it afterwards, and a result is freed as any tensor is.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cupy
import torch

from mmv_gpu.backend import Array


class _Stream(NamedTuple):
    """The CUDA stream protocol, which the streams of older releases of PyTorch lack."""

    handle: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


class _TensorMemory(cupy.cuda.UnownedMemory):  # type: ignore[misc]
    """Memory for CuPy that a tensor owns."""

    def __init__(self, tensor: torch.Tensor, gpu: int) -> None:
        super().__init__(tensor.data_ptr(), tensor.numel(), tensor, gpu)
        self.tensor = tensor


class _TorchPool(NamedTuple):
    """PyTorch's cache, with the methods of a `cupy.cuda.MemoryPool` that a solve calls."""

    device: Any
    gpu: int

    def malloc(self, size: int) -> Any:
        if cupy.cuda.runtime.getDevice() != self.gpu:  # an input is on its way from another GPU
            return cupy.get_default_memory_pool().malloc(size)
        try:
            tensor = torch.empty(size, dtype=torch.uint8, device=self.device)
        except torch.OutOfMemoryError as error:
            raise MemoryError(str(error)) from error
        return cupy.cuda.MemoryPointer(_TensorMemory(tensor, self.gpu), 0)

    def free_bytes(self) -> int:
        reserved = torch.cuda.memory_reserved(self.device)
        return int(reserved - torch.cuda.memory_allocated(self.device))


@contextmanager
def shared_with_torch(device: Any, gpu: int) -> Iterator[None]:
    """For this thread. PyTorch's `device` is CuPy's number `gpu`."""
    handle = torch.cuda.current_stream(device).cuda_stream
    stream = cupy.cuda.Stream.from_external(_Stream(handle))
    with cupy.cuda.Device(gpu), stream, cupy.cuda.using_allocator(_TorchPool(device, gpu).malloc):
        yield


def as_own_tensor(array: Array) -> torch.Tensor | None:
    """`array` as a tensor on the storage that PyTorch allocated for it, or None if it did not.

    DLPack would give a storage with a foreign deleter, on which `record_stream` does nothing.
    """
    memory = array.data.mem
    if not isinstance(memory, _TensorMemory):
        return None
    offset = (array.data.ptr - memory.ptr) // array.itemsize
    strides = [stride // array.itemsize for stride in array.strides]
    tensor = memory.tensor.new_empty(0, dtype=getattr(torch, array.dtype.name))
    return tensor.set_(memory.tensor.untyped_storage(), offset, array.shape, strides)
