"""Iterated local search: several exchanges, each from half of the best fit and one other row."""

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._methods.auto.doubt import FEW_GROUPS
from mmv_gpu._methods.auto.exchange import exchange_bytes, select_rows, with_first
from mmv_gpu._methods.auto.restart import try_rows
from mmv_gpu._methods.auto.state import Search, State, in_memory

_STARTS = 6
"""Enough to leave most local minima."""


def multistart(search: Search, problem: Problem, state: State) -> State:
    """In a tiny problem every group begins a start, so that the best pair is sure to be found."""
    (m, n), (_, channels, signals, _) = problem.sensing.shape, problem.y.shape
    is_ample = search.effort == "thorough" or problem.groups <= FEW_GROUPS
    starts = min(FEW_GROUPS if is_ample else _STARTS, problem.groups)
    copy_bytes = 48 * channels * n * (signals + (not problem.sensing.shared) * m)

    def run(search: Search, part: Problem, state: State) -> State:
        return try_rows(search, part, state, _best_of(search, part, state, starts))

    each = starts * (exchange_bytes(search, problem) + copy_bytes)
    return in_memory(each, run, search, problem, state).counted(search, problem)


def _best_of(search: Search, problem: Problem, state: State, starts: int) -> np.ndarray:
    batch, fixed = problem.batch, len(problem.include)
    owner, start = np.divmod(np.arange(batch * starts), starts)
    copies, best = problem.take(owner), state.groups[owner]
    # Drawn for each group, so that neither the order of the slots nor the batch matters.
    draws = np.random.default_rng(0).random((starts, problem.groups))[start[:, None], best]
    stays = (draws < 0.5) & (state.counts[owner, None] > fixed + 2)
    kept = np.where(stays | (np.arange(best.shape[1]) < fixed), best, -1)
    groups = with_first(kept, np.c_[start * problem.groups // starts, np.full_like(best, -1)])
    blank = State.empty(copies._replace(include=()), np.zeros(copies.batch, int))
    # Half of them look far ahead, for rows that show only once many are in.
    usual = search.criterion.usual_count(copies.positions)
    lookahead = np.where((start % 2 == 0) & (usual > 2), 2 + 2 * usual * start // starts, 0)
    found, _ = select_rows(search, copies, blank._replace(groups=groups, answer=None), lookahead)
    counts = np.count_nonzero(found.groups >= 0, axis=1)
    costs = search.criterion.cost(copies.positions, counts, found.misfit).reshape(batch, starts)
    return np.asarray(found.groups[np.arange(batch) * starts + costs.argmin(axis=1)])
