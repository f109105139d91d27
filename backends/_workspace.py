"""Working memory that outlasts a call, as faulting in fresh pages can cost more than a solve."""

from collections import deque
from typing import Self

import numpy as np
from numpy.typing import NDArray

_ALIGNMENT = 64
_MOST_KEPT_BYTES = 2**25


def aligned_bytes(size: int) -> NDArray[np.uint8]:
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size]


_NOTHING = aligned_bytes(0)
_kept: deque[NDArray[np.uint8]] = deque(maxlen=1)


class Workspace:
    """Hands out parts of the one block that is kept, which grows to what was last wanted.

    They are valid within the `with` only. While one caller has the block, others get fresh memory.
    """

    def __init__(self) -> None:
        self._block, self._used = _NOTHING, 0

    def __enter__(self) -> Self:
        try:  # noqa: SIM105 (`suppress` is slow)
            self._block = _kept.pop()
        except IndexError:
            pass
        return self

    def __exit__(self, *_: object) -> None:
        wanted = min(self._used, _MOST_KEPT_BYTES)
        _kept.append(self._block if len(self._block) >= wanted else aligned_bytes(wanted))

    def allocate(self, size: int) -> NDArray[np.uint8]:
        start = self._used
        self._used += size + -size % _ALIGNMENT
        if self._used > len(self._block):
            return aligned_bytes(size)
        return self._block[start : start + size]
