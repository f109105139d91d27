"""A race of solvers, each in its own process, taking turns."""

import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from statistics import median

import numpy as np

from benchmarks.problems import Case
from benchmarks.records import Row
from benchmarks.speed.blas import process_for
from benchmarks.speed.cases import check
from benchmarks.speed.contestants import CONTESTANTS, Entry, Task
from benchmarks.speed.real_cases import RealCase
from benchmarks.speed.timing import SPINNING_SECONDS, timings

_TURN_SECONDS = 0.1
_ENOUGH_SECONDS = 2.5

_entries: dict[str, Entry] = {}
"""In a contestant's process, what it last warmed up."""


@contextmanager
def processes_for(names: Iterable[str]) -> Iterator[dict[str, Executor]]:
    with ExitStack() as stack:
        yield {name: stack.enter_context(process_for(name)) for name in names}


def race(
    processes: dict[str, Executor], case: Case | RealCase, turns: int, seed: int
) -> dict[str, Row]:
    """Each one's median time and accuracy. Turns spread the machine's moods evenly over them."""
    warm_ups = {name: one.submit(_warm_up, name, case, seed) for name, one in processes.items()}
    rows = {name: future.result() for name, future in warm_ups.items()}
    times: dict[str, list[float]] = {name: [] for name in rows if "solved" in rows[name]}
    for _ in range(turns):
        for name, taken in times.items():
            if sum(taken) < _ENOUGH_SECONDS:
                time.sleep(SPINNING_SECONDS)
                taken += processes[name].submit(_take_turn, name).result()
    for name, taken in times.items():
        rows[name]["ms"] = 1e3 * median(taken) * case.batch / rows[name]["solved"]
    return rows


def _warm_up(name: str, case: Case | RealCase, seed: int) -> Row:
    """Solve once, and check the answer."""
    warnings.simplefilter("ignore")
    if isinstance(case, RealCase):
        phi, y = case.draw(seed)
        task = Task(phi, y, case.k, 0.0, {})
    else:
        phi, y, truth = case.draw(seed)
        noise_std = 0.0 if case.snr_db is None else float(np.std(y - phi @ truth))
        task = Task(phi, y, case.k, noise_std, case.options)
    try:
        entry = _entries[name] = CONTESTANTS[name](task)
    except (ImportError, RuntimeError) as error:
        return {"not available": str(error)}
    if isinstance(case, RealCase):
        misfit = np.linalg.norm(y[:, :, 0] - entry.codes(entry.run()) @ phi.T)
        return {"solved": case.batch, "residual": float(misfit / np.linalg.norm(y))}
    solutions = entry.solutions(entry.run())
    return {"solved": len(solutions), **check(solutions, truth[: len(solutions)])}


def _take_turn(name: str) -> list[float]:
    return timings(_entries[name].run, _TURN_SECONDS)
