"""Iterated local search: the exchange from several starts at once, of which the best is kept."""

from functools import partial

import numpy as np

from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import abs2
from mmv_gpu._methods.auto.exchange import Pass, exchange, exchange_bytes, settled
from mmv_gpu._methods.auto.restart import try_rows
from mmv_gpu._methods.auto.route import ANY_SAVING, Stage
from mmv_gpu._methods.auto.state import (
    Search,
    State,
    better_of,
    in_memory,
    only_where,
    slots_of,
    with_included,
)
from mmv_gpu._methods.auto.stop_rule import CLEAR, FINISHED

_MOST_SHIFTED = 8
"""A small array resolves no more sources than this."""


def multistart(stage: Stage, search: Search, problem: ScaledProblem, state: State) -> State:
    for seed, starts in enumerate(stage.rounds):
        bytes_each = starts * exchange_bytes(search, problem)
        one_round = partial(in_memory, bytes_each, partial(_from_halves, starts, seed), search)
        state = only_where((state.verdict > CLEAR) | (seed == 0), one_round, problem, state)
    search.count_step(problem, state.fit.residual)
    return state


def _from_halves(
    starts: int, seed: int, search: Search, problem: ScaledProblem, best: State
) -> State:
    """Each start has half of the best rows and one other. Every other start looks far ahead."""
    backend = problem.backend
    xp = backend.xp
    include = problem.options.include
    groups = best.fit.groups[:, None, len(include) :]
    numbers = np.arange(starts)
    newcomers = numbers * problem.groups // starts
    newcomers = np.where(np.isin(newcomers, include), -1, newcomers)
    newcomers = backend.asarray(newcomers[:, None])

    # Which rows stay depends on their numbers alone, and not on their slots or their batch.
    coins = np.random.default_rng(seed).random((problem.groups + 1, starts)) < 0.5
    stays = backend.take(backend.asarray(coins), xp.reshape(groups + 1, (-1,)))
    stays = xp.reshape(stays, (problem.batch, groups.shape[2], starts)).mT
    has_many = best.fit.counts > len(include) + 2
    stays &= has_many[:, None, None] & (groups != newcomers)
    newcomers = xp.broadcast_to(newcomers, (problem.batch, starts, 1))
    halves = xp.where(stays, groups, -1)
    origin = with_included(problem, xp.concat([halves, newcomers], axis=-1))

    expected = search.criterion.limits(problem).expected_count[:, None]
    looks_ahead = (numbers % 2 == 0) & (expected > 2)
    lookahead = np.where(looks_ahead, 2 + 2 * expected * numbers // starts, 0)
    found = settled(search, problem, exchange(search, problem, Pass(origin, lookahead)))
    return better_of(search, problem, best, found)


def eliminate_backward(search: Search, problem: ScaledProblem, best: State) -> State:
    """From all columns of a Φ that is not wide. It finds rows that only show together."""
    others = np.setdiff1d(np.arange(problem.groups), problem.options.include)
    origin = with_included(problem, problem.backend.asarray(others[None, None, :]))
    found = settled(search, problem, exchange(search, problem, Pass(origin, double=True)))
    return better_of(search, problem, best, found)


def shift_rows(search: Search, problem: ScaledProblem, state: State) -> State:
    """On a fine grid two rows may have to move together: move one, and let the rest follow."""
    backend = problem.backend
    bytes_each = 2 * _MOST_SHIFTED * exchange_bytes(search, problem)
    one_round = partial(in_memory, bytes_each, _shifted, search)
    is_open = backend.to_host(state.fit.counts) >= len(problem.options.include) + 2
    is_open &= state.verdict > FINISHED
    while is_open.any():
        before = backend.to_host(state.fit.misfit).copy()
        state = only_where(is_open, one_round, problem, state)
        is_open &= backend.to_host(state.fit.misfit) < ANY_SAVING * before
        is_open &= state.verdict > FINISHED
    return state


def _shifted(search: Search, problem: ScaledProblem, best: State) -> State:
    """In each start one row gives way to one of its two nearest columns, which is then held."""
    backend = problem.backend
    xp = backend.xp
    include = problem.options.include
    groups = -xp.sort(-best.fit.groups[:, len(include) :], axis=1)  # the empty slots come last
    counts = np.maximum(backend.to_host(xp.count_nonzero(groups >= 0, axis=1)), 1)
    shifted = min(int(counts.max()), _MOST_SHIFTED)
    slots = np.arange(shifted) % counts[:, None]  # a fit with fewer rows repeats them
    leaving = backend.take_along(groups, backend.asarray(slots))
    leaving = xp.where(leaving < 0, 0, leaving)

    single = problem.unit.single
    nearness = abs2(backend, single.adjoint(single.columns(leaving)))[:, 0, ...]
    nearest = backend.top_indices(xp.reshape(nearness, (-1, problem.groups)), 3)
    held = xp.reshape(nearest[:, 1:], (problem.batch, 2 * shifted, 1))  # the first is itself
    leaving = xp.reshape(xp.stack([leaving, leaving], axis=-1), held.shape)
    for included in include:
        held = xp.where(held == included, leaving, held)
    groups = groups[:, None, :]
    rest = xp.where((groups == leaving) | (groups == held), -1, groups)
    origin = with_included(problem, xp.concat([held, rest], axis=-1))

    # A further row would only make up for the one that is held. The moves read only the number of
    # included groups, so any one more holds the first free slot.
    criterion = search.criterion.with_sparsity(problem, counts + len(include))
    holding = problem.with_options(include=(*include, 0))
    how = Pass(origin, np.zeros((1, 2 * shifted), np.int64))
    found = exchange(search._replace(criterion=criterion), holding, how)
    released = try_rows(search, problem, slots_of(problem, found.fit))
    return better_of(search, problem, best, released)
