"""Clocks, a memory gauge, and processes of one's own."""

import multiprocessing
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from statistics import median

import psutil

from mmv_gpu.backend import Backend

SPINNING_SECONDS = 0.1
"""The wait before a turn, until the last one's idle threads have stopped spinning."""


def own_process() -> ProcessPoolExecutor:
    """A fresh interpreter, which shares no heap and no thread pool with another contestant."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def timings(function: Callable[[], object], seconds: float) -> list[float]:
    """The times of calls repeated for about `seconds`."""
    times: list[float] = []
    while sum(times) < seconds or not times:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return times


def side_by_side(functions: Sequence[Callable[[], object]], turns: int) -> list[float]:
    """The median time of each. Turns spread the machine's moods evenly over them."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(turns):
        for function, taken in zip(functions, times, strict=True):
            time.sleep(SPINNING_SECONDS)
            taken += timings(function, 0.1)
    return [median(taken) for taken in times]


def peak_bytes(function: Callable[[], object], backend: Backend) -> int:
    """How far the memory in use on the device rises during a call, sampled every millisecond."""
    process, done = psutil.Process(), threading.Event()

    def in_use() -> int:
        return process.memory_info().rss if backend.label == "cpu" else -backend.free_memory()

    def watch() -> None:
        while not done.wait(0.001):
            samples.append(in_use())

    samples = [in_use()]
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = function()
        samples.append(in_use())
        del result
    finally:
        done.set()
        watcher.join()
    return max(samples) - samples[0]
