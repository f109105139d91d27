"""The best fit at every count, and the count of the rows that stand out along it."""

from functools import partial

import numpy as np

from mmv_gpu._core.fit import Fit
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.rules import packed
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._methods.auto.constrained import within_constraints
from mmv_gpu._methods.auto.constrained_path import constrained_forward_path, constrained_path
from mmv_gpu._methods.auto.exchange import Pass, exchange_bytes, select_rows
from mmv_gpu._methods.auto.narrowing import narrowed
from mmv_gpu._methods.auto.pilot import while_it_wins
from mmv_gpu._methods.auto.route import ANY_SAVING, Stage
from mmv_gpu._methods.auto.search import find_rows, search_afresh
from mmv_gpu._methods.auto.state import (
    Search,
    State,
    blank,
    cheaper,
    fitted,
    in_memory,
    judged,
    only_where,
    slots_of,
    taken,
)
from mmv_gpu._methods.auto.stop_rule import CLEAR, FINISHED
from mmv_gpu._methods.auto.weak_rows import weak_rows
from mmv_gpu._methods.auto.working_set import WorkingSet

_SLOPE_FACTOR = 3
"""Birgé and Massart's slope heuristic has 2; a search among columns calls for more."""
_PATH_LENGTH = 20
"""About twice the rows that a model with an error of its own can support."""
_MUCH_EXPLAINED = 0.55
"""A path's rows leave less than this misfit if they are among M/2 equal ones."""
_LEAST_IN_SINGLE = 1e-3
"""A smaller misfit, or a smaller ridge among dependent columns, costs a path too many digits."""
_ROWS_FOR_A_WEAK_ONE = 8
"""A count stands clear of the rest if fewer than one in so many of its rows is weak."""
_LEAST_PRICE = 1e-9
"""Of a row, in log misfit, so that the shortest of equal fits is taken."""


def trace(search: Search, problem: ScaledProblem, fit: Fit) -> tuple[HostArray, HostArray]:
    """From `fit` to the best of at most each count: groups (B, L + 1, L) and misfits (B, L + 1)."""
    backend = problem.backend
    is_coherent = not search.route.is_incoherent
    # No fit checks a path's counts, so single precision must be sure to serve.
    double = is_coherent or bool(backend.to_host(fit.misfit).min() < _LEAST_IN_SINGLE)
    if problem.ridge is not None:
        double |= bool(backend.to_host(problem.ridge).min() < _LEAST_IN_SINGLE)
    groups, misfits = _walk(search, problem, fit, double)
    if is_coherent:  # a few rows need not be among the best many
        forward_groups, forward_misfits = _walk(search, problem, blank(problem), double)
        is_better = forward_misfits < misfits
        groups = np.where(is_better[..., None], forward_groups, groups)
        misfits = np.where(is_better, forward_misfits, misfits)
    # The included groups stand in for the counts below their number.
    fixed = len(problem.options.include)
    groups[:, :fixed] = groups[:, fixed, None]
    best = _running_best(misfits)
    return np.take_along_axis(groups, best[..., None], 1), np.take_along_axis(misfits, best, 1)


def _walk(
    search: Search, problem: ScaledProblem, origin: Fit, double: bool
) -> tuple[HostArray, HostArray]:
    """The groups and the misfit at each count, in one pass from the `origin`."""
    backend = problem.backend
    working = None if search.route.opens_on_all else WorkingSet.around(search, problem, origin)
    found, _ = select_rows(search, problem, Pass(origin, double=double, path=True), working)
    groups = backend.to_host(found.groups).copy()
    return groups, backend.to_host(found.misfit).astype(np.float64)


def _running_best(misfits: HostArray) -> HostArray:
    """(..., L) → for each entry, the place of the least up to there."""
    is_record = misfits <= np.minimum.accumulate(misfits, axis=-1)
    places = np.where(is_record, np.arange(misfits.shape[-1]), 0)
    return np.maximum.accumulate(places, axis=-1)


