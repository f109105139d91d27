"""The loop that runs an iterative method over a batch."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeAlias

import numpy as np

from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import HostArray, Record, download, per_problem, select
from mmv_gpu._linalg.operations import elementwise, operation
from mmv_gpu.backend import Array

CHECK_EVERY = 10
"""Iterations between the host's looks at the stop rule, each of which waits for the device."""


class Advance(NamedTuple, Generic[Record]):
    """What one iteration gives."""

    state: Record  # a named tuple of (B, ...) arrays
    signals: Array  # the estimate, (B, C, J, N)
    stopped: Array  # (B,): the method's stop rule holds
    records: Callable[[], dict[str, Array]]  # (B,) values, computed only for a history


Stepper: TypeAlias = Callable[[Record], Advance[Record]]


def iterate(
    problem: Problem,
    monitor: Monitor,
    state: Record,
    make_step: Callable[[Problem], Stepper[Record]],
    max_iter: int,
) -> tuple[Array, HostArray, HostArray]:
    """Step until each problem's stop rule holds: its (B, C, J, N) estimate, count and verdict.

    A problem's estimate is latched on the device at the iteration where it stops. The host looks
    only every `CHECK_EVERY` iterations, drops the finished problems, and calls `make_step` again
    for those left.
    """
    backend = problem.backend
    xp = backend.xp
    answers = problem.zeros()
    iterations = np.zeros(problem.batch, int)
    stopped = backend.to_host(problem.size == 0).copy()
    if problem.sparsity is not None:
        stopped |= problem.sparsity == 0

    part = problem
    keep = ~stopped
    step = None
    for done in range(0, max_iter, CHECK_EVERY):
        if not keep.any():
            break
        if step is None or not keep.all():
            part = part.select(keep)
            state = select(backend, state, keep)
            step = make_step(part)
        running = xp.ones((part.batch, 1, 1, 1), dtype=xp.bool, device=backend.device)
        counts = xp.zeros_like(running, dtype=xp.float32)
        latched = None
        for _ in range(min(CHECK_EVERY, max_iter - done)):
            monitor.pulse()
            state, signals, stops, records = step(state)
            latched, counts, running = latch(
                backend, latched, counts, running, signals, per_problem(stops)
            )
            if monitor.recording:
                monitor.record(part.positions, **records())
        answers = backend.put(answers, backend.asarray(part.positions), latched)
        on_host = download(backend, counts, running)
        steps, still_running = on_host[:, :, 0, 0, 0]
        keep = still_running > 0
        iterations[part.positions] += steps.astype(int)
        stopped[part.positions] = ~keep
        monitor.report(int(stopped.sum()), f"iteration {done + CHECK_EVERY}")
    return answers, iterations, stopped


@operation
@elementwise
def latch(
    xp: Any, latched: Array | None, counts: Array, running: Array, signals: Array, stops: Array
) -> tuple[Array, Array, Array]:
    """Take the `signals` of the problems that were still running, and count their iteration."""
    latched = signals if latched is None else xp.where(running, signals, latched)
    counts = counts + xp.astype(running, xp.float32)
    return latched, counts, running & ~stops
