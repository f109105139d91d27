"""What the stages hand on: each problem's best fit so far, on the device, and the verdict on it."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.fit import Fit, fit_rows
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import HostArray, padded, spans
from mmv_gpu._methods.auto.count import Criterion
from mmv_gpu._methods.auto.route import Route, choose_route
from mmv_gpu._methods.auto.stop_rule import CLEAR, CROWDED, verdicts
from mmv_gpu.backend import Array, Backend

_TIE = 1e-9
"""Costs that differ by less are equal."""


class Search(NamedTuple):
    """What holds throughout a search, and its records (B,), which go by `Problem.positions`."""

    route: Route
    criterion: Criterion
    monitor: Monitor
    budget: float  # iterations for a problem
    effort: str
    iterations: HostArray
    interrupted: HostArray  # a stage was due, but the budget did not cover it
    runs_on: HostArray  # the count found is no property of the signal, which has no last row
    is_left: HostArray  # the fit is in doubt, and a stage was due that had no credit

    @classmethod
    def begin(
        cls, route: Route, criterion: Criterion, monitor: Monitor, budget: float, effort: str
    ) -> "Search":
        """With blank records for the criterion's batch."""
        iterations = np.zeros(criterion.batch, np.int64)
        interrupted, runs_on, is_left = np.zeros((3, criterion.batch), bool)
        return cls(
            route, criterion, monitor, budget, effort, iterations, interrupted, runs_on, is_left
        )

    def for_other_problems(self, problem: ScaledProblem) -> "Search":
        """On the same terms, for a batch with a sparsity that is no part of the caller's."""
        unwatched = copy(self.monitor)
        unwatched.recording = False
        criterion = self.criterion.for_other_problems(problem)
        return self.begin(self.route, criterion, unwatched, self.budget, self.effort)

    def with_effort(self, problem: ScaledProblem, effort: str) -> "Search":
        """On the route for that `effort`, and for the criterion as it now is."""
        return self._replace(effort=effort, route=choose_route(problem, self.criterion, effort))

    def affordable(self, problem: ScaledProblem, wanted: HostArray, steps: int) -> HostArray:
        """Those of the `wanted` (B,) that can pay for `steps`. The others are interrupted."""
        positions = problem.positions
        needed = self.iterations[positions] + min(steps, self.budget)
        self.interrupted[positions] |= wanted & (needed > self.budget)
        return np.asarray(wanted & ~self.interrupted[positions])

    def count_step(self, problem: ScaledProblem, residual: Array) -> None:
        """Note one more iteration, which left this `residual`."""
        self.monitor.pulse()
        self.iterations[problem.positions] += 1
        if self.monitor.recording:
            self.monitor.record(problem.positions, residual=problem.relative(residual))


class State(NamedTuple):
    fit: Fit
    verdict: HostArray  # (B,)

    @property
    def worst(self) -> int:
        """The highest verdict."""
        return int(self.verdict[self.verdict.argmax()])  # on a few, quicker than `max`

    def select(self, backend: Backend, where: HostArray) -> "State":
        """The problems where the boolean (B,) `where` holds."""
        if where.all():
            return self
        return State(taken(backend, self.fit, np.flatnonzero(where)), self.verdict[where])

    def updated(self, backend: Backend, where: HostArray, part: "State") -> "State":
        """With `part` in place of the problems `where` (B,) holds. This state is used up."""
        if where.all():
            return part
        places = backend.asarray(np.flatnonzero(where))
        pairs = zip(*_equally_wide(backend, self.fit, part.fit), strict=True)
        self.verdict[where] = part.verdict
        return State(Fit(*(backend.put(old, places, new) for old, new in pairs)), self.verdict)


def taken(backend: Backend, fit: Fit, numbers: HostArray) -> Fit:
    """The fits with these `numbers`, which may repeat."""
    places = backend.asarray(numbers)
    return Fit(*(backend.take(field, places) for field in fit))


def joined(backend: Backend, fits: list[Fit]) -> Fit:
    """One batch after another."""
    fields = zip(*_equally_wide(backend, *fits), strict=True)
    return Fit(*(backend.xp.concat(list(parts)) for parts in fields))


