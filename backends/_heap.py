"""Keeping the C allocator from handing a solve's temporaries back to the system."""

import ctypes
import platform
from functools import cache

_LARGEST_RECYCLED_BLOCK = 31 * 2**20


@cache
def recycle_temporaries() -> None:
    """Spare every solve the page faults of fresh memory, a third of its time on a small problem.

    glibc recycles blocks only up to the size of the largest that was ever freed. Freeing one
    untouched block has the effect that any array of that size would have.
    """
    if platform.system() != "Linux":
        return
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(_LARGEST_RECYCLED_BLOCK))))
