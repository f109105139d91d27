"""The first fit of each problem."""

from functools import partial

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._core.projection import row_scores
from mmv_gpu._linalg.arrays import cast, per_problem, sum_groups
from mmv_gpu._methods.auto.exchange import Pass, exchange, settled
from mmv_gpu._methods.auto.greedy import greedy
from mmv_gpu._methods.auto.matrix_free import needs_pursuit
from mmv_gpu._methods.auto.rank import message_passing, vamp
from mmv_gpu._methods.auto.restart import Restart, top_groups, try_rows
from mmv_gpu._methods.auto.state import Search, State, blank, slots_of, with_included
from mmv_gpu._methods.auto.stop_rule import UNSETTLED
from mmv_gpu.backend import Array


def opening(search: Search, problem: Problem) -> State:
    """From the caller's guess if there is one, and else as the route says."""
    route = search.route
    guess = None
    if problem.start is not None:
        guess = top_groups(search, problem, _start_scores(problem))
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


def _only_included(problem: Problem) -> Array:
    backend = problem.backend
    nothing = backend.xp.empty((1, 0), dtype=backend.xp.int64, device=backend.device)
    return with_included(problem, nothing)


def _by_the_exchange(search: Search, problem: Problem) -> State:
    if not problem.unit.is_small:  # a working set is chosen around a fit
        state = State(blank(problem), np.full(problem.batch, UNSETTLED))
        return settled(search, problem, state, double=False)
    state = exchange(search, problem, Pass(_only_included(problem)[:, None, :]))
    return settled(search, problem, state)


def _by_the_kernel(search: Search, problem: Problem) -> State:
    route = search.route
    iteration = vamp if problem.sparsity is None else message_passing
    begin = partial(iteration, whitened=route.kernel_whitens)
    return Restart(begin, [route.kernel_steps], spare=0)(search, problem)


def _start_scores(problem: Problem) -> Array:
    """(B, groups): the share of ‖Y‖² that each group of the caller's guess would give alone."""
    backend, norms = problem.backend, 1 / problem.unit.scale[:, :, 0, :]
    energies = backend.sum_squares(problem.start, -2) * norms**2
    scores = sum_groups(backend, energies, problem.group_size) / problem.y_scale[:, None] ** 2
    strongest = backend.xp.max(scores, axis=1)
    if not backend.to_host(backend.xp.all((strongest > 0) & backend.xp.isfinite(strongest))):
        # The squares have left the dtype's range. Scaling first costs one more pass over the guess.
        start = cast(backend, problem.start, problem.unit.dtype) / problem.unit.scale
        scores = row_scores(backend, start / per_problem(problem.y_scale), problem.group_size)
    return cast(backend, scores, backend.xp.float32)
