"""Cutting a batch into pieces that fit in memory, and running them."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import nullcontext
from typing import NamedTuple

from mmv_gpu._arrays import spans
from mmv_gpu.backend import Backend

# On a CPU, larger pieces fall out of cache and fault in fresh pages at every step.
_CPU_PIECE_BYTES = 96 * 2**20
# Below these, a thread costs more than it gains.
_BYTES_WORTH_A_THREAD = 4 * 2**20
_ENTRIES_WORTH_A_POOL = 2**18


class Plan(NamedTuple):
    size: int  # problems per piece
    threads: int
    memory: int  # bytes for each thread
    single_threaded: bool  # whether the library's own thread pools are kept out


def plan_pieces(
    backend: Backend, batch: int, bytes_each: int, memory: int, phi_entries: int, threadsafe: bool
) -> Plan:
    """Equal pieces within `memory`; a problem that needs more than that is solved alone."""
    worthwhile = min(batch, batch * bytes_each // _BYTES_WORTH_A_THREAD, memory // bytes_each)
    # A large Φ is better read once for a whole piece, by the library's own threads.
    small = phi_entries < 4 * _ENTRIES_WORTH_A_POOL
    threads = max(min(backend.host_threads(), worthwhile), 1) if threadsafe and small else 1
    memory //= threads
    room = min(memory, _CPU_PIECE_BYTES) if backend.label == "cpu" and small else memory
    rounds = math.ceil(batch / (threads * max(room // bytes_each, 1)))
    alone = threads > 1 or (threadsafe and phi_entries < _ENTRIES_WORTH_A_POOL)
    return Plan(math.ceil(batch / (rounds * threads)), threads, memory, alone)


def run_pieces(
    backend: Backend,
    batch: int,
    plan: Plan,
    solve_piece: Callable[[slice, int, threading.Event], None],
    on_out_of_memory: Callable[[], None],
) -> None:
    """Call `solve_piece(span, memory, cancel)` for spans that cover the batch.

    When the device runs out of memory, that piece and all later ones are halved.
    """
    cancel = threading.Event()
    size, memory = plan.size, plan.memory

    def cover(span: slice) -> None:
        nonlocal size, memory
        start = span.start
        with (
            backend.context(),
            backend.single_threaded() if plan.single_threaded else nullcontext(),
        ):
            while start < span.stop and not cancel.is_set():
                stop = min(start + size, span.stop)
                try:
                    solve_piece(slice(start, stop), memory, cancel)
                    start = stop
                except Exception as error:
                    if stop - start == 1 or not backend.is_out_of_memory(error):
                        raise
                    size, memory = min(size, (stop - start + 1) // 2), memory // 2
                    on_out_of_memory()

    if plan.threads == 1:
        cover(slice(0, batch))
        return
    with ThreadPoolExecutor(plan.threads) as pool:
        try:
            pending = {pool.submit(cover, span) for span in spans(batch, plan.size)}
            while pending:
                # Without a timeout, Ctrl-C would not reach this thread on Windows.
                done, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in done:
                    future.result()
        finally:
            cancel.set()
