"""The non-negative fit on all the columns. Where it has few enough rows, it is the answer."""

from collections.abc import Callable

import numpy as np

from mmv_gpu._core.fit import Fit, ridge_at, rounding_ridge, rows_in_use
from mmv_gpu._core.nonnegative_fit import Model, nonnegative_fit
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import (
    HostArray,
    energy,
    item_bytes,
    spans,
    sum_groups,
)
from mmv_gpu._linalg.nonnegative import active_set, pivoting_workspace
from mmv_gpu._linalg.operations import is_compiled
from mmv_gpu._methods.auto.count import Criterion
from mmv_gpu._methods.auto.route import (
    COLUMNS_FOR_A_ROW,
    COLUMNS_FOR_A_SIGNAL,
    FEW_COLUMNS,
    MOST_CONVEX_COLUMNS,
)
from mmv_gpu._methods.auto.state import (
    Search,
    State,
    cheaper,
    fitted,
    joined,
    only_where,
    slots_of,
    taken,
    with_included,
)
from mmv_gpu._methods.auto.stop_rule import FINISHED, UNSETTLED
from mmv_gpu._sensing.base import BLOCK_ENTRIES, multiply
from mmv_gpu.backend import Array

_MOST_INFLATION = 1e3
"""Of a column's variance by the others. Beyond it noise decides the unconstrained fit's signs."""
_STRIDE = 8
"""Each sample of the signals takes one in so many of the next."""


def convex_or_else(
    search: Search, problem: ScaledProblem, otherwise: Callable[[ScaledProblem], State]
) -> State:
    """The convex optimum where that is the answer, and what `otherwise` finds elsewhere."""
    options = problem.options
    state = None
    if options.nonnegative and search.effort != "greedy":
        has_choice = search.criterion.limits(problem).max_count.max() > len(options.include)
        if search.criterion.finds_count:
            state = _exact_on_the_simplex(search, problem)
        elif has_choice and affords_all_columns(search, problem):
            state = convex_optimum(search, problem)
    if state is None:
        return otherwise(problem)
    return only_where(state.verdict != FINISHED, lambda part, _: otherwise(part), problem, state)


def _exact_on_the_simplex(search: Search, problem: ScaledProblem) -> State | None:
    """With no count given: an exact fit on a tall Φ, which leaves no noise to judge rows by.

    It is no coincidence that such a fit also meets the sum, so all of its rows are needed.
    """
    if problem.sparsity is not None or not problem.options.sum_to_one:
        return None
    criterion = search.criterion
    is_in_range = lies_in_tall_range(criterion, problem)
    search = search._replace(criterion=criterion.with_sparsity(problem, np.full(1, problem.groups)))
    state = convex_optimum(search, problem) if is_in_range.any() else None
    if state is None:
        return None
    is_exact = is_in_range & (problem.backend.to_host(state.fit.misfit) <= criterion.target_misfit)
    return state._replace(verdict=np.where(is_exact, state.verdict, UNSETTLED))


def lies_in_tall_range(criterion: Criterion, problem: ScaledProblem) -> HostArray:
    """(B or 1,): whether Y lies in the range of independent columns that are fewer than M."""
    n = problem.sensing.shape[1]
    measurements = problem.measurements if problem.samples is None else problem.samples.max(axis=1)
    limits = criterion.limits(problem)
    is_in_range = (limits.ranks == n).all(axis=1) & (limits.samples == n).all(axis=1)
    return np.asarray(is_in_range & (measurements > n) & (limits.noise == 0))


def rows_of_the_mean(search: Search, problem: ScaledProblem) -> Array:
    """(B, W): the groups of the convex optimum for the signals' mean, in which no row cancels."""
    signals = problem.y.shape[2]
    mean = problem._replace(y=problem.backend.xp.sum(problem.y, axis=2, keepdims=True) / signals)
    x, residual = _fit_on_all(mean, _all_columns(mean), _most_free(search, problem))
    return _in_slots(mean, _used_groups(mean, x), x, residual).groups


def affords_all_columns(search: Search, problem: ScaledProblem) -> bool:
    """Whether their Gram matrix costs less than a search."""
    expected_count = search.criterion.limits(problem).expected_count
    m, n = problem.sensing.shape
    sharing = problem.y.shape[2] * (problem.batch if problem.unit.shared else 1)
    rows = int(expected_count.max()) * problem.options.group_size
    repaid = max(FEW_COLUMNS, COLUMNS_FOR_A_SIGNAL * sharing, COLUMNS_FOR_A_ROW * rows)
    return bool(n <= min(repaid, MOST_CONVEX_COLUMNS) and m * n <= BLOCK_ENTRIES)


