"""Iterated local search: the exchange from several starts at once, of which the best is kept."""

from functools import partial

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import abs2
from mmv_gpu._methods.auto.exchange import Pass, exchange, exchange_bytes, settled
from mmv_gpu._methods.auto.restart import try_rows
from mmv_gpu._methods.auto.route import FEW_GROUPS as FEW_GROUPS
from mmv_gpu._methods.auto.route import Stage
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


def multistart(stage: Stage, search: Search, problem: Problem, state: State) -> State:
    for seed, starts in enumerate(stage.rounds):
        bytes_each = starts * exchange_bytes(search, problem)
        one_round = partial(in_memory, bytes_each, partial(_from_halves, starts, seed), search)
        state = only_where((state.verdict > CLEAR) | (seed == 0), one_round, problem, state)
    search.count_step(problem, state.fit.residual)
    return state


def _from_halves(starts: int, seed: int, search: Search, problem: Problem, best: State) -> State:
    """Each start has half of the best rows and one other. Every other start looks far ahead."""
    backend, xp, fixed = problem.backend, problem.backend.xp, len(problem.include)
    numbers, groups = np.arange(starts), best.fit.groups[:, None, fixed:]
    other = numbers * problem.groups // starts
    other = backend.asarray(np.where(np.isin(other, problem.include), -1, other)[:, None])
    # Which rows stay depends on their numbers alone, and not on their slots or their batch.
    stays = backend.asarray(np.random.default_rng(seed).random((problem.groups + 1, starts)) < 0.5)
    stays = backend.take(stays, xp.reshape(groups + 1, (-1,)))
    stays = xp.reshape(stays, (problem.batch, groups.shape[2], starts)).mT
    stays &= (best.fit.counts > fixed + 2)[:, None, None] & (groups != other)
    others = xp.broadcast_to(other, (problem.batch, starts, 1))
    origin = with_included(problem, xp.concat([xp.where(stays, groups, -1), others], axis=-1))

    usual = search.criterion.limits(problem).usual[:, None]
    lookahead = np.where((numbers % 2 == 0) & (usual > 2), 2 + 2 * usual * numbers // starts, 0)
    found = settled(search, problem, exchange(search, problem, Pass(origin, lookahead)))
    return better_of(search, problem, best, found)


def eliminate_backward(search: Search, problem: Problem, best: State) -> State:
    """From all columns of a Φ that is not wide. It finds rows that only show together."""
    others = np.setdiff1d(np.arange(problem.groups), problem.include)
    origin = with_included(problem, problem.backend.asarray(others[None, None, :]))
    found = settled(search, problem, exchange(search, problem, Pass(origin, double=True)))
    return better_of(search, problem, best, found)


def shift_rows(search: Search, problem: Problem, state: State) -> State:
    """On a fine grid two rows may have to move together: move one, and let the rest follow."""
    backend, each = problem.backend, 2 * _MOST_SHIFTED * exchange_bytes(search, problem)
    is_open = backend.to_host(state.fit.counts) >= len(problem.include) + 2
    while (is_open := is_open & (state.verdict > FINISHED)).any():
        before = backend.to_host(state.fit.misfit).copy()
        state = only_where(is_open, partial(in_memory, each, _shifted, search), problem, state)
        is_open &= backend.to_host(state.fit.misfit) < (1 - 1e-6) * before
    return state


def _shifted(search: Search, problem: Problem, best: State) -> State:
    """In each start one row gives way to one of its two nearest columns, which is then held."""
    backend, xp, single = problem.backend, problem.backend.xp, problem.unit.single
    groups = -xp.sort(-best.fit.groups[:, len(problem.include) :], axis=1)
    free = np.maximum(backend.to_host(xp.sum(xp.astype(groups >= 0, xp.int64), axis=1)), 1)
    shifted = min(int(free.max()), _MOST_SHIFTED)
    rows = backend.take_along(groups, backend.asarray(np.arange(shifted) % free[:, None]))
    rows = xp.where(rows < 0, 0, rows)
    nearness = abs2(backend, single.adjoint(single.columns(rows)))[:, 0, ...]
    nearest = backend.top_indices(xp.reshape(nearness, (-1, problem.groups)), 3)[:, 1:]
    held = xp.reshape(nearest, (problem.batch, 2 * shifted, 1))
    rows = xp.reshape(xp.stack([rows, rows], axis=-1), held.shape)
    for included in problem.include:
        held = xp.where(held == included, rows, held)
    rest = xp.where(
        (groups[:, None, :] == rows) | (groups[:, None, :] == held), -1, groups[:, None, :]
    )
    origin = with_included(problem, xp.concat([held, rest], axis=-1))

    # A further row would only make up for the one that is held.
    criterion = search.criterion.with_sparsity(problem, free + len(problem.include))
    how = Pass(origin, np.zeros((1, 2 * shifted), np.int64))
    holding = problem._replace(include=(*problem.include, 0))
    found = exchange(search._replace(criterion=criterion), holding, how)
    return better_of(search, problem, best, try_rows(search, problem, slots_of(problem, found.fit)))
