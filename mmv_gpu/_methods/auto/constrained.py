"""The exchange's moves, priced by the non-negative fit itself.

The other stages price their moves without the constraints, and see at most the signs. That is
enough unless the constraints bind, as they do when the columns are a library of similar spectra.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.conjugate_fit import is_matrix_free
from mmv_gpu._core.constrained_table import ConstrainedTable, table_bytes
from mmv_gpu._core.fit import fit_rows, rounding_ridge
from mmv_gpu._core.moves import Moves
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.rules import Start, Thresholds
from mmv_gpu._linalg.arrays import HostArray, download, energy, padded
from mmv_gpu._methods.auto.convex import affords_all_columns, rows_of_the_mean
from mmv_gpu._methods.auto.exchange import CLEAR_GAP, DOUBLE, rules_for
from mmv_gpu._methods.auto.filling import with_slots_filled
from mmv_gpu._methods.auto.pilot import while_it_wins
from mmv_gpu._methods.auto.route import (
    FEW_GROUPS,
    MOST_MOVED,
    MOST_PAIRED,
    MOST_SWAPPED,
    SAMPLED_SIGNALS,
    Stage,
)
from mmv_gpu._methods.auto.state import (
    Search,
    State,
    cheaper,
    fitted,
    in_memory,
    judged,
    only_where,
    slots_of,
    with_included,
)
from mmv_gpu._methods.auto.stop_rule import CLEAR, EMPTY
from mmv_gpu.backend import Array, Backend

_MANY_SIGNALS = 16
"""Among so many, signs may decide between rows that only fit noise."""
_GOLDEN_RATIO = 0.6180339887
"""Its multiples spread evenly over any period, such as that of an image's stripes."""
_LEAST_GAIN = 1e-7
"""The share of the misfit that is worth a swap."""
_WINNING_SHARE = 0.998
"""The optional stages look for a closer fit, and not for rows that were missed."""


class Reach(NamedTuple):
    """How far the moves look for a better fit."""

    looks_ahead: bool = True  # whether rows are added beyond the count, and then dropped
    most_swapped: int = MOST_SWAPPED
    most_paired: int = 0
    samples: bool = True  # whether a sample of many signals steers them
    holds_count: bool = True  # whether a count that was found stays while a sample steers


FORWARD = Reach(looks_ahead=False, most_swapped=0, samples=False)
ROUGH_COUNT = Reach(looks_ahead=False, most_swapped=0, holds_count=False)
COUNT = Reach(most_swapped=0, samples=False)
SWAPS = Reach(looks_ahead=False)
PAIRS = Reach(looks_ahead=False, most_paired=MOST_PAIRED)


def within_constraints(search: Search, problem: ScaledProblem, state: State) -> State:
    """The constrained fits in `state`, improved where the constraints bind."""
    if not problem.options.nonnegative:
        return state
    binds = _binds(search, problem, state)
    if search.effort == "greedy":
        return only_where(binds, partial(_moved, search, _no_rows, FORWARD), problem, state)
    state = only_where(binds, partial(improved, search), problem, state)
    return with_slots_filled(search, problem, state)


def improved(search: Search, problem: ScaledProblem, state: State) -> State:
    """The best of the local minima near `state`, and near some other starts."""
    is_sampled = sample_of(problem) is not problem
    if is_sampled and search.criterion.finds_count:
        # Most drops are plain from a sample, and only the last few need all the signals.
        for reach in (ROUGH_COUNT, COUNT):
            state = _moved(search, _own_rows, reach, problem, state)
    is_coherent = not search.route.is_incoherent
    has_convex_start = is_coherent and affords_all_columns(search, problem)
    # One start is searched in every problem. Only its own rows can lower a count that was found.
    if has_convex_start and not search.criterion.finds_count:
        state = _optional("non-negative moves", _own_rows, Reach(), search, problem, state)
    else:
        state = _moved(search, _own_rows, Reach(), problem, state)
    if has_convex_start:
        state = _moved(search, _convex_rows, SWAPS, problem, state)
    if not search.criterion.finds_count:
        state = _optional("non-negative start", _no_rows, Reach(), search, problem, state)
    if is_coherent and search.effort != "fast":
        state = _optional("non-negative pairs", _own_rows, PAIRS, search, problem, state)
    if is_sampled:
        state = _moved(search, _own_rows, Reach(samples=False), problem, state)
    return judged(search, problem, state.fit)


