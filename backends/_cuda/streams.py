"""Streams and threads for sharing a batch, and arrays that a stream has yet to read."""

import threading
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import cupy

from mmv_gpu.backend import Array

# Both are used again: CuPy's pool caches memory for each stream, and each thread makes its own
# handles of cuBLAS and cuSOLVER.
_idle_streams: defaultdict[int, list[Any]] = defaultdict(list)  # by GPU
_idle_threads: defaultdict[int, list[Executor]] = defaultdict(list)  # by their number

_held: list[tuple[Any, Array]] = []  # each array with the event after its last use
_held_lock = threading.Lock()


@contextmanager
def own_stream() -> Iterator[None]:
    """A stream of the current GPU that waits for no other."""
    idle = _idle_streams[cupy.cuda.runtime.getDevice()]
    try:
        stream = idle.pop()
    except IndexError:
        stream = cupy.cuda.Stream(non_blocking=True)
    try:
        with stream:
            yield
    finally:
        stream.synchronize()
        idle.append(stream)


@contextmanager
def kept_threads(count: int) -> Iterator[Executor]:
    """So many threads, which no other call is using. Wait for their work before leaving."""
    try:
        threads = _idle_threads[count].pop()
    except IndexError:
        threads = ThreadPoolExecutor(count, "mmv-gpu")
    try:
        yield threads
    finally:
        _idle_threads[count].append(threads)


def hold_while_in_use(array: Array) -> None:
    """Keep `array` until the current stream has done what is queued; a later call lets it go.

    A pool hands freed memory straight back to the stream that allocated it. That is too early if
    another stream has yet to read it.
    """
    event = cupy.cuda.Event(disable_timing=True)
    event.record()
    with _held_lock:
        _held[:] = [one for one in (*_held, (event, array)) if not one[0].done]
