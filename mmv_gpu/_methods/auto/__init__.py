"""The default method. docs/algorithm.md describes it, and `search` lists its stages."""

import logging
import math
from functools import partial

import numpy as np

from mmv_gpu._core.fit import Fit
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Outcome, Problem, ScaledProblem
from mmv_gpu._core.scaling import restored, to_unit_scale
from mmv_gpu._core.settings import real_number
from mmv_gpu._linalg.arrays import energy
from mmv_gpu._methods import Method
from mmv_gpu._methods.auto.count import criterion_for
from mmv_gpu._methods.auto.noise import count_in_any_noise
from mmv_gpu._methods.auto.path import dominant_rows, whole_path
from mmv_gpu._methods.auto.probability import likeliest_rivals, row_probabilities
from mmv_gpu._methods.auto.ridge import count_without_ridge
from mmv_gpu._methods.auto.rounding import fit_for_single_precision
from mmv_gpu._methods.auto.route import choose_route, matrix_kinds, route_for
from mmv_gpu._methods.auto.search import search_afresh
from mmv_gpu._methods.auto.shrink import shrunk
from mmv_gpu._methods.auto.state import Search, joined, slots_of, taken
from mmv_gpu._methods.auto.weak_rows import rows_fade

_LOGGER = logging.getLogger("mmv_gpu")
EFFORTS = ("greedy", "fast", "normal", "thorough")
_SUMMARY = 64
"""A caller who asks for no more rows wants the strongest, and is not told that others follow."""


def solve(
    problem: Problem,
    monitor: Monitor,
    *,
    max_iter: int | None = None,
    tol: float = 0.0,
    effort: str = "normal",
    false_alarm: float = 0.01,
) -> Outcome:
    """Search until the fit is exact or within `tol`, or no stage is likely to improve it."""
    problem.plan.kept("settings", lambda: _check_settings(effort, false_alarm))
    whole = to_unit_scale(problem)
    unit = whole if whole.beyond is None else whole._replace(beyond=None)
    criterion = criterion_for(unit, tol, float(false_alarm))
    route = route_for(unit, criterion, effort)
    search = Search.begin(route, criterion, monitor, max_iter or math.inf, effort)
    fit = _fit(search, whole) if unit.unit.shared else _fit_by_kind(search, whole)
    if problem.options.path:
        for_each_count = np.zeros(fit.groups.shape[0], np.int64)
        problem = problem.take(for_each_count)
        unit = unit.take(for_each_count)

    if problem.is_single:
        fit = fit_for_single_precision(search, unit, fit)

    values = fit.answer
    misfit = fit.misfit
    if problem.options.shrink:
        values, misfit = shrunk(unit, fit)
    elif problem.ridge is not None:  # whose term is no part of the residual
        misfit = energy(problem.backend, fit.residual) + unit.outside
    rows, values = restored(unit, slots_of(unit, fit), values, problem.y.dtype)
    chances = None
    rivals = None
    if problem.options.probability:
        chances = row_probabilities(search, unit, fit)
        rivals = likeliest_rivals(unit, rows, chances) if problem.batch == 1 else None
    return Outcome(
        rows,
        values,
        residual=problem.backend.xp.sqrt(misfit),
        iterations=search.iterations[problem.positions],
        stopped=~search.interrupted[problem.positions],
        runs_on=bool(np.count_nonzero(search.runs_on)),
        doubts_left=int(np.count_nonzero(search.is_left)),
        probability=chances,
        rivals=rivals,
    )


def _check_settings(effort: str, false_alarm: float) -> None:
    if effort not in EFFORTS:
        raise ValueError(f"effort must be one of {', '.join(map(repr, EFFORTS))}, not {effort!r}")
    if real_number("false_alarm", false_alarm, positive=True) >= 1:
        raise ValueError(f"false_alarm is a chance, and must be below 1, not {false_alarm!r}")


def _fit_by_kind(search: Search, whole: ScaledProblem) -> Fit:
    """Each kind of matrix takes its own route, so that none changes its neighbours' answers."""
    kinds = matrix_kinds(whole)
    if (kinds == kinds[0]).all():
        return _fit(search, whole)
    fits = []
    for kind in np.unique(kinds):
        part = whole.select(kinds == kind)
        route = choose_route(part, search.criterion, search.effort)
        fits.append(_fit(search._replace(route=route), part))
    places = np.argsort(np.argsort(kinds, stable=True))
    return taken(whole.backend, joined(whole.backend, fits), places)


def _fit(search: Search, whole: ScaledProblem) -> Fit:
    """Of unit-scale problems on one route. Only the count of rows reads `whole.beyond`."""
    _LOGGER.debug("Φ %s, Y %s: %s", whole.sensing.shape, whole.y.shape, search.route)
    if whole.ridge is not None and search.criterion.finds_count:
        return count_without_ridge(search, whole, partial(_chosen, search))
    return _chosen(search, whole)


def _chosen(search: Search, whole: ScaledProblem) -> Fit:
    """The rows that the options ask for, and their fit."""
    problem = whole if whole.beyond is None else whole._replace(beyond=None)
    criterion = search.criterion
    if problem.options.path:
        return whole_path(search, problem)
    if problem.options.dominant:
        return dominant_rows(search, problem).fit
    state = search_afresh(search, problem)
    if problem.sparsity is None and problem.noise_std is None:
        return count_in_any_noise(search, whole, state).fit
    if criterion.finds_count or state.fit.answer.shape[-1] > _SUMMARY:
        fades = rows_fade(criterion, problem, state.fit)
        search.runs_on[problem.positions] = problem.backend.to_host(fades)
    return state.fit


METHOD = Method(
    "auto",
    solve,
    features={
        "start", "noise_std", "nonnegative", "group_size", "operator", "jsm2",
        "ridge", "include", "sum_to_one", "dominant", "path", "probability", "shrink",
    },
    cpu_piece_bytes=2**30,  # few problems use theirs, and every piece pays for its own hard ones
)  # fmt: skip
