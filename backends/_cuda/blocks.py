"""Launching a task of `_tasks.py` with one block for each problem, as in blocks.cuh."""

from typing import Any

import cupy
import numpy as np

from .._fields import Values, task_fields
from .kernel import WARP, Kernel, power_of_two
from .pack import PackedTask

_TYPE_NAMES = {
    "float32": "float",
    "float64": "double",
    "complex64": "mmv::Complex<float>",
    "complex128": "mmv::Complex<double>",
}
_MOST_THREADS = 256  # as kMostThreads in team.h; so many may use any number of registers
_MOST_BLOCKS = 2048  # more than any GPU runs at once
_MOST_WORKSPACE_BYTES = 2**28
"""For all blocks together, unless one alone needs more."""
_MOST_SHARED_BYTES = 2**14
"""A workspace up to this size is in shared memory, and still leaves room for several blocks."""
_ALIGNMENT = 64  # of each part of an Arena
_MOST_ENTRIES = 100_000
"""For one block, which is a small share of a GPU. More should repay the Array API's launches."""
_BATCH_THAT_FILLS_A_GPU = 64


def suits_blocks(batch: int, entries: int) -> bool:
    """Whether one block for each problem, of so many `entries`, is a good use of the GPU."""
    return entries <= _MOST_ENTRIES or batch >= _BATCH_THAT_FILLS_A_GPU


def block_kernel(name: str) -> Kernel:
    return Kernel(name, _TYPE_NAMES)


def arena_bytes(*parts: int) -> int:
    """What an Arena needs to hand out parts of so many bytes."""
    return sum(-(-part // _ALIGNMENT) * _ALIGNMENT for part in parts)


def launch_blocks(
    kernel: Kernel, dtypes: tuple[Any, ...], values: Values, workspace: int, width: int
) -> None:
    """Run the task of the kernel's name. The first of the kernel's `dtypes` is its Scalar.

    Each problem needs `workspace` bytes, and has loops about `width` long for its threads.
    """
    task = PackedTask(task_fields(kernel.name, dtypes[0]), values)
    in_shared = workspace <= _MOST_SHARED_BYTES
    blocks = min(values["batch"], _MOST_BLOCKS)
    memory = None
    if not in_shared:
        memory = _workspaces(min(blocks, max(_MOST_WORKSPACE_BYTES // workspace, 1)), workspace)
        blocks = len(memory)
    kernel[dtypes](
        (blocks,),
        (power_of_two(width // 2, WARP, _MOST_THREADS),),
        (task.argument(), memory, np.int64(workspace)),
        shared_mem=workspace if in_shared else 0,
    )


def _workspaces(count: int, size: int) -> Any:
    """As many as there is room for: fewer blocks do the same work."""
    while count > 1:
        try:
            return cupy.empty((count, size), np.uint8)
        except MemoryError:
            count //= 2
    return cupy.empty((1, size), np.uint8)
