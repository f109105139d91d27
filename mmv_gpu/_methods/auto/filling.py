"""Filling the empty slots of a non-negative fit, many groups at a time."""

from functools import partial

import numpy as np

from mmv_gpu._core.conjugate_fit import is_matrix_free
from mmv_gpu._core.fit import Fit, ridge_at, rows_in_use
from mmv_gpu._core.nonnegative_fit import Sum
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.rules import packed
from mmv_gpu._linalg.arrays import (
    at_least,
    download,
    per_problem,
    scatter,
    sum_groups,
)
from mmv_gpu._methods.auto.state import (
    Search,
    State,
    cheaper,
    fitted,
    only_where,
    slots_of,
)
from mmv_gpu.backend import Array

_MOST_FILLS = 100
"""Only a guard: the count doubles at each, unless most of the new groups leave again."""
_LEAST_GAIN = 1e-9
"""The share of the misfit that is worth a further filling."""
_LEAST_ADDED = 8
"""Groups that a filling may add even to a smaller fit."""


def with_slots_filled(search: Search, problem: ScaledProblem, state: State) -> State:
    """Where a fit has fewer rows than it may, the active-set method goes on with many at a time.

    It ends with a full count or at the convex optimum, and needs no N×N matrix.
    """
    backend = problem.backend
    criterion = search.criterion
    if criterion.finds_count:
        return state
    max_count = criterion.limits(problem).max_count
    is_open = ~search.interrupted[problem.positions]
    before = np.inf
    for _ in range(_MOST_FILLS):
        taken_slots = backend.xp.count_nonzero(slots_of(problem, state.fit) >= 0, axis=1)
        misfit, counts = download(backend, state.fit.misfit, taken_slots)
        is_open &= (counts < max_count) & (misfit > criterion.target_misfit)
        is_open &= ~is_matrix_free(problem, counts)
        is_open &= misfit < (1 - _LEAST_GAIN) * before
        if not is_open.any():
            break
        before = misfit
        state = only_where(is_open, partial(_filled, search), problem, state)
    return state


def _filled(search: Search, problem: ScaledProblem, state: State) -> State:
    """With the groups that most call for positive entries, at most doubling the count."""
    backend = problem.backend
    xp = backend.xp
    search.monitor.pulse()
    own = slots_of(problem, state.fit)
    counts = backend.to_host(xp.count_nonzero(own >= 0, axis=1))
    empty_slots = search.criterion.limits(problem).max_count - counts
    additions = np.minimum(empty_slots, np.maximum(counts, _LEAST_ADDED))
    excess = at_least(backend, _excess(problem, state.fit), 0.0)
    scores = sum_groups(backend, backend.sum_squares(excess, -2), problem.options.group_size)
    is_held = scatter(backend, own >= 0, own, own >= 0, problem.groups)
    scores = xp.where(is_held, 0.0, scores)
    best = backend.top_indices(scores, int(additions.max()))
    is_taken = backend.asarray(np.arange(best.shape[1]) < additions[:, None])
    best = xp.where(is_taken & (backend.take_along(scores, best) > 0), best, -1)
    groups = packed(backend, xp.concat([own, best], axis=1), int((counts + additions).max()))
    filled = fitted(problem, groups, state.fit.gain)
    fit, _ = cheaper(search, problem, state.fit, filled)
    return state._replace(fit=fit)


def _excess(problem: ScaledProblem, fit: Fit) -> Array:
    """(B, C, J, N): of the columns' correlations with the residual, over the sum's multiplier.

    Under Σ wᵢxᵢ = t, the optimum has the descent dᵢ = λwᵢ wherever xᵢ > 0. Multiplying by xᵢ and
    summing gives λ = Σ xᵢdᵢ/t. A further column helps where its correlation exceeds λwᵢ.
    """
    backend = problem.backend
    correlations = problem.unit.adjoint(fit.residual)
    prescribed = Sum.of(problem)
    if prescribed is None:
        return correlations
    rows, _ = rows_in_use(backend, slots_of(problem, fit), problem.options.group_size)
    descent = backend.take_along(correlations, rows[:, None, None, :])
    descent = descent - ridge_at(backend, problem.ridge, rows) * fit.answer
    multiplier = backend.xp.sum(fit.answer * descent, axis=-1, keepdims=True)
    return correlations - multiplier / per_problem(prescribed.totals) * prescribed.weights
