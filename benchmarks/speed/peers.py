"""The race against other solvers, each in its own process, taking turns."""

import time
import warnings
from contextlib import ExitStack
from functools import cache
from statistics import median

import numpy as np

from benchmarks.records import Row
from benchmarks.speed.cases import Case, check
from benchmarks.speed.contestants import CONTESTANTS, OURS, Entry, Task
from benchmarks.speed.timing import own_process, timings

CASES = [
    Case(500, 150, 50, 10),
    Case(500, 150, 50, 10, 256),
    Case(500, 150, 50, 10, 256, snr_db=20),
    Case(128, 32, 8, 4, 2000),
    Case(5000, 1500, 500, 10),
]
_TURN_SECONDS = 0.3
_ENOUGH_SECONDS = 15


def measure(quick: bool, seed: int) -> list[Row]:
    cases = [case for case in CASES if not quick or case.n < 1000]
    return [row for case in cases for row in race(case, 1 if quick else 15, seed)]


def race(case: Case, turns: int, seed: int, names: tuple[str, ...] = (*CONTESTANTS,)) -> list[Row]:
    """Turns spread the machine's moods evenly over the contestants."""
    with ExitStack() as stack:
        processes = {name: stack.enter_context(own_process()) for name in names}
        rows = {
            name: one.submit(_warm_up, name, case, seed).result() for name, one in processes.items()
        }
        times: dict[str, list[float]] = {name: [] for name in names if "error" in rows[name]}
        for _ in range(turns):
            for name, taken in times.items():
                if sum(taken) < _ENOUGH_SECONDS:
                    time.sleep(0.1)  # until the last one's idle threads stop spinning
                    taken += processes[name].submit(_take_turn, name, case, seed).result()
    seconds = {name: median(times[name]) * case.batch / rows[name]["solved"] for name in times}
    for name, value in seconds.items():
        rows[name] |= {"ms": 1e3 * value, "times ours": value / seconds[OURS]}
    return [{"N, M, K, J × batch": str(case), "solver": name, **rows[name]} for name in names]


@cache
def _entry(name: str, case: Case, seed: int) -> Entry:
    phi, y, truth = case.draw(seed)
    noise_std = 0.0 if case.snr_db is None else float(np.std(y - phi @ truth))
    return CONTESTANTS[name](Task(phi, y, case.k, noise_std))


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
