"""The threads that the operations on the host may use, and matrix products shared among them.

Python threads that each run a whole solve fight for the interpreter, and BLAS's idle threads spin
against ours. So one thread runs Python, BLAS is held to one, and each operation is shared out.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Backend

from ._blas_pools import blas_pools

_WORK_FOR_A_THREAD = 2**23
"""Multiplications by BLAS that repay waking one."""

reserved_threads: ContextVar[int] = ContextVar("reserved_threads", default=0)
"""Those taken from BLAS for this solve; 0 if it still has them."""


@contextmanager
def reserving(backend: Backend, threads: int) -> Iterator[None]:
    token = reserved_threads.set(threads)
    try:
        with backend.single_threaded(), blas_pools().held_to_one():
            yield
    finally:
        reserved_threads.reset(token)


def threads_for(multiplications: int) -> int:
    return max(min(reserved_threads.get(), multiplications // _WORK_FOR_A_THREAD), 1)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each `process`, as a fork keeps no threads."""
    return ThreadPoolExecutor(thread_name_prefix="mmv-gpu")


def _share(work: Callable[[int], object], parts: Sequence[int], threads: int) -> None:
    remaining = iter(parts)

    def take_parts() -> None:
        with np.errstate(all="ignore"):
            for part in remaining:
                work(part)

    others = [_pool(os.getpid()).submit(take_parts) for _ in range(threads - 1)]
    try:
        take_parts()
    finally:
        started = [other for other in others if not other.cancel()]
        wait(started)
    for other in started:
        other.result()


def product(rows: NDArray[Any], matrix: NDArray[Any], threads: int) -> NDArray[Any]:
    out, step = np.empty((len(rows), matrix.shape[1]), rows.dtype), -(-len(rows) // threads)

    def some_rows(first: int) -> None:
        np.matmul(rows[first : first + step], matrix, out=out[first : first + step])

    _share(some_rows, range(0, len(rows), step), threads)
    return out
