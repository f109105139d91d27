"""Stage 3: swap chosen rows for unchosen ones while that lowers the misfit."""

import numpy as np

from mmv_gpu._core.fit import Fit, fit_rows
from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import (
    HostArray,
    scatter,
)
from mmv_gpu._methods.auto.evidence import survey
from mmv_gpu._methods.auto.offers import offer, same_misfit
from mmv_gpu._methods.auto.search import Search
from mmv_gpu._methods.auto.swap_gains import swap_gains
from mmv_gpu.backend import Array

_WORTHWHILE = 1e-9
"""The least share of the misfit that a swap must win."""
_WANDERING_STEPS = 24


def exchange(search: Search, part: Problem) -> None:
    """Improve the best fits of `part` by swaps, and by rows joining or leaving."""
    backend, xp = part.backend, part.backend.xp
    for _ in range(8):
        _swap_to_a_minimum(search, part)
        groups, used = search.best_of(part)
        gains = survey(part, fit_rows(part, groups, used)).gains
        held = scatter(backend, used, groups, used, part.groups)
        before = search.misfit[part.positions]
        offer(search, part, xp.where(held, xp.inf, gains), search.count[part.positions])
        changed = ~same_misfit(search.misfit[part.positions], before)
        again = search.is_open(part) & changed
        if not again.any():
            return
        part = part.select(again)


def _swap_to_a_minimum(search: Search, part: Problem) -> None:
    backend = part.backend
    # Swaps far apart hardly interact, so try several at once until that first fails.
    at_once = 1 + search.count[part.positions] // 16
    for _ in range(50 + 4 * int(search.count[part.positions].max())):
        search.terms.monitor.pulse()
        fit = fit_rows(part, *search.best_of(part))
        groups, hopeful = _best_swaps(part, fit, at_once)
        before = search.misfit[part.positions]
        hopeful = backend.to_host(hopeful) & (before > part.precision**2)
        if not hopeful.any():
            return
        search.keep(part, fit_rows(part, groups, fit.used))
        improved = search.misfit[part.positions] < before * (1 - _WORTHWHILE)
        going = hopeful & (improved | (at_once > 1))
        if not going.any():
            return
        part, at_once = part.select(going), np.where(improved, at_once, 1)[going]


def _best_swaps(part: Problem, fit: Fit, at_once: HostArray) -> tuple[Array, Array]:
    """The groups (B, W) after up to `at_once` (B,) swaps, and whether any swap promises a gain."""
    backend, xp = part.backend, part.backend.xp
    gains = swap_gains(part, fit)
    partner, gain = xp.argmax(gains, axis=-1), xp.max(gains, axis=-1)

    slots = xp.arange(gain.shape[1], device=backend.device)
    mine, other = gain[:, :, None], gain[:, None, :]
    outranked = (other > mine) | ((other == mine) & (slots < slots[:, None]))
    contested = xp.any(outranked & (partner[:, :, None] == partner[:, None, :]), axis=-1)
    rank = xp.sum(xp.astype(outranked, xp.int64), axis=-1)
    swap = (gain > _WORTHWHILE * fit.misfit[:, None]) & ~contested
    swap = swap & (rank < backend.asarray(at_once)[:, None])
    return xp.where(swap, partner, fit.groups), xp.any(swap, axis=-1)


def wander(search: Search, part: Problem) -> None:
    """Tabu search from the best fits: take the best swap even uphill, and bar its undoing.

    This crosses the low ridges between the minima of a coherent Φ, where two rows must move
    together.
    """
    backend, xp = part.backend, part.backend.xp
    counts = search.count[part.positions]
    fit = fit_rows(part, *search.best_of(part))
    slots = xp.arange(fit.groups.shape[1], device=backend.device)
    groups = xp.arange(part.groups, device=backend.device)
    # The step before which a slot may not be emptied, or a group taken back.
    slot_barred = xp.zeros_like(fit.groups)
    group_barred = xp.zeros((part.batch, part.groups), dtype=slots.dtype, device=backend.device)
    tenure = backend.asarray(np.minimum(counts // 2, 2))[:, None]
    for step in range(_WANDERING_STEPS):
        search.terms.monitor.pulse()
        barred = (slot_barred > step)[:, :, None] | (group_barred > step)[:, None, :]
        gains = xp.where(barred, -xp.inf, swap_gains(part, fit))
        gain = xp.max(gains, axis=-1)
        slot = xp.argmax(gain, axis=-1, keepdims=True)
        moving = (slots == slot) & (gain > -xp.inf)
        leaving = backend.take_along(fit.groups, slot)
        slot_barred = xp.where(moving, step + 1 + tenure, slot_barred)
        group_barred = xp.where(groups == leaving, step + 6, group_barred)
        fit = fit_rows(part, xp.where(moving, xp.argmax(gains, axis=-1), fit.groups), fit.used)
        search.keep(part, fit)


def exchange_workspace(search: Search, groups: int) -> int:
    """Entries that one problem's tables take, on `groups` of Φ's."""
    problem = search.problem
    _, channels, columns, _ = problem.y.shape
    depth = 1 if problem.group_size == 1 else problem.group_size + columns
    per_column = 4 * (int(search.count.max()) + 2) * depth + problem.sensing.shape[0]
    return int(channels * per_column * groups * problem.group_size)
