"""Counting what CuPy asks of the device."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from .patching import raise_pending_fault


class BlockShape(NamedTuple):
    threads: int
    shared_bytes: int  # that the launch asked for


@dataclass
class Activity:
    """What happened inside `count_activity`, in any thread."""

    kernels: Counter[str] = field(default_factory=Counter)
    """Launches, by the kernel's name."""
    threads: Counter[str] = field(default_factory=Counter)
    """The threads of those launches: one for each element, in an elementwise kernel."""
    blocks: Counter[str] = field(default_factory=Counter)
    """The blocks of those launches."""
    block_shapes: dict[str, BlockShape] = field(default_factory=dict)
    """That of each kernel's last launch."""
    barriers: Counter[str] = field(default_factory=Counter)
    """The times that a block waited at `__syncthreads`, by kernel."""
    global_bytes: Counter[str] = field(default_factory=Counter)
    """Within `traced`, the global memory that our kernels read and wrote.

    Between two barriers of a block, a byte counts at most once as read and once as written.
    """
    most_reduced_by_a_block: int = 0
    """The most entries that one of CuPy's own reductions gave to each of its blocks."""
    streams: Counter[int] = field(default_factory=Counter)
    """The same launches, by the handle of their stream; 0 is the default one."""
    library_calls: Counter[str] = field(default_factory=Counter)
    """Calls of cuBLAS and cuSOLVER, by routine."""
    sorts: int = 0
    fills: int = 0
    waits: int = 0
    """Times that the host would have waited for the device."""
    device_waits: int = 0
    """Those of them that were for all of its streams."""
    copies: Counter[str] = field(default_factory=Counter)
    """By direction: "upload", "download", "device", and "peer" between two GPUs."""
    bytes_moved: Counter[str] = field(default_factory=Counter)
    """By the same directions."""
    bytes_through_pinned: Counter[str] = field(default_factory=Counter)
    """Those of them that came from pinned host memory, or went to it."""
    pinned_bytes: int = 0
    """Host memory newly pinned; CuPy's pool keeps what it pinned before."""
    flops: Counter[str] = field(default_factory=Counter)
    """Real operations in "float32" and in "float64"."""
    compilations: int = 0
    """Sources that this process had not compiled before."""

    @property
    def launches(self) -> int:
        """Kernels, library calls, sorts and fills."""
        return self.kernels.total() + self.library_calls.total() + self.sorts + self.fills

    @property
    def float64_share(self) -> float:
        return self.flops["float64"] / max(self.flops.total(), 1)


listeners: list[Activity] = []


@contextmanager
def count_activity() -> Iterator[Activity]:
    """Count what CuPy does in this block. Blocks may be nested."""
    listeners.append(activity := Activity())
    try:
        yield activity
    finally:
        listeners[:] = [other for other in listeners if other is not activity]
    raise_pending_fault()


def note_library_call(routine: str, dtype: str, flops: float, calls: int = 1) -> None:
    """`flops` is the textbook count for real numbers; `dtype` is one of "fdFD"."""
    for activity in listeners:
        activity.library_calls[routine] += calls
        precision = "float32" if dtype in "fF" else "float64"
        activity.flops[precision] += round(flops * (4 if dtype in "FD" else 1))
