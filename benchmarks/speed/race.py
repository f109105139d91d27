"""A race of solvers, each in its own process, taking turns."""

import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from statistics import median

import numpy as np

from benchmarks.records import Row
from benchmarks.speed.cases import Case, check
from benchmarks.speed.contestants import CONTESTANTS, Entry, Task
from benchmarks.speed.timing import own_process, timings

_TURN_SECONDS = 0.2
_ENOUGH_SECONDS = 10


@contextmanager
def processes_for(names: Iterable[str]) -> Iterator[dict[str, Executor]]:
    with ExitStack() as stack:
        yield {name: stack.enter_context(own_process()) for name in names}


def race(processes: dict[str, Executor], case: Case, turns: int, seed: int) -> dict[str, Row]:
    """Each one's median time and accuracy. Turns spread the machine's moods evenly over them."""
    rows = {
        name: one.submit(_warm_up, name, case, seed).result() for name, one in processes.items()
    }
    times: dict[str, list[float]] = {name: [] for name in rows if "error" in rows[name]}
    for _ in range(turns):
        for name, taken in times.items():
            if sum(taken) < _ENOUGH_SECONDS:
                time.sleep(0.1)  # until the last one's idle threads stop spinning
                taken += processes[name].submit(_take_turn, name, case, seed).result()
    for name, taken in times.items():
        rows[name]["ms"] = 1e3 * median(taken) * case.batch / rows[name]["solved"]
    return rows


@lru_cache(maxsize=1)
def _entry(name: str, case: Case, seed: int) -> Entry:
    phi, y, truth = case.draw(seed)
    noise_std = 0.0 if case.snr_db is None else float(np.std(y - phi @ truth))
    return CONTESTANTS[name](Task(phi, y, case.k, noise_std, case.options))


def _warm_up(name: str, case: Case, seed: int) -> Row:
    warnings.simplefilter("ignore")
    try:
        entry = _entry(name, case, seed)
    except (ImportError, RuntimeError) as error:
        return {"not available": str(error)}
    solutions = entry.solutions(entry.run())
    return {"solved": len(solutions), **check(solutions, case.draw(seed)[2][: len(solutions)])}


def _take_turn(name: str, case: Case, seed: int) -> list[float]:
    return timings(_entry(name, case, seed).run, _TURN_SECONDS)
