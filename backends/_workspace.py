"""Working memory that outlasts a call, as faulting in fresh pages can cost more than a solve."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

_ALIGNMENT = 64
MOST_KEPT_BYTES = 2**25

kept: deque[NDArray[np.uint8]] = deque(maxlen=1)
"""A task takes the block out while it runs, so that other threads' tasks get fresh memory."""


def aligned_bytes(size: int) -> NDArray[np.uint8]:
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size]


EMPTY = aligned_bytes(0)
