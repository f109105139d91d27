"""A tiny call, repeated as when solving frame by frame. Nearly all of its time is Python's."""

import cProfile
from collections.abc import Callable
from functools import partial

import mmv_gpu as mmv
from benchmarks.problems import Case
from benchmarks.records import Row
from benchmarks.speed.timing import side_by_side

CASE = Case(64, 24, 3, 2, 1, 30)


def measure(quick: bool, seed: int) -> list[Row]:
    phi, (y,), _ = CASE.draw(seed)
    solver = mmv.Solver(phi)
    cold = partial(solver.solve, y, CASE.k)
    calls: dict[str, Callable[[], object]] = {
        "`solver.solve(y, k)`": cold,
        "`solver.solve(y, k, start=last)`": partial(cold, start=cold()),
        "`solver.solve(y)`": partial(solver.solve, y),
        "`solve(phi, y, k)`": partial(mmv.solve, phi, y, CASE.k),
    }
    counts = [function_calls(call) for call in calls.values()]
    times = side_by_side(list(calls.values()), 1 if quick else 7)
    return [
        {"call": name, "function calls": count, "µs": 1e6 * time, "of the first": time / times[0]}
        for name, count, time in zip(calls, counts, times, strict=True)
    ]


def function_calls(call: Callable[[], object]) -> int:
    """Of Python and of C, as the profiler counts them, once all that can be kept has been kept."""
    call()
    profile = cProfile.Profile()
    profile.runcall(call)
    return sum(entry.callcount for entry in profile.getstats())