def convex_optimum(search: Search, problem: ScaledProblem) -> State | None:
    """`FINISHED` where the optimum has few enough groups, and else `UNSETTLED`; None if nowhere."""
    is_found = np.zeros(problem.batch, bool)
    fits = []
    for span in spans(problem.batch, search.monitor.memory // (2 * _bytes_each(search, problem))):
        is_in_span = np.zeros(problem.batch, bool)
        is_in_span[span] = True
        fit, is_few = _where_few(search, problem.select(is_in_span))
        is_found[span] = is_few
        if fit is not None:
            fits.append(fit)
    if not fits:
        return None
    fit = fits[0] if len(fits) == 1 else joined(problem.backend, fits)
    found = problem.select(is_found)
    search.count_step(found, fit.residual)
    is_empty = problem.backend.to_host(fit.counts) == len(problem.options.include)
    search.iterations[found.positions[is_empty]] = 0
    if not is_found.all():
        # The others get a neighbour's fit, to stand in until they have their own.
        last_found = np.maximum(np.cumsum(is_found) - 1, 0)
        fit = taken(problem.backend, fit, last_found)
    return State(fit, np.where(is_found, FINISHED, UNSETTLED))


def _bytes_each(search: Search, problem: ScaledProblem) -> int:
    _, channels, signals, m = problem.y.shape
    n = problem.sensing.shape[1]
    entries = signals * (4 * n + 3 * m)
    if not problem.unit.shared:
        entries += 2 * n * (m + n)
    if not is_compiled(problem.backend, active_set):
        entries += pivoting_workspace(n, signals, _most_free(search, problem))
    return int(channels * entries * item_bytes(problem.backend, problem.y.dtype))


def _where_few(search: Search, problem: ScaledProblem) -> tuple[Fit | None, HostArray]:
    """The optima that have few enough groups, and (B,) where they are.

    All the signals need at least the rows that some do, so small samples of them go first.
    """
    target_misfit = search.criterion.target_misfit
    is_open = np.ones(problem.batch, bool)
    stride = 1
    while problem.y.shape[2] > stride:
        stride *= _STRIDE
    is_shared = problem.unit.shared  # which a stack also seems, once a single problem is left
    model = _all_columns(problem)
    while True:
        search.monitor.pulse()
        sample = problem._replace(y=problem.y[:, :, ::stride, :])
        x, residual = _fit_on_all(sample, model, _most_free(search, problem))
        is_used = _used_groups(problem, x)
        counts = np.count_nonzero(is_used, axis=1) + len(problem.options.include)
        is_few = counts <= search.criterion.limits(problem).max_count
        if stride == 1 and target_misfit > problem.precision**2:
            # A `tol` may be met with fewer rows.
            misfit = energy(problem.backend, residual) + problem.outside
            is_few &= problem.backend.to_host(misfit) > target_misfit
        is_open[is_open] = is_few
        if not is_open.any():
            return None, is_open
        problem = problem.select(is_few)
        if stride == 1:
            break
        stride //= _STRIDE
        if not (is_few.all() or is_shared):
            model = _all_columns(problem)
    if not is_few.all():
        places = problem.backend.asarray(np.flatnonzero(is_few))
        x = problem.backend.take(x, places)
        residual = problem.backend.take(residual, places)
    fit = _in_slots(problem, is_used[is_few], x, residual)
    return _without_idle_rows(search, problem, fit), is_open


def _fit_on_all(problem: ScaledProblem, model: Model, most_free: int) -> tuple[Array, Array]:
    """From the unconstrained fit where that tells the signs, and else from zero."""
    backend = problem.backend
    m, n = problem.sensing.shape
    start = None
    if n <= min(m, most_free):
        whitener = backend.inverse_cholesky(model.gram)
        if backend.to_host(backend.xp.all(backend.sum_squares(whitener, -2) < _MOST_INFLATION)):
            start = multiply(backend, problem.y, model.atoms.mT @ whitener.mT @ whitener)
    return nonnegative_fit(problem, model, start, rounding_ridge(problem), most_free)


def _most_free(search: Search, problem: ScaledProblem) -> int:
    """The rows at which a signal is given up. Some of those on the way leave again."""
    m, n = problem.sensing.shape
    rows = int(search.criterion.limits(problem).max_count.max()) * problem.options.group_size
    independent = n if problem.ridge is not None else m + 2  # the sum's, and one that is entering
    return min(rows + rows // 4 + 8, independent, n)


def _all_columns(problem: ScaledProblem) -> Model:
    backend = problem.backend
    xp = backend.xp
    shape = (problem.unit.scale.shape[0], problem.sensing.shape[1])
    rows = xp.broadcast_to(xp.arange(shape[1], device=backend.device), shape)
    return Model.of(problem, rows, rows[:, None, None, :] >= 0)


def _used_groups(problem: ScaledProblem, x: Array) -> HostArray:
    """(B, groups): those that are more than rounding in `x` (B, C, J, N), and are not included."""
    backend = problem.backend
    is_used = backend.xp.any(x > rounding_ridge(problem) / 4, axis=(1, 2))
    is_used = np.array(backend.to_host(is_used))
    if problem.options.group_size > 1:
        is_used = is_used.reshape(problem.batch, problem.groups, -1).any(axis=2)
    is_used[:, list(problem.options.include)] = False
    return np.asarray(is_used)


def _in_slots(problem: ScaledProblem, is_used: HostArray, x: Array, residual: Array) -> Fit:
    backend = problem.backend
    xp = backend.xp
    counts = np.count_nonzero(is_used, axis=1)
    width = max(int(counts.max()), 0 if problem.options.include else 1)
    others = np.full((problem.batch, width), -1)
    others[np.arange(width) < counts[:, None]] = np.flatnonzero(is_used) % problem.groups
    groups = with_included(problem, backend.asarray(others))
    rows, is_live = rows_in_use(backend, groups, problem.options.group_size)
    answer = xp.where(is_live, backend.take_along(x, rows[:, None, None, :]), 0.0)
    misfit = energy(backend, residual) + problem.outside
    if problem.ridge is not None:
        misfit += energy(backend, xp.sqrt(ridge_at(backend, problem.ridge, rows)) * answer)
    # No search follows, so a group's own energy will do for its loss.
    losses = sum_groups(backend, backend.sum_squares(answer, -2), problem.options.group_size)
    slots = xp.arange(groups.shape[1], device=backend.device)
    may_leave = (groups >= 0) & (slots >= len(problem.options.include))
    losses = xp.where(may_leave, losses, 0.0)
    return Fit(
        groups=groups,
        answer=answer,
        residual=residual,
        losses=losses,
        counts=backend.asarray(counts + len(problem.options.include)),
        misfit=misfit,
        weakest=xp.min(xp.where(may_leave, losses, xp.inf), axis=1),
        total=xp.sum(losses, axis=1),
        spread=xp.ones_like(misfit),
        gain=xp.zeros_like(misfit),
    )


def _without_idle_rows(search: Search, problem: ScaledProblem, fit: Fit) -> Fit:
    """An exact fit may hold rows that only fit the data's own rounding."""
    backend = problem.backend
    target_misfit = search.criterion.target_misfit
    # A row's loss is its energy times its squared distance from the others, at least `rounding`.
    least_loss = fit.weakest * rounding_ridge(problem)
    may_idle = (fit.misfit <= target_misfit) & (least_loss <= target_misfit)

    def pruned(part: ScaledProblem, state: State) -> State:
        """Without all the idle rows, or where they stand in for each other, the weakest."""
        old = fitted(part, slots_of(part, state.fit))
        is_idle = old.misfit[:, None] + old.losses <= target_misfit
        best = state.fit
        for goes in (is_idle & (old.losses == old.weakest[:, None]), is_idle):
            groups = slots_of(part, old._replace(groups=backend.xp.where(goes, -1, old.groups)))
            best = cheaper(search, part, best, fitted(part, groups))[0]
        goes_on = (best.counts < state.fit.counts) & (best.misfit + best.weakest <= target_misfit)
        return State(best, np.where(backend.to_host(goes_on), UNSETTLED, FINISHED))

    state = State(fit, np.where(backend.to_host(may_idle), UNSETTLED, FINISHED))
    while state.worst == UNSETTLED:
        state = only_where(state.verdict == UNSETTLED, pruned, problem, state)
    return state.fit