def whole_path(search: Search, problem: ScaledProblem) -> Fit:
    """One problem with a sparsity → a fit for each count from 1 up to that."""
    backend = problem.backend
    search, narrow = narrowed(search, problem)
    last = find_rows(search, narrow)
    if search.effort == "greedy":
        groups = constrained_forward_path(search, problem, _first_slots(search, problem, last.fit))
    else:
        groups, misfits = trace(search, narrow, last.fit)
        groups, misfits = _with_searched_counts(search, narrow, groups, misfits)
        groups, _ = constrained_path(search, problem, groups, misfits)
        groups = groups[0, 1:]  # the one problem's, without the count 0
    copies = problem.take(np.zeros(len(groups), np.int64))
    fits = fitted(copies, backend.asarray(groups))
    return taken(backend, fits, _running_best(backend.to_host(fits.misfit)))


def _with_searched_counts(
    search: Search, problem: ScaledProblem, groups: HostArray, misfits: HostArray
) -> tuple[HostArray, HostArray]:
    """One problem's path from `trace`, with the answer of `solve` at each count where that wins.

    A walk through the counts keeps to one local minimum. So the counts are also searched afresh,
    as a batch and from the smallest up, for as long as that finds better fits.
    """
    backend = problem.backend
    counts = np.arange(len(problem.options.include) + 1, groups.shape[1] - 1)
    counts = counts[misfits[0, counts] > search.criterion.target_misfit]
    if search.effort == "fast" or not counts.size:
        return groups, misfits
    each = problem.take(np.zeros_like(counts))
    each = each._replace(sparsity=counts, positions=np.arange(len(counts)), start=None)
    own = search.for_other_problems(each)
    walked = fitted(each, backend.asarray(groups[0, counts]))
    before = backend.to_host(walked.misfit).copy()

    def afresh(part: ScaledProblem, state: State) -> State:
        found = find_rows(own, part)
        return State(cheaper(own, part, state.fit, found.fit)[0], state.verdict)

    stage = Stage("each count afresh", CLEAR, search.route.opening_work, winning_share=ANY_SAVING)
    state = State(walked, np.full(len(counts), CLEAR))
    fit = while_it_wins(own, stage, afresh, np.ones(len(counts), bool), each, state).fit
    after = backend.to_host(fit.misfit)
    found = backend.to_host(packed(backend, slots_of(each, fit), groups.shape[2]))
    wins = after < ANY_SAVING * before
    groups[0, counts[wins]] = found[wins]
    misfits[0, counts[wins]] = np.minimum(misfits[0, counts], after)[wins]
    return groups, misfits


def _first_slots(search: Search, problem: ScaledProblem, fit: Fit) -> HostArray:
    """(L, W): the groups of one problem's `fit`, as forward selection held them at each count."""
    groups = problem.backend.to_host(slots_of(problem, fit))
    length = int(search.criterion.limits(problem).max_count.max())
    counts = np.maximum(np.arange(1, length + 1), len(problem.options.include))
    return np.where(np.arange(groups.shape[1]) < counts[:, None], groups, -1)


