"""A later stage goes on through a batch only while it wins.

No test of one fit tells a signal that is not sparse from a sparse one whose rows were missed, but a
few tries on the batch do. So each stage has a credit of tries, which it spends on the doubtful
problems in their order, and each win earns it more. The credit belongs to the call. Whether a
problem is tried thus depends only on the problems before it, however the batch is cut into pieces.
"""

from collections.abc import Callable

import numpy as np

from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._methods.auto.route import DEAREST_PILOT, Stage
from mmv_gpu._methods.auto.state import Search, State, only_where


def while_it_wins(
    search: Search,
    stage: Stage,
    run: Callable[[ScaledProblem, State], State],
    wanted: HostArray,
    problem: ScaledProblem,
    state: State,
) -> State:
    """`state` after `run` on as many of the `wanted` (B,) as the `stage` has credit for."""
    if search.effort == "thorough":
        return only_where(wanted, run, problem, state)
    backend = problem.backend
    credits = search.monitor.credits()
    account = f"{stage.name}, {search.route}"  # what wins on one kind of Φ may not on another
    credits.setdefault(account, _first_credit(stage))
    is_worth_it = state.verdict >= stage.worth_from
    search.is_left[problem.positions[wanted & ~is_worth_it]] = True
    waiting = np.flatnonzero(wanted & is_worth_it)
    while waiting.size and credits[account]:
        # These would all be tried in turn even if none won, so they are tried together.
        tried, waiting = np.split(waiting, [int(credits[account])])
        is_tried = np.zeros(problem.batch, bool)
        is_tried[tried] = True
        goal = stage.winning_share * state.fit.misfit
        state = only_where(is_tried, run, problem, state)
        wins = int(backend.to_host(backend.xp.count_nonzero(state.fit.misfit < goal)))
        credits[account] += stage.tries * wins - len(tried)
    search.is_left[problem.positions[waiting]] = True
    return state


def _first_credit(stage: Stage) -> int:
    if stage.is_too_dear:
        return 0
    return int(np.clip(DEAREST_PILOT / stage.work, 1, stage.tries))
