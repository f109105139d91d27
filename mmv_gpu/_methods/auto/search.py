"""The search for the rows: an opening, and then stages for the problems that remain in doubt."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._methods.auto.bayes import bayes_bytes, expectation_propagation, sparse_bayes
from mmv_gpu._methods.auto.constrained import within_constraints
from mmv_gpu._methods.auto.convex import convex_or_else, lies_in_tall_range
from mmv_gpu._methods.auto.multistart import eliminate_backward, multistart, shift_rows
from mmv_gpu._methods.auto.narrowing import narrowed, widened
from mmv_gpu._methods.auto.opening import opening
from mmv_gpu._methods.auto.pilot import while_it_wins
from mmv_gpu._methods.auto.rank import vamp
from mmv_gpu._methods.auto.restart import Restart
from mmv_gpu._methods.auto.route import Stage
from mmv_gpu._methods.auto.state import Search, State, in_memory, only_where
from mmv_gpu._methods.auto.stop_rule import CLEAR, EMPTY, FINISHED, SUSPECT
from mmv_gpu._methods.auto.whitened import whitened_starts


def search_afresh(search: Search, problem: ScaledProblem) -> State:
    """The best fits for a unit-scale `problem`, within its constraints."""
    return convex_or_else(search, problem, partial(_searched, search))


def _searched(search: Search, problem: ScaledProblem) -> State:
    """`find_rows` on as few signals as will do, and then the fit to all of them."""
    search, narrow = narrowed(search, problem)
    state = find_rows(search, narrow)
    if narrow is not problem:
        fit = widened(problem, narrow, state.fit)
        verdict = state.verdict
        if problem.options.nonnegative:  # a verdict on rows that the signs reject says little
            has_lost = problem.backend.to_host(fit.counts < state.fit.counts)
            verdict = np.where(has_lost, np.maximum(verdict, SUSPECT), verdict)
        state = State(fit, verdict)
    return within_constraints(search, problem, state)


def find_rows(search: Search, problem: ScaledProblem) -> State:
    """The best fits that the stages find for a unit-scale `problem`."""
    state = opening(search, problem)
    search.iterations[problem.positions[state.verdict == EMPTY]] = 0
    if np.maximum.reduce(state.verdict) >= search.route.least_verdict:
        state = _later_stages(search, problem, state)
    if problem.sparsity is None and search.effort != "greedy":
        state = _or_all_columns(search, problem, state)
    return state


def _later_stages(search: Search, problem: ScaledProblem, state: State) -> State:
    """`state`, after each stage has run where it is due and has credit."""
    was_in_doubt = state.verdict.max() > CLEAR
    for stage in stages(search, problem):
        wanted = state.verdict >= stage.verdict
        if wanted.any():
            wanted = search.affordable(problem, wanted, stage.first_steps)
            search.monitor.report(None, stage.name)
            run = partial(_STAGES[stage.name], stage, search)
            state = while_it_wins(search, stage, run, wanted, problem, state)
    if was_in_doubt and not search.route.is_incoherent:  # only there may an exact fit be in doubt
        is_exact = problem.backend.to_host(state.fit.misfit <= search.criterion.target_misfit)
        state.verdict[is_exact] = np.minimum(state.verdict[is_exact], FINISHED)
    search.is_left[problem.positions] &= state.verdict > CLEAR
    return state


def stages(search: Search, problem: ScaledProblem) -> tuple[Stage, ...]:
    """Those of the route. `benchmarks/ablation.py` takes them out here, one at a time."""
    return search.route.stages


def _vamp(stage: Stage, search: Search, problem: ScaledProblem, state: State) -> State:
    restart = Restart(partial(vamp, whitened=True), stage.rounds, stage.verdict)
    return restart(search, problem, state)


def _sparse_bayes(stage: Stage, search: Search, problem: ScaledProblem, state: State) -> State:
    restart = Restart(sparse_bayes, stage.rounds, stage.verdict)
    return in_memory(bayes_bytes(problem), restart, search, problem, state)


def _propagation(stage: Stage, search: Search, problem: ScaledProblem, state: State) -> State:
    restart = Restart(expectation_propagation, stage.rounds, stage.verdict, spare=0.5)
    return in_memory(bayes_bytes(problem), restart, search, problem, state)


_STAGES: dict[str, Callable[[Stage, Search, ScaledProblem, State], State]] = {
    "whitening": whitened_starts,
    "multistart": multistart,
    "shifts": lambda _stage, *arguments: shift_rows(*arguments),
    "backward elimination": lambda _stage, *arguments: eliminate_backward(*arguments),
    "VAMP": _vamp,
    "M-SBL": _sparse_bayes,
    "expectation propagation": _propagation,
}


def _or_all_columns(search: Search, problem: ScaledProblem, state: State) -> State:
    """If no row stands out, but Y lies in the range of a tall Φ, the answer is its exact fit."""
    n = problem.sensing.shape[1]
    if problem.options.dominant or problem.measurements <= n:
        return state
    wanted = lies_in_tall_range(search.criterion, problem) & (state.verdict > FINISHED)
    if not wanted.any():
        return state
    wanted &= problem.backend.to_host(state.fit.counts) <= len(problem.options.include)
    criterion = search.criterion.with_sparsity(problem, np.full(problem.batch, problem.groups))
    stage = partial(eliminate_backward, search._replace(criterion=criterion))
    return only_where(wanted, stage, problem, state)