def dominant_rows(search: Search, problem: ScaledProblem) -> State:
    """The fits on the rows that stand out from the model's own error."""
    max_testable = np.broadcast_to(search.criterion.limits(problem).max_testable, problem.batch)
    # A path stops a third short of the rank, near which any row takes much of the misfit.
    lengths = np.maximum(2 * max_testable // 3, np.minimum(max_testable, 3))
    lengths = np.where(max_testable == problem.groups, max_testable, lengths)
    lengths = np.minimum(lengths, _PATH_LENGTH + len(problem.options.include))
    effort = "fast" if search.effort == "normal" else search.effort
    search = search.with_effort(problem, effort)
    path_search = search._replace(criterion=search.criterion.with_sparsity(problem, lengths))
    path_search = path_search.with_effort(problem, effort)
    state = State(blank(problem), np.zeros(problem.batch, np.int8))
    stage = partial(_dominant_rows, search)
    return in_memory(exchange_bytes(path_search, problem), stage, path_search, problem, state)


def _dominant_rows(search: Search, path_search: Search, problem: ScaledProblem, _: State) -> State:
    """`path_search` has the length of the path as its sparsity."""
    backend = problem.backend
    fixed = len(problem.options.include)
    lengths = np.broadcast_to(path_search.criterion.limits(problem).max_count, problem.batch)
    path_search, narrow = narrowed(path_search, problem._replace(sparsity=lengths))
    last = find_rows(path_search, narrow)
    groups, misfits = trace(path_search, narrow, last.fit)
    groups, misfits = constrained_path(path_search, problem, groups, misfits)
    log_misfits = np.log(np.maximum(misfits, path_search.criterion.target_misfit))
    samples = search.criterion.limits(problem).samples.max(axis=1) / problem.options.group_size
    counts = _count_by_slope(log_misfits, fixed, lengths, np.broadcast_to(samples, problem.batch))
    width = max(int(counts.max()), fixed, 1)
    groups = groups[np.arange(problem.batch), counts, :width]
    at_count = path_search._replace(criterion=path_search.criterion.with_sparsity(problem, counts))
    state = State(fitted(problem, backend.asarray(groups)), np.full(problem.batch, CLEAR))
    state = judged(search, problem, within_constraints(at_count, problem, state).fit)
    # The late rows of the path may be signal too, but then they explain much.
    is_short = (counts == fixed) | (2 * counts > lengths)
    is_short &= backend.to_host(last.fit.misfit) < _MUCH_EXPLAINED
    is_short &= (state.verdict > FINISHED) & ~search.interrupted[problem.positions]
    return only_where(is_short, partial(_clear_rows, search), problem, state)


def _count_by_slope(
    log_misfits: HostArray, first: int, lengths: HostArray, samples: HostArray
) -> HostArray:
    """(B,) counts, from the (B, L + 1) log misfits of paths from `first` rows to `lengths`.

    A row must gain more than the path's average one, and `_SLOPE_FACTOR` times what the late ones
    would in its place: a row takes a larger share as fewer of the `samples` (B,) remain.
    Of n samples, k columns that are chosen blindly leave 1 − k/n of the misfit. A search among
    columns that fit only error lowers the log misfit by a multiple of that fall, and the path's
    second half gives the multiple.
    """
    each = np.arange(len(log_misfits))
    counts = np.arange(log_misfits.shape[1])
    half = (first + lengths) // 2
    blind_share = np.maximum(1 - counts / (samples[:, None] + 1), 1e-3)
    blind_fall = -np.log(blind_share)
    at_the_end = log_misfits[each, lengths]
    late_fall = log_misfits[each, half] - at_the_end
    late_blind_fall = blind_fall[each, lengths] - blind_fall[each, half]
    slope = late_fall / np.maximum(late_blind_fall, 1e-30)
    average_gain = (log_misfits[:, first] - at_the_end) / np.maximum(lengths - first, 1)
    prices = _SLOPE_FACTOR * slope[:, None] * np.diff(blind_fall, prepend=0)
    prices = np.maximum(prices, average_gain[:, None]) + _LEAST_PRICE
    costs = log_misfits + np.cumsum(prices, axis=1)
    costs = np.where(counts <= lengths[:, None], costs, np.inf)
    return np.asarray(costs.argmin(axis=1))


def _clear_rows(search: Search, problem: ScaledProblem, state: State) -> State:
    """The ordinary count instead, where its rows are more and stand clear of the rest."""
    backend = problem.backend
    found = search_afresh(search, problem)
    fit = found.fit
    weak = weak_rows(search.criterion, problem, fit)
    is_more = backend.to_host((fit.counts > state.fit.counts) & (fit.misfit < _MUCH_EXPLAINED**2))
    has_few_weak = _ROWS_FOR_A_WEAK_ONE * backend.to_host(weak) < backend.to_host(fit.counts)
    is_clear = is_more & has_few_weak
    return only_where(is_clear, lambda *_: found.select(backend, is_clear), problem, state)
