"""The default method. docs/algorithm.md describes it, and `search` lists its stages."""

import math

import numpy as np

from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.scaling import Choice, restore, to_unit_scale
from mmv_gpu._linalg.arrays import energy, upload
from mmv_gpu._methods import Method
from mmv_gpu._methods.auto.count import Criterion
from mmv_gpu._methods.auto.noise import count_in_any_noise
from mmv_gpu._methods.auto.path import dominant_rows, whole_path
from mmv_gpu._methods.auto.search import search_afresh
from mmv_gpu._methods.auto.state import Begun, Search

EFFORTS = ("fast", "normal", "thorough")


def solve(
    problem: Problem,
    monitor: Monitor,
    begun: Begun | None = None,
    *,
    max_iter: int | None = None,
    tol: float = 0.0,
    effort: str = "normal",
) -> Outcome:
    """Search until the fit is exact or within `tol`, or no stage is likely to improve it."""
    if effort not in EFFORTS:
        raise ValueError(f"effort must be one of {', '.join(map(repr, EFFORTS))}, not {effort!r}")
    whole = to_unit_scale(problem)
    unit = whole._replace(beyond=None)
    search = Search(Criterion(unit, tol), monitor, max_iter or math.inf, effort)
    if problem.path:
        state = whole_path(search, unit)
        problem = problem.take(np.zeros(len(state.groups), np.int64))
    elif problem.dominant:
        state = dominant_rows(search, unit)
    else:
        state = search_afresh(search, unit, np.zeros(problem.batch, np.int64), begun)
        if problem.sparsity is None and problem.noise_std is None:
            state = count_in_any_noise(search, whole, state)
    misfit = upload(problem.backend, state.misfit, unit.size)
    if problem.ridge:  # whose term is no part of the residual
        misfit = energy(problem.backend, state.residual) + unit.outside
    choice = Choice(*state.slots(problem.backend), state.answer, misfit)
    outcome = restore(problem, choice, state.iterations, ~state.interrupted)
    return outcome._replace(runs_on=bool(state.runs_on.any()))


METHOD = Method(
    "auto",
    solve,
    features={
        "start", "noise_std", "nonnegative", "group_size", "operator", "jsm2",
        "ridge", "include", "sum_to_one", "dominant", "path",
    },
    cpu_piece_bytes=2**30,  # few problems use theirs, and every piece pays for its own hard ones
)  # fmt: skip