def _optional(
    name: str, origin: "Origin", reach: Reach, search: Search, problem: ScaledProblem, state: State
) -> State:
    """`_moved` as a stage, which goes on through the inexact fits only while it wins."""
    # The verdicts may be those of fits without the constraints, so none rules a try out.
    work = _work(search, problem)
    stage = Stage(name, EMPTY, work, winning_share=_WINNING_SHARE, worth_from=EMPTY)
    is_open = problem.backend.to_host(state.fit.misfit) > search.criterion.target_misfit
    run = partial(_moved, search, origin, reach)
    return while_it_wins(search, stage, run, is_open, problem, state)


def _binds(search: Search, problem: ScaledProblem, state: State) -> HostArray:
    """(B,): whether the constraints may call for other rows than these."""
    backend = problem.backend
    criterion = search.criterion
    options = problem.options
    fit = state.fit
    misfit, counts, weakest, gain = download(backend, fit.misfit, fit.counts, fit.weakest, fit.gain)
    max_count = criterion.limits(problem).max_count
    is_open = (misfit > criterion.target_misfit) & ~search.interrupted[problem.positions]
    is_open &= (max_count > len(options.include)) & (counts * options.group_size <= MOST_MOVED)
    is_open &= ~is_matrix_free(problem, counts)
    if options.sum_to_one or search.effort == "thorough" or not is_open.any():
        return np.asarray(is_open | (options.sum_to_one & (counts == 0)))
    unconstrained = fit_rows(problem.with_options(nonnegative=False), fit.groups).misfit
    free = backend.xp.mean(criterion.free_samples(problem, fit.counts), axis=1)
    price = criterion.price(problem, fit.counts, fit.misfit)
    excess, free, price = download(backend, fit.misfit - unconstrained, free, price)
    # Noise alone would cost half of this, even if every true entry were zero.
    binds = excess * free > counts * options.group_size * misfit
    if problem.sparsity is not None:  # the fit has had no use for a row, and another is wanted
        binds |= (counts < max_count) & (gain > price)
    # Less than that may decide between similar columns, or between rows that only fit noise.
    is_close = not search.route.is_incoherent or problem.groups <= FEW_GROUPS
    is_close = is_close | ((weakest < price) & (problem.y.shape[2] >= _MANY_SIGNALS))
    is_unclear = (state.verdict > CLEAR) | (weakest < CLEAR_GAP * np.maximum(excess, gain))
    if not criterion.finds_count:  # the signs have cost a row, and `gain` is of the fit that had it
        is_unclear |= counts < max_count
    return np.asarray(is_open & (binds | (is_close & is_unclear)))


