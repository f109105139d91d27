"""`effort="greedy"`: forward selection and its fit, and nothing else."""

from typing import Any

import numpy as np

from mmv_gpu._core.columns import Columns
from mmv_gpu._core.fit import Fit, group_grams
from mmv_gpu._core.forward import forward_selection, select_forward
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.rules import Selection, Start
from mmv_gpu._linalg.arrays import cast, conj, identity
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu._methods.auto.exchange import (
    DOUBLE,
    SINGLE,
    Precision,
    columns_for,
    first_precision,
    fit_of,
    rules_for,
    start_from,
)
from mmv_gpu._methods.auto.state import Search, State, only_where
from mmv_gpu._methods.auto.stop_rule import CLEAR, EMPTY, FINISHED, UNSETTLED
from mmv_gpu._methods.auto.working_set import LEAST_ESTIMATED_DISTANCE
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu.backend import Array

_PASSES = 4
"""Each resolves the misfit to some digits below the last, and so many reach any rounding."""


def greedy(search: Search, problem: ScaledProblem, groups: Array) -> State:
    """From the (B or 1, W) `groups`, which begin with the included ones and all stay."""
    state = _one_pass(search, problem, groups[:, None, :], first_precision(search, problem))
    precision = DOUBLE if problem.backend.has_double else SINGLE

    def resumed(part: ScaledProblem, so_far: State) -> State:
        return _one_pass(search, part, so_far.fit, precision)

    for _ in range(_PASSES - 1):
        if state.worst < UNSETTLED:
            return state
        state = only_where(state.verdict == UNSETTLED, resumed, problem, state)
    return State(state.fit, np.minimum(state.verdict, CLEAR))


def _one_pass(
    search: Search, problem: ScaledProblem, origin: Array | Fit, precision: Precision
) -> State:
    """It is `UNSETTLED` where the selection stopped only because it had run out of digits."""
    backend = problem.backend
    criterion = search.criterion
    start = start_from(problem, origin)
    found = _selection(search, problem, start, precision)
    fit = fit_of(search, problem, found)
    verdict = _verdicts(
        backend,
        counts=fit.counts,
        misfit=fit.misfit,
        claimed=found.misfit[:, 0],
        first=start.misfit,
        max_count=criterion.on_device(problem)[0],
        resolution=precision.resolution,
        target_misfit=criterion.target_misfit,
        fixed=len(problem.options.include),
    )
    return State(fit, backend.to_host(verdict))


def _selection(
    search: Search, problem: ScaledProblem, start: Start, precision: Precision
) -> Selection:
    backend = problem.backend
    unit = problem.unit
    rules = rules_for(search, problem, start, precision)
    pulse = search.monitor.pulse
    if search.route.opens_on_all:
        sensing = unit.dense if precision is DOUBLE else unit.single
        columns = columns_for(search, problem, sensing, start, precision)
        return Selection(*forward_selection(backend, columns, start, rules, pulse))
    # A large Φ is read once for each row, and no table of its columns is made.
    signals = problem.batch * problem.y.shape[2]
    large = unit if precision is DOUBLE else unit.for_search(signals)
    least = precision.least_distance if unit.has_gram else LEAST_ESTIMATED_DISTANCE
    columns = Columns(None, None, _blocks(problem, large.dtype), precision.ridge, least)
    return select_forward(large, columns, start, rules, pulse)


def _blocks(problem: ScaledProblem, dtype: Any) -> Array:
    """(B or 1, C or 1, groups, g, g): each group's Gram matrix, with the ridge.

    An operator's would cost a product for each column, so those are taken to be orthogonal.
    """
    backend = problem.backend
    xp = backend.xp
    unit = problem.unit
    size = problem.options.group_size
    eye = identity(backend, size, dtype)
    blocks = xp.broadcast_to(eye, (1, 1, problem.groups, size, size))
    if size > 1 and isinstance(unit.base, DenseSensing):
        scales = xp.reshape(unit.scale, (*unit.scale.shape[:2], -1, 1, size))
        grams = conj(backend, group_grams(backend, unit.base.matrix, size))
        blocks = cast(backend, scales.mT * grams * scales, dtype)
    if problem.ridge is None:
        return blocks
    return blocks + cast(backend, xp.reshape(problem.ridge, (-1, 1, size)), dtype) * eye


@elementwise
def _verdicts(
    xp: Any,
    counts: Array,
    misfit: Array,
    claimed: Array,
    first: Array,
    max_count: Array,
    resolution: float,
    target_misfit: float,
    fixed: int,
) -> Array:
    is_finished = misfit <= target_misfit
    is_unresolved = (counts < max_count) & (claimed <= resolution * first + target_misfit)
    if_finished = xp.where(counts > fixed, FINISHED, xp.full_like(counts, EMPTY))
    if_open = xp.where(is_unresolved, UNSETTLED, xp.full_like(counts, CLEAR))
    return xp.where(is_finished | (max_count <= fixed), if_finished, if_open)
