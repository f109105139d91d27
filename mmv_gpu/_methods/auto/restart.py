"""Starts: rank the rows by some iteration, and hand the best of them to the exchange."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import HostArray, download
from mmv_gpu._methods.auto.doubt import doubt, is_compressible, weak_rows
from mmv_gpu._methods.auto.exchange import exchange, exchange_bytes, outsider_gains, with_first
from mmv_gpu._methods.auto.state import Search, State, better_of, in_memory, only_where
from mmv_gpu.backend import Array

_AS_MUCH_NOISE = 0.9

Arrays = Sequence[Array]
"""An iterate: each array is (B, ...)."""


class Ranking(NamedTuple):
    scores: Array  # (B, groups); where the count is unknown, above zero for those believed in
    steady: Array | None = None  # (B,): further steps would change little
    noise: Array | None = None  # (B,): the energy that it takes for noise, in one measurement


class Steps(NamedTuple):
    first: Arrays
    step: Callable[[Problem, Arrays], tuple[Arrays, Array]]  # also gives the residual
    ranking: Callable[[Arrays], Ranking]


@dataclass
class Restart:
    """A stage that iterates in `rounds`, and tries its ranking after each."""

    begin: Callable[[Problem, HostArray], Steps]  # given the most groups, (B,)
    rounds: Sequence[int]
    doubt: float  # it goes on while the doubt is above this
    spare: float = 0.3  # the share of the free measurements that it fills with further rows

    def __call__(self, search: Search, problem: Problem, state: State) -> State:
        steps = self.begin(problem, search.criterion.most[problem.positions])
        first, *later = self.rounds
        rounds = [int(min(first, search.budget)), *later]
        unknown = np.full(problem.batch, np.inf)
        return self._run(search, steps, rounds, steps.first, unknown, problem, state)

    def _run(
        self,
        search: Search,
        steps: Steps,
        rounds: Sequence[int],
        now: Arrays,
        noise: HostArray,
        problem: Problem,
        state: State,
    ) -> State:
        """`noise` (B,) is as the last round's ranking had it."""
        backend, monitor, (length, *later) = problem.backend, search.monitor, rounds
        for _ in range(length):
            monitor.pulse()
            now, residual = steps.step(problem, now)
            if monitor.recording:
                monitor.record(problem.positions, residual=problem.relative(residual))
        ranking = steps.ranking(now)
        state = state._replace(iterations=state.iterations + length)
        is_futile, noise = _finds_only_noise(search, problem, state, ranking, noise)
        # With the count given, even such a ranking may be near enough for the exchange.
        is_tried = ~is_futile | (problem.sparsity is not None)
        for wanted, use, spare in ((~is_tried, _fit_only, 0), (is_tried, try_rows, self.spare)):
            if wanted.any():
                groups = top_groups(search, problem, ranking.scores, spare)[wanted]
                state = only_where(wanted, partial(use, search, groups=groups), problem, state)
        if not later or is_futile.all():
            return state
        going = ~is_futile & (doubt(search, problem, state) > self.doubt)
        if going.any() and ranking.steady is not None:
            going &= ~backend.to_host(ranking.steady)
        going, state = within_budget(search, state, going, later[0])
        if not going.any():
            return state
        if not going.all():
            places = backend.asarray(np.flatnonzero(going))
            now = [backend.take(array, places) for array in now]
        go_on = partial(self._run, search, steps, later, now, noise[going])
        return only_where(going, go_on, problem, state)


def _finds_only_noise(
    search: Search, problem: Problem, state: State, ranking: Ranking, before: HostArray
) -> tuple[HostArray, HostArray]:
    """(B,) each: whether it has stalled at as much noise as the fit leaves; and that noise."""
    may_stop = np.isfinite(state.gain) & (search.effort != "thorough")
    if problem.sparsity is not None:  # among incoherent columns, it may recover from a stall
        may_stop &= ~problem.unit.is_incoherent
    if ranking.noise is None or not may_stop.any():
        return np.zeros(problem.batch, bool), before
    noise, steady = download(problem.backend, ranking.noise, ranking.steady)
    free = search.criterion.free_samples(problem.positions, state.counts).mean(axis=1)
    has_stalled = (steady > 0) | (noise > before)
    has_stalled &= ~is_compressible(problem, state, weak_rows(search, problem, state))
    return may_stop & has_stalled & (noise * free > _AS_MUCH_NOISE * state.misfit), noise


def within_budget(
    search: Search, state: State, wanted: HostArray, steps: int
) -> tuple[HostArray, State]:
    """Those of the `wanted` (B,) that can afford `steps`; the state notes the others."""
    spent = wanted & (state.iterations + min(steps, search.budget) > search.budget)
    return wanted & ~spent, state._replace(interrupted=state.interrupted | spent)


def top_groups(search: Search, problem: Problem, scores: Array, spare: float = 0.0) -> HostArray:
    """(B, W): the included groups and the best of `scores` (B, groups), with some to `spare`."""
    backend, criterion, at = problem.backend, search.criterion, problem.positions
    counts = criterion.most[at]
    if problem.sparsity is None:
        believed = backend.xp.sum(backend.xp.astype(scores > 0, backend.xp.int32), axis=-1)
        counts = np.clip(backend.to_host(believed), len(problem.include), counts)
    more = np.clip(spare * (criterion.room[at] - counts), 0, counts).astype(np.int64)
    counts = np.minimum(counts + more, problem.groups)
    ranked = backend.to_host(backend.top_indices(scores, max(int(counts.max()), 1)))
    if problem.include:
        ranked = with_first(np.tile(problem.include, (problem.batch, 1)), ranked)
    return np.where(np.arange(ranked.shape[1]) < counts[:, None], ranked, -1)


def try_rows(search: Search, problem: Problem, state: State, groups: HostArray) -> State:
    """Fit (B, W) `groups`, improve on them unless they are plainly right, and keep the better."""
    new = State.fitted(problem, groups, state.iterations)
    # Among incoherent columns one product shows what the exchange could still gain.
    is_open = (new.misfit > search.criterion.enough) & problem.unit.is_incoherent
    new = only_where(is_open & (search.effort != "thorough"), _with_gain, problem, new)
    new = only_where(doubt(search, problem, new) > 0, partial(improve, search), problem, new)
    return better_of(search, problem, state, new)


def _fit_only(search: Search, problem: Problem, state: State, groups: HostArray) -> State:
    """Weak rows that each fail the test may be worth their price together."""
    new = State.fitted(problem, groups, state.iterations)
    return better_of(search, problem, state, new._replace(gain=state.gain))


def _with_gain(problem: Problem, state: State) -> State:
    gains = problem.backend.xp.max(outsider_gains(problem, state), axis=-1)
    return state._replace(gain=problem.backend.to_host(gains).astype(np.float64))


def improve(search: Search, problem: Problem, state: State) -> State:
    """The exchange, on as many problems at a time as memory allows."""
    return in_memory(exchange_bytes(search, problem), exchange, search, problem, state)