def _most_moved(search: Search, problem: ScaledProblem) -> HostArray:
    """(B or 1,): the groups that the moves may end with."""
    options = problem.options
    limit = max(MOST_MOVED // options.group_size, len(options.include), 1)
    return np.minimum(search.criterion.limits(problem).max_count, limit)


def _work(search: Search, problem: ScaledProblem) -> float:
    """For one problem: a move for each of R rows, priced by R² entries for each column."""
    _, channels, signals, _ = problem.y.shape
    rows = int(_most_moved(search, problem).max()) * problem.options.group_size
    return float(channels * signals * rows**3 * problem.sensing.shape[1])


# The starts: (B, W) groups that begin with the included ones

Origin = Callable[[Search, ScaledProblem, State], Array]


def _own_rows(_search: Search, problem: ScaledProblem, state: State) -> Array:
    return slots_of(problem, state.fit)


def _no_rows(_search: Search, problem: ScaledProblem, _state: State) -> Array:
    return no_rows(problem)


def no_rows(problem: ScaledProblem) -> Array:
    backend = problem.backend
    return with_included(problem, backend.xp.full((problem.batch, 1), -1, device=backend.device))


def _convex_rows(search: Search, problem: ScaledProblem, _state: State) -> Array:
    return rows_of_the_mean(search, problem)


# The moves


def _moved(
    search: Search, origin: Origin, reach: Reach, problem: ScaledProblem, state: State
) -> State:
    """The better of `state` and the local minimum that the moves reach from an `origin`."""

    def in_one_part(search: Search, part: ScaledProblem, state: State) -> State:
        groups = origin(search, part, state)
        sample = sample_of(part) if reach.samples else part
        steering = search
        if sample is not part and search.criterion.finds_count and reach.holds_count:
            counts = part.backend.xp.count_nonzero(slots_of(part, state.fit) >= 0, axis=1)
            criterion = search.criterion.with_sparsity(part, part.backend.to_host(counts))
            steering = search._replace(criterion=criterion)
        table = ConstrainedTable(sample, groups, reach.most_swapped, reach.most_paired)
        # Looking ahead may also lead to a worse minimum, so the nearest is kept first.
        known = slots_of(part, state.fit)
        for looks_ahead in (False, True) if reach.looks_ahead else (False,):
            moves, thresholds = moves_for(steering, sample, groups, looks_ahead)
            moves.to_a_minimum(table, thresholds)
            is_new = _differ(part.backend, table.groups, known)
            known = table.groups
            state = _or_these(search, part, state, known, is_new)
        return state

    each = table_bytes(problem, int(_most_moved(search, problem).max()), reach.most_paired)
    return in_memory(each, in_one_part, search, problem, state)


def _differ(backend: Backend, groups: Array, others: Array) -> HostArray:
    """(B,): whether two (B, ·) sets of groups do."""
    width = max(groups.shape[1], others.shape[1])
    first = backend.to_host(padded(backend, groups, width, fill=-1))
    second = backend.to_host(padded(backend, others, width, fill=-1))
    return np.asarray((np.sort(first) != np.sort(second)).any(axis=1))


def _or_these(
    search: Search, problem: ScaledProblem, state: State, groups: Array, where: HostArray
) -> State:
    """The better of `state` and the fits on the (B, W) `groups`, in the problems `where` (B,)."""
    backend = problem.backend

    def better(part: ScaledProblem, state: State) -> State:
        old = state.fit
        places = backend.asarray(np.flatnonzero(where))
        new = fitted(part, backend.take(groups, places), old.gain)
        if part.options.sum_to_one:  # which no fit without rows can meet
            old = old._replace(misfit=backend.xp.where(old.counts == 0, backend.xp.inf, old.misfit))
        return state._replace(fit=cheaper(search, part, old, new)[0])

    return only_where(where, better, problem, state)


def moves_for(
    search: Search, problem: ScaledProblem, groups: Array, looks_ahead: bool
) -> tuple[Moves, Thresholds]:
    """The exchange's own rules, for a `ConstrainedTable` on (B, W) `groups`."""
    backend = problem.backend
    total = energy(backend, problem.y) + problem.outside
    start = Start(groups[:, None, :], None, problem.y, total, None)
    precision = DOUBLE._replace(resolution=rounding_ridge(problem), least_gain=_LEAST_GAIN)
    lookahead = None if looks_ahead else np.zeros((1, 1), np.int64)
    rules = rules_for(search, problem, start, precision, lookahead)
    rules = rules._replace(max_count=_most_moved(search, problem))
    return Moves(backend, rules, search.monitor.pulse), rules.on_device(backend, start)


def sample_of(problem: ScaledProblem) -> ScaledProblem:
    """Some of the signals, if they are many."""
    signals = problem.y.shape[2]
    if signals <= 2 * SAMPLED_SIGNALS:
        return problem
    fractions = np.arange(SAMPLED_SIGNALS) * _GOLDEN_RATIO % 1
    places = np.unique((fractions * signals).astype(np.int64))
    y = problem.backend.take(problem.y, problem.backend.asarray(places), axis=2)
    return problem._replace(y=y, outside=problem.outside * len(places) / signals)
