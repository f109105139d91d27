"""Cutting a batch into pieces that fit in memory, and running them."""

import heapq
import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, wait
from contextlib import contextmanager, suppress
from typing import NamedTuple

from mmv_gpu._core.monitor import Cancelled
from mmv_gpu._linalg.arrays import spans
from mmv_gpu.backend import Backend

_BYTES_WORTH_A_THREAD = 4 * 2**20
"""Of working memory. Less work does not repay starting a thread."""
_ENTRIES_OF_A_LARGE_PHI = 2**20
"""From here on Φ does not stay in the cache from one piece to the next."""


SolvePiece = Callable[[slice, int, threading.Event | None], None]


class Cut(NamedTuple):
    """How a batch is divided."""

    size: int  # problems per piece
    threads: int
    memory: int  # bytes for each thread
    takes_turns: bool = False  # whether one thread works on the device while the other copies


def plan_pieces(
    backend: Backend,
    batch: int,
    bytes_each: int,
    memory: int,
    phi_entries: int,
    cpu_piece_bytes: int,
    threadsafe: bool,
) -> Cut:
    """Equal pieces within `memory`; a problem that needs more than that is solved alone."""
    worthwhile = min(batch, batch * bytes_each // _BYTES_WORTH_A_THREAD, memory // bytes_each)
    # A large Φ is better read once for a whole piece, by the library's own threads.
    small = phi_entries < _ENTRIES_OF_A_LARGE_PHI
    threads = max(min(backend.host_threads(), worthwhile), 1) if threadsafe and small else 1
    memory //= threads
    piece_bytes = min(memory, cpu_piece_bytes) if backend.label == "cpu" and small else memory
    largest_piece = max(piece_bytes // bytes_each, 1)
    rounds = math.ceil(batch / (threads * largest_piece))
    return Cut(math.ceil(batch / (rounds * threads)), threads, memory)


def plan_overlap(
    backend: Backend, batch: int, bytes_each: int, memory: int, upload_bytes_each: int
) -> Cut | None:
    """Two threads that take turns on a GPU, if a host batch needs several pinned buffers."""
    in_a_buffer = backend._pinned_bytes // max(upload_bytes_each, 1)
    size = min(in_a_buffer, memory // 2 // bytes_each)
    if size == 0 or batch <= in_a_buffer:
        return None
    return Cut(math.ceil(batch / math.ceil(batch / size)), 2, memory // 2, takes_turns=True)


@contextmanager
def turn_on_device(backend: Backend, lock: threading.Lock) -> Iterator[None]:
    """One thread at a time. Its work ends with its turn, as the next may read factors it made."""
    with lock:
        try:
            yield
        finally:
            backend._wait_for_stream()


def run_pieces(
    backend: Backend,
    batch: int,
    cut: Cut,
    solve_piece: SolvePiece,
    on_out_of_memory: Callable[[], None],
) -> None:
    """Call `solve_piece(span, memory, cancel)` for spans that cover the batch.

    When the device runs out of memory, that piece and all later ones are halved.
    """
    cancel = threading.Event() if cut.threads > 1 else None
    size = cut.size
    memory = cut.memory
    waiting = _WaitingPieces(batch, size)

    def work() -> None:
        nonlocal size, memory
        while span := waiting.take(size):
            try:
                solve_piece(span, memory, cancel)
            except Exception as error:
                count = span.stop - span.start
                if count == 1 or not backend.is_out_of_memory(error):
                    raise
                size = min(size, (count + 1) // 2)
                memory //= 2
                waiting.put_back(span)
                on_out_of_memory()

    def assist() -> None:
        with backend.context(), backend.single_threaded():
            work()

    with backend.context():
        if cancel is None:
            work()
            return
        backend._wait_for_stream()  # the threads' streams would not wait for the caller's
        with backend.single_threaded(), backend._helper_threads(cut.threads - 1) as helpers:
            _work_together(work, [assist] * (cut.threads - 1), helpers, cancel)


class _WaitingPieces:
    """Hands out the earliest first, since a later piece may wait for it."""

    def __init__(self, batch: int, size: int) -> None:
        self._bounds = [(span.start, span.stop) for span in spans(batch, size)]
        self._lock = threading.Lock()

    def take(self, size: int) -> slice | None:
        """At most `size` problems, or None if none is left."""
        with self._lock:
            if not self._bounds:
                return None
            start, stop = heapq.heappop(self._bounds)
            if stop - start > size:
                heapq.heappush(self._bounds, (start + size, stop))
        return slice(start, min(start + size, stop))

    def put_back(self, span: slice) -> None:
        with self._lock:
            heapq.heappush(self._bounds, (span.start, span.stop))


def _work_together(
    own: Callable[[], None],
    others: list[Callable[[], None]],
    helpers: Executor,
    cancel: threading.Event,
) -> None:
    """Run `own` here and `others` in threads. The first failure, or Ctrl-C, stops them all."""
    futures = []
    try:
        for other in others:
            futures.append(helpers.submit(other))
            futures[-1].add_done_callback(lambda done: cancel.set() if done.exception() else None)
        with suppress(Cancelled):
            own()
        # Without a timeout, Ctrl-C would not reach this thread on Windows.
        while wait(futures, timeout=0.2).not_done:
            pass
    finally:
        cancel.set()
        wait(futures)
    for future in futures:
        with suppress(Cancelled):
            future.result()
