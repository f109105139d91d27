"""The best fit at every count, and the count of the rows that stand out along it."""

from functools import partial

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._methods.auto.constrained import constrained_path
from mmv_gpu._methods.auto.doubt import weak_rows
from mmv_gpu._methods.auto.exchange import exchange_bytes, select_rows
from mmv_gpu._methods.auto.search import find_rows, narrowed, search_afresh
from mmv_gpu._methods.auto.state import Search, State, in_memory, only_where

_SLOPE_FACTOR = 3
"""Birgé and Massart's slope heuristic has 2; a search among columns calls for more."""
_PATH_LENGTH = 20
"""About twice the rows that a model with an error of its own can support."""
_MUCH_EXPLAINED = 0.55
"""A path's rows leave less than this misfit if they are among M/2 equal ones."""
_LEAST_IN_SINGLE = 1e-3
"""A smaller misfit, or a smaller ridge among dependent columns, costs a path too many digits."""


def trace(search: Search, problem: Problem, state: State) -> tuple[HostArray, HostArray]:
    """From the fits in `state` to the best of at most each count: groups (B, L + 1, L), misfits."""
    origins = [state]
    if not problem.unit.is_incoherent.all():  # a few rows need not be among the best many
        origins.append(State.empty(problem, state.iterations))
    # No fit checks a path's counts, so single precision must be sure to serve.
    double = 0 < problem.ridge < _LEAST_IN_SINGLE or state.misfit.min() < _LEAST_IN_SINGLE
    paths = [select_rows(search, problem, one, double=double, path=True)[0] for one in origins]
    is_better = paths[-1].misfit < paths[0].misfit
    groups = np.where(is_better[..., None], paths[-1].groups, paths[0].groups)
    misfits = np.where(is_better, paths[-1].misfit, paths[0].misfit)
    # The included groups stand in for the counts below their number.
    groups[:, : len(problem.include)] = groups[:, len(problem.include), None]
    best = _running_best(misfits)
    return np.take_along_axis(groups, best[..., None], 1), np.take_along_axis(misfits, best, 1)


def _running_best(misfits: HostArray) -> HostArray:
    """(..., L) → for each entry, the place of the least up to there."""
    is_record = misfits <= np.minimum.accumulate(misfits, axis=-1)
    return np.maximum.accumulate(is_record * np.arange(misfits.shape[-1]), axis=-1)


def whole_path(search: Search, problem: Problem) -> State:
    """One problem with a sparsity → a fit for each count from 1 up to that."""
    search, narrow = narrowed(search, problem)
    state = find_rows(search, narrow, State.empty(narrow, np.zeros(1, np.int64)))
    groups = constrained_path(search, problem, state, *trace(search, narrow, state))[0][0, 1:]
    owners = np.zeros(len(groups), np.int64)
    fits = State.fitted(problem.take(owners), groups, state.iterations[owners])
    best = _running_best(fits.misfit)
    return fits.take(problem.backend, best)._replace(interrupted=state.interrupted[owners])


def dominant_rows(search: Search, problem: Problem) -> State:
    """The fits on the rows that stand out from the model's own error."""
    room = search.criterion.room[problem.positions]
    lengths = np.where(room == problem.groups, room, np.maximum(2 * room // 3, np.minimum(room, 3)))
    lengths = np.minimum(lengths, _PATH_LENGTH + len(problem.include))
    state = State.empty(problem, np.zeros(problem.batch, np.int64))
    search = search._replace(effort="fast" if search.effort == "normal" else search.effort)
    along = search._replace(criterion=search.criterion.with_sparsity(problem.positions, lengths))
    stage = partial(_dominant_rows, search)
    return in_memory(exchange_bytes(along, problem), stage, along, problem, state)


def _dominant_rows(search: Search, along: Search, problem: Problem, state: State) -> State:
    """`along` has the length of the path as its sparsity."""
    lengths, fixed = along.criterion.most[problem.positions], len(problem.include)
    along, narrow = narrowed(along, problem._replace(sparsity=lengths))
    last = find_rows(along, narrow, State.empty(narrow, state.iterations))
    groups, misfits = constrained_path(along, problem, last, *trace(along, narrow, last))
    logs = np.log(np.maximum(misfits, along.criterion.enough))
    samples = search.criterion.samples[problem.positions] / problem.group_size
    counts = _count_by_slope(logs, fixed, lengths, samples)
    state = State.fitted(problem, groups[np.arange(problem.batch), counts], last.iterations)
    # The late rows of the path may be signal too, but then they explain much.
    is_short = ((counts == fixed) | (2 * counts > lengths)) & (last.misfit < _MUCH_EXPLAINED)
    is_short &= (state.misfit > search.criterion.enough) & ~last.interrupted
    state = state._replace(interrupted=last.interrupted)
    return only_where(is_short, partial(_clear_rows, search), problem, state)


def _count_by_slope(
    logs: HostArray, first: int, lengths: HostArray, samples: HostArray
) -> HostArray:
    """(B,) counts, from the (B, L + 1) log misfits of paths from `first` rows to `lengths`.

    A row must gain more than the path's average one, and `_SLOPE_FACTOR` times what the late ones
    would in its place: a row takes a larger share as fewer of the `samples` (B,) remain.
    """
    each, counts, half = np.arange(len(logs)), np.arange(logs.shape[1]), (first + lengths) // 2
    spent = -np.log(np.maximum(1 - counts / (samples[:, None] + 1), 1e-3))
    late = logs[each, half] - logs[each, lengths]
    late /= np.maximum(spent[each, lengths] - spent[each, half], 1e-30)
    average = (logs[:, first] - logs[each, lengths]) / np.maximum(lengths - first, 1)
    prices = _SLOPE_FACTOR * late[:, None] * np.diff(spent, prepend=0)
    costs = logs + np.cumsum(np.maximum(prices, average[:, None]) + 1e-9, axis=1)
    return np.asarray(np.where(counts <= lengths[:, None], costs, np.inf).argmin(axis=1))


def _clear_rows(search: Search, problem: Problem, state: State) -> State:
    """The ordinary count instead, where its rows are more and stand clear of the rest."""
    found = search_afresh(search, problem, state.iterations)
    is_clear = (found.counts > state.counts) & (found.misfit < _MUCH_EXPLAINED**2)
    is_clear &= 8 * weak_rows(search, problem, found) < found.counts
    state = state._replace(iterations=found.iterations)
    return only_where(is_clear, lambda *_: found.select(problem.backend, is_clear), problem, state)