def _equally_wide(backend: Backend, *fits: Fit) -> list[Fit]:
    """The `fits`, padded with empty slots and zero signals to one shape."""
    slots = max(fit.groups.shape[1] for fit in fits)
    rows = max(fit.answer.shape[-1] for fit in fits)
    signals = max(fit.residual.shape[2] for fit in fits)
    return [
        fit._replace(
            residual=padded(backend, fit.residual, signals, axis=2),
            groups=padded(backend, fit.groups, slots, fill=-1),
            answer=padded(backend, fit.answer, rows),
            losses=padded(backend, fit.losses, slots),
        )
        for fit in fits
    ]


def with_included(problem: ScaledProblem, others: Array) -> Array:
    """(..., W) groups → (..., F + W), with the F included ones first."""
    backend = problem.backend
    fixed = len(problem.options.include)
    if not fixed:
        return others
    included = backend.asarray(np.array(problem.options.include, np.int64))
    included = backend.xp.broadcast_to(included, (*others.shape[:-1], fixed))
    return backend.xp.concat([included, others], axis=-1)


def slots_of(problem: ScaledProblem, fit: Fit) -> Array:
    """(B, W): the groups of a `fit`, and the included ones that it had no use for."""
    return with_included(problem, fit.groups[:, len(problem.options.include) :])


def fitted(problem: ScaledProblem, groups: Array, gain: Array | None = None) -> Fit:
    """The fits on (B, W) `groups`, with the `gain` (B,) that is known, or else none."""
    fit = fit_rows(problem, groups, measures_spread=True)
    return fit._replace(gain=problem.backend.xp.zeros_like(fit.misfit) if gain is None else gain)


def blank(problem: ScaledProblem) -> Fit:
    """The fits on the included groups alone."""
    backend = problem.backend
    width = 0 if problem.options.include else 1
    empty = backend.xp.full((problem.batch, width), -1, device=backend.device)
    return fitted(problem, with_included(problem, empty))


def judged(
    search: Search, problem: ScaledProblem, fit: Fit, is_settled: Array | None = None
) -> State:
    """`is_settled` (B,) says where `fit` is a local minimum, if not everywhere."""
    if is_settled is None:
        is_settled = fit.counts >= 0  # all true, on the device
    verdict = verdicts(search.criterion, problem, fit, is_settled, search.route.is_incoherent)
    if search.effort == "thorough":  # every stage is then due, unless the fit is finished
        verdict = np.where(verdict >= CLEAR, np.maximum(verdict, CROWDED), verdict)
    return State(fit, verdict)


def cheaper(search: Search, problem: ScaledProblem, old: Fit, new: Fit) -> tuple[Fit, Array]:
    """Each problem's fit of lower cost, or the `new` one in a tie; and the cost that it saves."""
    before = search.criterion.cost(problem, old.counts, old.misfit)
    after = search.criterion.cost(problem, new.counts, new.misfit)
    best = either(problem.backend, after <= before + _TIE, new, old)
    return best, before - after


def either(backend: Backend, where: Array, new: Fit, old: Fit) -> Fit:
    """The `new` fit `where` (B,) holds, and the `old` one elsewhere."""
    xp = backend.xp

    def chosen(first: Array, second: Array) -> Array:
        shape = (-1,) + (1,) * (first.ndim - 1)
        return xp.where(xp.reshape(where, shape), first, second)

    new, old = _equally_wide(backend, new, old)
    return Fit(*map(chosen, new, old))


def better_of(search: Search, problem: ScaledProblem, old: State, new: State) -> State:
    """Each problem's fit of lower cost, judged anew."""
    best, _ = cheaper(search, problem, old.fit, new.fit)
    return judged(search, problem, best)


def only_where(
    wanted: HostArray,
    stage: Callable[[ScaledProblem, State], State],
    problem: ScaledProblem,
    state: State,
) -> State:
    """`state` after `stage` has run on the problems where the boolean (B,) `wanted` holds."""
    if not wanted.any():
        return state
    found = stage(problem.select(wanted), state.select(problem.backend, wanted))
    return state.updated(problem.backend, wanted, found)


def in_memory(
    bytes_each: int,
    stage: Callable[[Search, ScaledProblem, State], State],
    search: Search,
    problem: ScaledProblem,
    state: State,
) -> State:
    """`stage`, in as many parts as it takes to keep within the memory at `bytes_each`."""
    for span in spans(problem.batch, search.monitor.memory // max(2 * bytes_each, 1)):
        wanted = np.zeros(problem.batch, bool)
        wanted[span] = True
        state = only_where(wanted, partial(stage, search), problem, state)
    return state
