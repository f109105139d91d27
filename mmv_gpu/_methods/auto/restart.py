"""Starts: rank the rows by some iteration, and hand the best of them to the exchange."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.conjugate_fit import is_matrix_free
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.rules import packed
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._methods.auto.exchange import CLEAR_GAP, Pass, exchange, settled
from mmv_gpu._methods.auto.matrix_free import needs_pursuit, pursue
from mmv_gpu._methods.auto.state import (
    Search,
    State,
    better_of,
    fitted,
    judged,
    only_where,
    slots_of,
    with_included,
)
from mmv_gpu._methods.auto.stop_rule import CROWDED, FINISHED, UNSURE
from mmv_gpu._methods.auto.working_set import outsider_gains
from mmv_gpu.backend import Array

_AS_MUCH_NOISE = 0.9
"""Of the misfit: an iteration that takes so much of it for noise sees no further rows."""
_ROUNDS_UNLESS_CROWDED = 3
"""An iteration is slow to converge only near the edge of what it can recover."""

Arrays = Sequence[Array]
"""An iterate: each array is (B, ...)."""


class Ranking(NamedTuple):
    scores: Array  # (B, groups); where the count is unknown, above zero for those believed in
    steady: Array | None = None  # (B,): further steps would change little
    noise: Array | None = None  # (B,): the energy that it takes for noise, in one measurement


class Steps(NamedTuple):
    first: Arrays
    step: Callable[[ScaledProblem, Arrays], tuple[Arrays, Array]]  # also gives the residual
    ranking: Callable[[Arrays], Ranking]


@dataclass
class Restart:
    """A stage that iterates in `rounds`, and tries its ranking after each."""

    begin: Callable[[ScaledProblem, HostArray], Steps]  # given the most groups, (B,)
    rounds: Sequence[int]
    verdict: int = UNSURE  # it goes on while the verdict is at least this
    spare: float = 0.3  # the share of the free measurements that it fills with further rows

    def __call__(self, search: Search, problem: ScaledProblem, state: State | None = None) -> State:
        counts = np.broadcast_to(search.criterion.limits(problem).max_count, problem.batch)
        steps = self.begin(problem, counts)
        first, *later = self.rounds
        rounds = [int(min(first, search.budget)), *later]
        return self._run(search, steps, rounds, steps.first, problem, state)

    def _run(
        self,
        search: Search,
        steps: Steps,
        rounds: Sequence[int],
        iterate: Arrays,
        problem: ScaledProblem,
        best: State | None,
    ) -> State:
        """The first of the `rounds`, from `iterate`; then the others, where still due."""
        backend = problem.backend
        length, *later = rounds
        for _ in range(length):
            iterate, residual = steps.step(problem, iterate)
            search.count_step(problem, residual)
        ranking = steps.ranking(iterate)
        if best is None:
            groups = top_groups(search, problem, ranking.scores, self.spare)
            return try_rows(search, problem, groups)

        state = best
        is_futile = _finds_only_noise(search, problem, best, ranking)
        is_exchanged = ~is_futile | (search.effort == "thorough")
        for wanted, stage in ((is_futile, _refitted), (is_exchanged, self._tried)):
            if wanted.any():
                places = backend.asarray(np.flatnonzero(wanted))
                scores = backend.take(ranking.scores, places)
                state = only_where(wanted, partial(stage, search, scores), problem, state)

        is_long = len(self.rounds) - len(later) >= _ROUNDS_UNLESS_CROWDED
        goes_on = state.verdict >= (CROWDED if is_long else self.verdict)
        if not later or not goes_on.any():
            return state
        if ranking.steady is not None:
            goes_on &= ~backend.to_host(ranking.steady)
        goes_on = search.affordable(problem, goes_on, later[0])
        if goes_on.any() and not goes_on.all():
            places = backend.asarray(np.flatnonzero(goes_on))
            iterate = [backend.take(array, places) for array in iterate]
        later_rounds = partial(self._run, search, steps, later, iterate)
        return only_where(goes_on, later_rounds, problem, state)

    def _tried(self, search: Search, scores: Array, problem: ScaledProblem, best: State) -> State:
        """The better of `best` and what the exchange makes of the highest `scores`."""
        groups = top_groups(search, problem, scores, self.spare)
        return better_of(search, problem, best, try_rows(search, problem, groups))


def _finds_only_noise(
    search: Search, problem: ScaledProblem, best: State, ranking: Ranking
) -> HostArray:
    """(B,): whether it has settled at as much noise as the `best` fit leaves, so hides no rows."""
    if ranking.noise is None or problem.sparsity is not None:
        return np.zeros(problem.batch, bool)
    backend = problem.backend
    fit = best.fit
    free = backend.xp.mean(search.criterion.free_samples(problem, fit.counts), axis=1)
    is_all_noise = ranking.noise * free > _AS_MUCH_NOISE * fit.misfit
    return backend.to_host(ranking.steady & is_all_noise)


def _refitted(search: Search, scores: Array, problem: ScaledProblem, best: State) -> State:
    """With no exchange: weak rows that each fail the test may be worth their price together."""
    fit = fitted(problem, top_groups(search, problem, scores), best.fit.gain)
    return better_of(search, problem, best, best._replace(fit=fit))


def top_groups(search: Search, problem: ScaledProblem, scores: Array, spare: float = 0.0) -> Array:
    """(B, W): the included groups and the best of `scores` (B, groups), with some to `spare`."""
    backend = problem.backend
    xp = backend.xp
    fixed = len(problem.options.include)
    limits = search.criterion.limits(problem)
    counts = limits.max_count
    if problem.sparsity is None or search.effort == "greedy":  # which could never drop the others
        believed = xp.sum(xp.astype(scores > 0, xp.int32), axis=-1)
        counts = np.clip(backend.to_host(believed), fixed, counts)
    further = spare * (limits.max_testable - counts)
    further = np.clip(further, 0, counts).astype(np.int64)  # at most as many again
    counts = np.minimum(counts + further, problem.groups) - fixed
    if fixed:
        is_included = np.isin(np.arange(problem.groups), problem.options.include)
        scores = xp.where(backend.asarray(is_included), -xp.inf, scores)
    ranked = backend.top_indices(scores, max(int(counts.max()), 1))
    places = xp.arange(ranked.shape[1], device=backend.device)
    is_taken = places < backend.asarray(counts[:, None])
    return with_included(problem, xp.where(is_taken, ranked, -1))


def try_rows(search: Search, problem: ScaledProblem, groups: Array) -> State:
    """Fit (B, W) `groups` and improve on them: by pursuit if they may be many, else by exchange."""
    backend = problem.backend
    xp = backend.xp
    if not needs_pursuit(search, problem, groups.shape[1]):
        return _exchanged(search, problem, groups)

    def with_few_rows(part: ScaledProblem, state: State) -> State:
        groups = slots_of(part, state.fit)
        counts = xp.count_nonzero(groups >= 0, axis=1)
        width = max(int(backend.to_host(xp.max(counts))), 1)
        return _exchanged(search, part, packed(backend, groups, width))

    state = pursue(search, problem, groups)
    if search.effort == "greedy":
        return state
    is_few = ~is_matrix_free(problem, backend.to_host(state.fit.counts))
    is_few &= (state.verdict > FINISHED) & ~search.interrupted[problem.positions]
    return only_where(is_few, with_few_rows, problem, state)


def _exchanged(search: Search, problem: ScaledProblem, groups: Array) -> State:
    """Where the exchange is dear, it runs only if the fit on `groups` is not plainly right."""
    backend = problem.backend
    xp = backend.xp
    criterion = search.criterion
    # Single precision could lose the right rows if they were nearly dependent.
    are_few = 2 * groups.shape[1] * problem.options.group_size <= problem.sensing.shape[0]
    if are_few and search.route.is_incoherent and search.route.exchange_is_quick:
        state = exchange(search, problem, Pass(groups[:, None, :]))
        return settled(search, problem, state)
    fit = fitted(problem, groups)
    max_count, _, _ = criterion.on_device(problem)
    is_allowed = fit.counts <= max_count
    needs_every_row = fit.misfit + fit.weakest > criterion.target_misfit
    is_exact = (fit.misfit <= criterion.target_misfit) & needs_every_row
    is_settled = is_allowed & is_exact
    # Among incoherent columns one product shows what the exchange could still gain.
    is_telling = search.route.is_incoherent and search.effort != "thorough"
    if is_telling and backend.to_host(xp.any(is_allowed & ~is_exact)):
        fit = fit._replace(gain=xp.max(outsider_gains(problem, fit), axis=-1))
        is_clear = (fit.weakest > CLEAR_GAP * fit.gain) & (fit.misfit > criterion.target_misfit)
        if criterion.finds_count:
            price = criterion.price(problem, fit.counts, fit.misfit)
            is_clear &= (fit.gain < price) & (price < fit.weakest)
        else:
            is_clear &= fit.counts == max_count
        is_settled |= is_allowed & is_clear
    state = judged(search, problem, fit, is_settled)
    return settled(search, problem, state, double=False)
