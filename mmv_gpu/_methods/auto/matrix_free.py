"""The pursuit, which stands in for the exchange where an operator has many rows.

It moves many rows in a round, fits by conjugate gradients, and forms no column. Among dissimilar
columns `hard_thresholding` does that in few products; similar ones need the `parallel_exchange`.
Each has a greedy form, which only adds rows.
"""

import numpy as np

from mmv_gpu._core.conjugate_fit import is_matrix_free
from mmv_gpu._core.fit import Fit
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.sketch import has_similar_columns
from mmv_gpu._methods.auto.parallel_exchange import parallel_exchange, parallel_selection
from mmv_gpu._methods.auto.pursuit_steps import Scored, last_fit, refit
from mmv_gpu._methods.auto.route import NEARLY_PARALLEL
from mmv_gpu._methods.auto.state import Search, State, judged, only_where
from mmv_gpu._methods.auto.stop_rule import CLEAR, UNSETTLED, UNSURE
from mmv_gpu._methods.auto.thresholding import hard_thresholding, stagewise_selection
from mmv_gpu._methods.auto.weak_rows import rows_fade
from mmv_gpu.backend import Array


def needs_pursuit(search: Search, problem: ScaledProblem, width: int) -> bool:
    """Whether to improve on `width` groups by pursuit: if they are many, or may prove to be."""
    if not is_matrix_free(problem, search.criterion.limits(problem).max_count.max()):
        return False
    if is_matrix_free(problem, width) or not search.criterion.finds_count:
        return True
    return bool(problem.unit.neighbour_distance.min() > NEARLY_PARALLEL)


def pursue(search: Search, problem: ScaledProblem, groups: Array) -> State:
    """From (B, W) `groups`, which begin with the included ones, to a fit that no round improves."""
    backend = problem.backend
    start = refit(search, problem, groups, None, is_rough=True)
    is_similar = has_similar_columns(problem, start.worth(problem))
    is_greedy = search.effort == "greedy"
    among_dissimilar = stagewise_selection if is_greedy else hard_thresholding
    among_similar = parallel_selection if is_greedy else parallel_exchange

    def by_thresholding(part: ScaledProblem, state: State) -> State:
        gains = backend.take(start.gains, backend.asarray(np.flatnonzero(~is_similar)))
        return _finished(search, part, among_dissimilar(search, part, Scored(state.fit, gains)))

    def by_exchange(one: ScaledProblem, state: State) -> State:
        return _finished(search, one, among_similar(search, one, state.fit))

    state = State(start.fit, np.full(problem.batch, UNSETTLED))
    state = only_where(~is_similar, by_thresholding, problem, state)
    for place in np.flatnonzero(is_similar):
        state = only_where(np.arange(problem.batch) == place, by_exchange, problem, state)
    return state


def _finished(search: Search, problem: ScaledProblem, fit: Fit) -> State:
    """The last fit, and the stop rule's verdict with what is particular to a pursuit."""
    fit = last_fit(search, problem, fit)
    backend = problem.backend
    criterion = search.criterion
    verdict = judged(search, problem, fit).verdict
    if problem.noise_std is not None:  # a row that the known noise would admit has been left out
        max_count, _, _ = criterion.on_device(problem)
        would_pay = fit.gain > criterion.price(problem, fit.counts, fit.misfit)
        is_short = backend.to_host(would_pay & (fit.counts < max_count))
        verdict = np.where(is_short & (verdict == CLEAR), UNSURE, verdict)
    if not search.route.is_incoherent:  # then no choice of rows that fade is much better
        fades = backend.to_host(rows_fade(criterion, problem, fit))
        verdict = np.where(fades, np.minimum(verdict, CLEAR), verdict)
    return State(fit, verdict)
