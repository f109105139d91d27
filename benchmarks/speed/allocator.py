"""The CPU time of a batch when glibc returns freed memory at once, as in a Dask worker."""

import os
import time
from concurrent.futures import Executor
from functools import lru_cache
from statistics import median
from unittest.mock import patch

import mmv_gpu as mmv
from benchmarks.problems import Case
from benchmarks.records import Row
from benchmarks.speed.cells import CELLS
from benchmarks.speed.timing import own_process

_draw = lru_cache(maxsize=1)(Case.draw)


def measure(quick: bool, seed: int) -> list[Row]:
    with own_process() as usual, own_process() as trimming:
        usual.submit(int).result()  # a process starts at its first task
        with patch.dict(os.environ, MALLOC_TRIM_THRESHOLD_="65536"):
            trimming.submit(int).result()
        return [
            {"cell": name, "times the CPU": _ratio(trimming, usual, case, 2 if quick else 9, seed)}
            for name, case in CELLS.items()
            if case.batch > 1
        ]


def _ratio(first: Executor, second: Executor, case: Case, turns: int, seed: int) -> float:
    def seconds(process: Executor) -> float:
        return process.submit(_cpu_seconds, case, seed).result()

    return median(seconds(first) / seconds(second) for _ in range(turns))


def _cpu_seconds(case: Case, seed: int) -> float:
    phi, y, _ = _draw(case, seed)
    start = time.process_time()
    for _ in range(3):
        mmv.solve(phi, y, case.k)
    return time.process_time() - start
