"""Launching a task of `_tasks.py` with one block for each problem, as in blocks.cuh."""

import math
from typing import Any

import cupy
import numpy as np

from .._fields import Values, task_fields
from .kernel import SHARED_BYTES, WARP, Kernel, power_of_two
from .pack import PackedTask

TEAM_TYPE_NAMES = {
    "float32": "float",
    "float64": "double",
    "complex64": "mmv::Complex<float>",
    "complex128": "mmv::Complex<double>",
}
_MOST_WARPS = 8  # as kMostThreads in team.h; so many may use any number of registers
_MOST_BLOCKS = 2048  # more than any GPU runs at once
_MOST_WORKSPACE_BYTES = 2**28
"""For all blocks together, unless one alone needs more."""
_USUAL_SHARED_BYTES = 2**14
"""Of a block. The rest of a multiprocessor's fast memory then caches the global workspaces."""
_SHARED_BYTES_FOR_A_WARP = 2**12
"""With more, a multiprocessor would run out of shared memory before it has 16 warps."""
_ALIGNMENT = 64  # of each part of an Arena
_MOST_ENTRIES = 100_000
"""For one block, which is a small share of a GPU. More should repay the Array API's launches."""
_BATCH_THAT_FILLS_A_GPU = 64


def suits_blocks(batch: int, entries: int) -> bool:
    """Whether one block for each problem, of so many `entries`, is a good use of the GPU."""
    return entries <= _MOST_ENTRIES or batch >= _BATCH_THAT_FILLS_A_GPU


class BlockKernel(Kernel):
    """One that hands a worker to `solve_all`. Its `task` has the kernel's name unless given."""

    def __init__(self, name: str, task: str | None = None) -> None:
        super().__init__(name, TEAM_TYPE_NAMES)
        self.task = task or name


def team_size(width: int) -> int:
    """The threads for a worker on `team.h` whose loops are about `width` long."""
    return power_of_two(width // 2, WARP, _MOST_WARPS * WARP)


def arena_bytes(*parts: int) -> int:
    """What an Arena needs to hand out parts of so many bytes."""
    return sum(-(-part // _ALIGNMENT) * _ALIGNMENT for part in parts)


def launch_blocks(
    kernel: BlockKernel,
    arguments: tuple[Any, ...],
    values: Values,
    workspace: int,
    threads: int,
    shared: int = _USUAL_SHARED_BYTES,
) -> None:
    """Run the kernel's task. The first of its template's `arguments` is the task's Scalar.

    Each problem needs `workspace` bytes, of which up to `shared` are in shared memory. A block has
    at least so many `threads`, in whole warps.
    """
    task = PackedTask(task_fields(kernel.task, arguments[0]), values)
    shared = min(shared, workspace, SHARED_BYTES)
    blocks = min(values["batch"], _MOST_BLOCKS)
    places = [0, 0, shared]  # a Workspaces of blocks.cuh
    if workspace > shared:
        memory = _workspaces(min(blocks, max(_MOST_WORKSPACE_BYTES // workspace, 1)), workspace)
        blocks = len(memory)
        places = [memory.data.ptr, workspace, shared]
    # A power of two, so that whole blocks use up a multiprocessor's registers.
    least_warps = power_of_two(math.ceil(shared / _SHARED_BYTES_FOR_A_WARP), 1, _MOST_WARPS)
    warps = max(math.ceil(threads / WARP), least_warps)
    kernel[arguments](
        (blocks,),
        (warps * WARP,),
        (task.argument(), np.array(places, np.int64).view("V24")),
        shared_mem=shared,
    )


def _workspaces(count: int, size: int) -> Any:
    """As many as there is room for: fewer blocks do the same work."""
    while count > 1:
        try:
            return cupy.empty((count, size), np.uint8)
        except MemoryError:
            count //= 2
    return cupy.empty((1, size), np.uint8)
