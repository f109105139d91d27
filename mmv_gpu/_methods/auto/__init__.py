"""The default method: a chain of stages, each run only on the problems still unfinished."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mmv_gpu._core.fit import fit_rows
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.projection import leading_slots, row_scores
from mmv_gpu._core.scaling import Choice, restore, to_unit_scale
from mmv_gpu._methods import Method
from mmv_gpu._methods.auto.exchange import exchange, exchange_workspace, wander
from mmv_gpu._methods.auto.glance import first_glance, follow_up
from mmv_gpu._methods.auto.narrowing import narrowed
from mmv_gpu._methods.auto.offers import judge, offer
from mmv_gpu._methods.auto.order import Order
from mmv_gpu._methods.auto.propagation import propagate
from mmv_gpu._methods.auto.restart import restart_workspace
from mmv_gpu._methods.auto.reweighting import reweight
from mmv_gpu._methods.auto.search import Search, Terms, room_for
from mmv_gpu._methods.auto.shortlist import shortlisted, working_groups
from mmv_gpu._methods.auto.splitting import RISING, opening, scattered_start, split, split_growing

EFFORTS = ("fast", "normal", "thorough")
_SCATTERED_STARTS = 8

Start = Callable[[Search], None]


def solve(
    problem: Problem,
    monitor: Monitor,
    *,
    max_iter: int | None = None,
    tol: float = 0.0,
    effort: str = "normal",
) -> Outcome:
    """Search until the fit is exact or within `tol`, plainly the best, or no stage is left."""
    if effort not in EFFORTS:
        raise ValueError(f"effort must be one of {', '.join(map(repr, EFFORTS))}, not {effort!r}")
    unit = to_unit_scale(problem)
    narrow = narrowed(unit)
    finds_order = problem.sparsity is None or problem.noise_std is not None
    order = Order(unit) if finds_order else None
    terms = Terms(order, monitor, tol, max_iter or math.inf, effort != "thorough")
    glance = first_glance(narrow, terms)
    if glance and glance.part is unit and glance.ends_all():
        iterations = glance.steps * (glance.trial.counts > 0)
        return restore(problem, glance.trial.trimmed, iterations, np.ones(problem.batch, bool))

    search = Search(narrow, terms, room_for(narrow))
    if glance:
        follow_up(search, glance)
        del glance  # its fit is the largest thing in memory
    _first_search(search, effort)
    for start in (None, *_second_starts(search, effort)):
        if search.is_open(narrow).any():
            _refine(search, start)

    best = search.best
    if narrow is not unit:
        best = Choice(*fit_rows(unit, *search.best_of(narrow))[:4])
    return restore(problem, best, search.iterations, ~search.out_of_budget)


def _first_search(search: Search, effort: str) -> None:
    """Stage 2, after a look at the caller's guess."""
    first = opening(search.problem)
    then = () if effort == "fast" else RISING
    if search.problem.start is not None:
        for part in search.parts():
            scores = row_scores(part.backend, part.start, part.group_size)
            offer(search, part, scores, search.most[part.positions])
    if search.problem.sparsity is None:
        split_growing(search, first, then)
        return
    for part in search.parts(among=~search.likely):
        split(search, part, search.most[part.positions], (first, *then))


def _second_starts(search: Search, effort: str) -> list[Start]:
    if effort == "fast" or not search.problem.sensing.is_dense:
        return []
    scattered = [partial(scattered_start, seed=seed) for seed in range(_SCATTERED_STARTS)]
    return [reweight, propagate, *(scattered if effort == "thorough" else [])]


def _refine(search: Search, start: Start | None) -> None:
    """Stage 3, from the best fit so far or from where `start` leads; keep the better."""
    count = working_groups(search, restarting=start is not None)
    entries = exchange_workspace(search, count)
    if start is not None:
        entries = max(entries, restart_workspace(search.problem, count))
    for part in search.parts(entries):
        _refine_part(search, part, start, count)
        search.report("exchange")
    if search.terms.trusts_evidence:
        # Two starts that agree on a fit which explains most of Y are believed.
        agreed = search.confirmed & (search.misfit < 0.1) & (start is not None)
        search.finished |= (search.likely | agreed) & ~search.out_of_budget


def _refine_part(search: Search, part: Problem, start: Start | None, count: int) -> None:
    backend = part.backend
    whole = part.sensing.is_dense and count == part.groups
    if whole and start is None:
        exchange(search, part)
        return
    working, chosen = (part, None) if whole else shortlisted(search, part, count)
    twig = search.branch(working)
    if start is None:
        held = search.count[part.positions]
        width = max(int(held.max()), 1)
        first = backend.asarray(np.tile(np.arange(width), (part.batch, 1)))
        judge(
            twig, twig.problem, fit_rows(twig.problem, first, leading_slots(backend, held, width))
        )
    else:
        start(twig)
    for open_part in twig.parts():
        exchange(twig, open_part)
    for open_part in twig.parts(among=~twig.likely & (start is not None)):
        wander(twig, open_part)
    groups, used = twig.best_of(twig.problem)
    judge(
        search, part, fit_rows(part, groups if whole else backend.take_along(chosen, groups), used)
    )
    search.iterations[part.positions] = twig.iterations
    search.out_of_budget[part.positions] = twig.out_of_budget & search.is_open(part)


METHOD = Method(
    "auto",
    solve,
    features={
        "start", "noise_std", "nonnegative", "group_size", "operator", "jsm2",
        "ridge", "include", "sum_to_one", "dominant",
    },
)  # fmt: skip
