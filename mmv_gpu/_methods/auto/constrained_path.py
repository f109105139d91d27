"""The best non-negative fit at every count."""

from functools import partial

import numpy as np

from mmv_gpu._core.constrained_table import ConstrainedTable
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._methods.auto.constrained import (
    PAIRS,
    SWAPS,
    moves_for,
    no_rows,
    sample_of,
    within_constraints,
)
from mmv_gpu._methods.auto.convex import convex_or_else
from mmv_gpu._methods.auto.state import Search, State, fitted, slots_of
from mmv_gpu._methods.auto.stop_rule import FINISHED, SUSPECT

_ROUNDING = 1e-4
"""Of a path's misfits, which may come from single precision."""


class _Path:
    """For each problem and each count from 0 to L, the best groups so far and their misfit."""

    def __init__(self, problem: ScaledProblem, length: int, width: int) -> None:
        self._problem = problem
        self.groups = np.full((problem.batch, length, width), -1)
        self.misfits = np.full((problem.batch, length), np.inf)

    def offer(self, count: int, groups: HostArray) -> HostArray:
        """Keep the (B, ·) `groups` from `count` on where they fit better. Gives their misfits."""
        backend = self._problem.backend
        table = ConstrainedTable(self._problem, backend.asarray(groups))
        misfit = backend.to_host(table.misfit)
        held = backend.to_host(table.groups)
        is_better = misfit[:, None] < self.misfits
        is_better[:, :count] = False
        problems, counts = np.nonzero(is_better)
        self.groups[problems, counts] = -1
        self.groups[problems, counts, : held.shape[1]] = held[problems]
        self.misfits[problems, counts] = misfit[problems]
        return misfit


def constrained_path(
    search: Search, problem: ScaledProblem, groups: HostArray, misfits: HostArray
) -> tuple[HostArray, HostArray]:
    """An unconstrained path's groups (B, L + 1, L) and misfits, made those of constrained fits."""
    if not problem.options.nonnegative:
        return groups, misfits
    path = _Path(problem, *groups.shape[1:])
    refitted = [path.offer(count, groups[:, count]) for count in range(groups.shape[1])]
    is_unconstrained = (np.column_stack(refitted) <= misfits * (1 + _ROUNDING)).all()
    if problem.options.sum_to_one or not is_unconstrained:
        if problem.options.path and search.effort != "fast":
            _solve_each_count(search, problem, groups, path)
        else:
            _follow_path(search, problem, path)
    if problem.options.sum_to_one and not problem.options.include:  # one row stands in for none
        path.misfits[:, 0] = np.maximum(path.misfits[:, 1], 1)
    return path.groups, path.misfits


def constrained_forward_path(
    search: Search, problem: ScaledProblem, groups: HostArray
) -> HostArray:
    """One problem's greedy (L, ·) `groups`, or those of constrained selection where they win."""
    if not problem.options.nonnegative:
        return groups
    fixed = len(problem.options.include)
    length = len(groups)
    path = _Path(problem, length + 1, max(length, fixed))
    origin = no_rows(problem)
    table = ConstrainedTable(problem, origin)
    for count in range(1, length + 1):
        at_count = _with_count(search, problem, max(count, fixed))
        moves, thresholds = moves_for(at_count, problem, origin, looks_ahead=False)
        moves.to_a_minimum(table, thresholds)
        path.offer(count, groups[None, count - 1])
        path.offer(count, problem.backend.to_host(table.groups))
    return path.groups[0, 1:]


def _with_count(search: Search, problem: ScaledProblem, count: int) -> Search:
    return search._replace(criterion=search.criterion.with_sparsity(problem, np.full(1, count)))


def _follow_path(search: Search, problem: ScaledProblem, path: _Path) -> None:
    """Up from no rows and down again."""
    sample = sample_of(problem)
    origin = no_rows(problem)
    reach = SWAPS if search.route.is_incoherent or problem.options.path else PAIRS
    table = ConstrainedTable(sample, origin, reach.most_swapped, reach.most_paired)
    moves, thresholds = moves_for(search, sample, origin, looks_ahead=False)
    groups, misfits = moves.follow_path(table, thresholds)
    for count in np.flatnonzero(np.isfinite(misfits).any(axis=0)).tolist():
        path.offer(count, groups[:, count])


def _solve_each_count(
    search: Search, problem: ScaledProblem, groups: HostArray, path: _Path
) -> None:
    """For one problem, as `solve` goes on from the unconstrained `groups` of each count."""
    backend = problem.backend

    def from_rows(search: Search, rows: HostArray, problem: ScaledProblem) -> State:
        state = State(fitted(problem, backend.asarray(rows)), np.full(1, SUSPECT))
        return within_constraints(search, problem, state)

    for count in range(len(problem.options.include) + 1, groups.shape[1]):
        at_count = _with_count(search, problem, count)
        from_the_path = partial(from_rows, at_count, groups[:, count, :count])
        state = convex_or_else(at_count, problem, from_the_path)
        path.offer(count, backend.to_host(slots_of(problem, state.fit)))
        if state.verdict[0] == FINISHED:
            return
        if count > 1 and path.misfits[0, count] == path.misfits[0, count - 1]:
            # The count before has found a better minimum, to which a row can be added.
            state = from_rows(at_count, path.groups[:, count, :count], problem)
            path.offer(count, backend.to_host(slots_of(problem, state.fit)))
