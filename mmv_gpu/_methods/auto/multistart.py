"""Iterated local search: several exchanges, each from a changed copy of the best fit."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import HostArray, abs2
from mmv_gpu._methods.auto.doubt import FEW_GROUPS
from mmv_gpu._methods.auto.exchange import exchange_bytes, select_rows, with_first
from mmv_gpu._methods.auto.restart import improve, try_rows
from mmv_gpu._methods.auto.state import Search, State, in_memory, only_where

_STARTS = 6
"""Enough to leave most local minima."""
_TINY_MEASUREMENTS, _TINY_GROUPS = 16, 128
_MOST_SHIFTED = 8
"""A small array resolves no more sources than this."""

Change = Callable[[Search, Problem, State, HostArray], tuple[Problem, HostArray, HostArray]]
"""Copies of problems and fits, with their numbers (B,) → where to start, and the look-ahead."""


def multistart(search: Search, problem: Problem, state: State, again: int = 0) -> State:
    """The first round of starts, or one of the `further_rounds`, counted from 1."""
    stays = staying_rows(problem.groups, search.effort, again)
    state = _best_of(partial(_halved, stays), len(stays), search, problem, state)
    return state.counted(search, problem)


def further_rounds(m: int, groups: int, is_told: bool, effort: str) -> int:
    """On a tiny Φ so many more rounds find as much as all the later stages, in far less time."""
    is_tiny = m <= _TINY_MEASUREMENTS and groups <= _TINY_GROUPS and effort != "fast"
    return is_tiny * (3 if is_told else 1)


def staying_rows(groups: int, effort: str, again: int = 0) -> HostArray:
    """(starts, groups): which of the best rows each start keeps, whatever their slots or batch.

    Among few groups every one begins a start, so that the best pair is sure to be found.
    """
    is_ample = effort == "thorough" or groups <= FEW_GROUPS or again
    starts = 0 if effort == "fast" else min(FEW_GROUPS if is_ample else _STARTS, groups)
    return np.random.default_rng(again).random((starts, groups)) < 0.5


def shift_rows(search: Search, problem: Problem, state: State) -> State:
    """On a fine grid two rows may have to move together: move one, and let the rest follow."""
    free = state.counts - len(problem.include)
    if free.min() < 2:
        return only_where(free >= 2, partial(shift_rows, search), problem, state)
    starts = 2 * min(int(free.max()), _MOST_SHIFTED)
    # A further row would only make up for the one that is held.
    criterion = search.criterion.with_sparsity(problem.positions, state.counts)
    new = _best_of(_shifted, starts, search._replace(criterion=criterion), problem, state)
    moved = new.misfit < (1 - 1e-6) * state.misfit
    new = only_where(moved & search.criterion.finds_count, partial(improve, search), problem, new)
    moved &= new.misfit > search.criterion.enough
    return only_where(moved, partial(shift_rows, search), problem, new)


def _halved(
    stays: HostArray, search: Search, copies: Problem, best: State, start: HostArray
) -> tuple[Problem, HostArray, HostArray]:
    """Half of the rows and one other. Every other start looks far ahead."""
    groups, fixed, starts = best.groups, len(copies.include), len(stays)
    stays = stays[start[:, None], groups] & (best.counts[:, None] > fixed + 2)
    kept = np.where(stays | (np.arange(groups.shape[1]) < fixed), groups, -1)
    groups = with_first(kept, np.c_[start * copies.groups // starts, np.full_like(groups, -1)])
    usual = search.criterion.usual_count(copies.positions)
    far = (start % 2 == 0) & (usual > 2)
    return copies, groups, np.where(far, 2 + 2 * usual * start // starts, 0)


def _shifted(
    _: Search, copies: Problem, best: State, start: HostArray
) -> tuple[Problem, HostArray, HostArray]:
    """One row gives way to one of its two nearest columns, which is then held like `include`."""
    backend, single, fixed = copies.backend, copies.unit.single, len(copies.include)
    free = np.where(np.isfinite(best.losses), best.groups, -1)
    place = start // 2 % (free >= 0).sum(axis=1)
    row = np.take_along_axis(-np.sort(-free), place[:, None], axis=1)
    nearness = abs2(backend, single.adjoint(single.columns(backend.asarray(row))))
    nearest = backend.to_host(backend.top_indices(nearness[:, 0, 0, :], 3))
    held = np.c_[best.groups[:, :fixed], np.where(start % 2, nearest[:, 2], nearest[:, 1])]
    held[:, -1] = np.where((held[:, :-1] == held[:, -1:]).any(axis=1), row[:, 0], held[:, -1])
    groups = with_first(held, np.where(best.groups == row, -1, best.groups))
    return copies._replace(include=(*copies.include, 0)), groups, 0 * start


def _best_of(change: Change, starts: int, search: Search, problem: Problem, state: State) -> State:
    def run(search: Search, part: Problem, state: State) -> State:
        owner, start = np.divmod(np.arange(part.batch * starts), starts)
        best = state.take(part.backend, owner)
        copies, groups, lookahead = change(search, part.take(owner), best, start)
        blank = State.empty(copies._replace(include=()), best.iterations)
        found, _ = select_rows(
            search, copies, blank._replace(groups=groups, answer=None), lookahead
        )
        costs = search.criterion.cost(copies.positions, (found.groups >= 0).sum(1), found.misfit)
        winners = np.arange(part.batch) * starts + costs.reshape(-1, starts).argmin(axis=1)
        return try_rows(search, part, state, found.groups[winners])

    (m, n), (_, channels, signals, _) = problem.sensing.shape, problem.y.shape
    copy_bytes = 48 * channels * n * (signals + (not problem.sensing.shared) * m)
    each = starts * (exchange_bytes(search, problem) + copy_bytes)
    return in_memory(each, run, search, problem, state)
