"""The first fit of each problem."""

from functools import partial

import numpy as np

from mmv_gpu._core.problem import ScaledProblem, Start
from mmv_gpu._linalg.arrays import cast, per_problem, sum_groups
from mmv_gpu._methods.auto.exchange import Pass, exchange, settled
from mmv_gpu._methods.auto.greedy import greedy
from mmv_gpu._methods.auto.matrix_free import needs_pursuit
from mmv_gpu._methods.auto.rank import message_passing, vamp
from mmv_gpu._methods.auto.restart import Restart, top_groups, try_rows
from mmv_gpu._methods.auto.state import Search, State, blank, slots_of, with_included
from mmv_gpu._methods.auto.stop_rule import UNSETTLED
from mmv_gpu.backend import Array


def opening(search: Search, problem: ScaledProblem) -> State:
    """From the caller's guess if there is one, and else as the route says."""
    route = search.route
    guess = None
    if problem.start is not None:
        guess = _guessed_groups(search, problem, problem.start)
    if route.opening == "forward selection" and not needs_pursuit(search, problem, 0):
        state = greedy(search, problem, _only_included(problem) if guess is None else guess)
    elif guess is not None:
        return try_rows(search, problem, guess)
    elif route.opening == "kernel":
        return _by_the_kernel(search, problem)
    elif needs_pursuit(search, problem, 0):
        return try_rows(search, problem, slots_of(problem, blank(problem)))
    else:
        state = _by_the_exchange(search, problem)
    search.count_step(problem, state.fit.residual)  # as the kernel's first, whose V is ΦᴴY
    return state


def _only_included(problem: ScaledProblem) -> Array:
    backend = problem.backend
    nothing = backend.xp.empty((1, 0), dtype=backend.xp.int64, device=backend.device)
    return with_included(problem, nothing)


def _by_the_exchange(search: Search, problem: ScaledProblem) -> State:
    if not search.route.opens_on_all:  # a working set is chosen around a fit
        state = State(blank(problem), np.full(problem.batch, UNSETTLED))
        return settled(search, problem, state, double=False)
    state = exchange(search, problem, Pass(_only_included(problem)[:, None, :]))
    return settled(search, problem, state)


def _by_the_kernel(search: Search, problem: ScaledProblem) -> State:
    route = search.route
    iteration = vamp if problem.sparsity is None else message_passing
    begin = partial(iteration, whitened=route.kernel_whitens)
    return Restart(begin, [route.kernel_steps], spare=0)(search, problem)


def _guessed_groups(search: Search, problem: ScaledProblem, start: Start) -> Array:
    """(B, W): the included groups, and the strongest of the caller's guess."""
    options = problem.options
    if start.rows is not None and options.group_size == 1 and not options.include:
        max_count = search.criterion.limits(problem).max_count
        if start.rows.shape[1] <= min(max_count):  # all are allowed, so none need be ranked
            return start.rows
    return top_groups(search, problem, _start_scores(problem, start))


def _start_scores(problem: ScaledProblem, start: Start) -> Array:
    """(B, groups): the share of ‖Y‖² that each group of the guess would give alone."""
    backend = problem.backend
    xp = backend.xp
    unit = problem.unit
    scale = unit.scale
    if start.rows is not None:
        scale = unit.scale_at(xp.where(start.rows < 0, 0, start.rows))

    def by_groups(energies: Array) -> Array:
        energies = start.spread(backend, energies, unit.shape[1])
        return sum_groups(backend, energies, problem.options.group_size)

    energies = backend.sum_squares(start.values, -2) / scale[:, :, 0, :] ** 2
    scores = by_groups(energies) / problem.y_scale[:, None] ** 2
    strongest = xp.max(scores, axis=1)
    if not backend.to_host(xp.all((strongest > 0) & xp.isfinite(strongest))):
        # The squares have left the dtype's range. Scaling first costs one more pass over the guess.
        values = cast(backend, start.values, unit.dtype) / scale / per_problem(problem.y_scale)
        scores = by_groups(backend.sum_squares(values, -2))
    return cast(backend, scores, xp.float32)
