"""Hard thresholding pursuit, for many rows whose columns are dissimilar.

A round drops the rows that are worth least and adds those that would gain most, all at once, and
refits by conjugate gradients. Losses and gains take each column to be as far from the others as a
random one, so a round is kept only if its fit bears them out.
"""

from mmv_gpu._core.fit import Fit
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import scatter
from mmv_gpu._methods.auto.pursuit_steps import (
    GREEDY_ROUNDS,
    ROUNDS,
    Scored,
    refit,
    row_price,
    stage_size,
)
from mmv_gpu._methods.auto.state import Search, either, with_included
from mmv_gpu.backend import Array

_LEAST_SAVING = 0.01
"""A round that changes the misfit by a smaller share is the last."""
_DISTRUST = 4
"""After a round that failed, gains count so many times less, and so fewer rows are swapped."""
_MARKUPS = (2, 4, 8, 16)
"""Among coherent columns a loss may be overstated by so much, and keep a row of noise."""


def hard_thresholding(search: Search, problem: ScaledProblem, best: Scored) -> Fit:
    """From a rough fit to a rough one that no round improves."""
    backend = problem.backend
    xp = backend.xp
    trust = xp.ones_like(best.fit.misfit)  # in the gains; 0 once a problem is finished
    for _ in range(ROUNDS):
        best, saving = _round(search, problem, best, trust, trust > 0)
        is_going = xp.abs(saving) > _LEAST_SAVING * best.fit.misfit
        trust = xp.where(saving > 0, trust, trust / _DISTRUST)
        trust = xp.where(is_going, trust, 0.0)
        if not backend.to_host(xp.any(is_going)):
            break
    if search.criterion.finds_count and not search.route.is_incoherent:
        no_trust = xp.zeros_like(trust)  # so these rounds only drop rows
        for markup in _MARKUPS:
            best, _ = _round(search, problem, best, no_trust, best.fit.counts > 0, markup)
    return best.fit


def stagewise_selection(search: Search, problem: ScaledProblem, best: Scored) -> Fit:
    """For `effort="greedy"`: each round only adds rows, as many as `stage_size` says."""
    backend = problem.backend
    xp = backend.xp
    fixed = len(problem.options.include)
    for _ in range(GREEDY_ROUNDS):
        sizes = stage_size(search, problem, best.fit, best.gains)
        if not search.affordable(problem, backend.to_host(sizes > 0), 1).any():
            break
        held = best.fit.groups[:, fixed:]
        is_held = scatter(backend, held >= 0, held, held >= 0, problem.groups)
        worth = xp.where(is_held, xp.inf, best.gains)
        counts = fixed + xp.count_nonzero(held >= 0, axis=1) + sizes
        groups = _best_groups(problem, worth, xp.zeros_like(best.fit.misfit), counts)
        best = refit(search, problem, groups, best.fit, is_rough=True)
    return best.fit


def _round(
    search: Search,
    problem: ScaledProblem,
    old: Scored,
    trust: Array,
    wanted: Array,
    markup: float = 1.0,
) -> tuple[Scored, Array]:
    """The better of `old` and the next fit, where `wanted` (B,); and the saving, or 0 if untried.

    The next has the rows whose loss, or `trust` times their gain, is `markup` times their price.
    """
    backend = problem.backend
    xp = backend.xp
    max_count, _, _ = search.criterion.on_device(problem)
    price = row_price(search, problem, old.fit)
    gain = trust * old.fit.gain
    may_drop = old.fit.weakest < xp.maximum(gain, markup * price)
    may_add = (old.fit.counts < max_count) & (gain > price)
    has_too_many = old.fit.counts > max_count
    is_tried = search.affordable(problem, backend.to_host(wanted & (may_drop | may_add)), 1)
    is_tried |= backend.to_host(has_too_many)  # which no budget excuses
    if not is_tried.any():
        return old, xp.zeros_like(trust)

    groups = _best_groups(problem, old.worth(problem, trust[:, None]), markup * price, max_count)
    new = refit(search, problem, groups, old.fit, is_rough=True)
    added = xp.astype(new.fit.counts - old.fit.counts, price.dtype)
    saving = old.fit.misfit - new.fit.misfit - price * added
    saving = xp.where(has_too_many, xp.inf, saving)
    saving = xp.where(backend.asarray(is_tried), saving, 0.0)
    wins = saving > 0
    fit = either(backend, wins, new.fit, old.fit)
    return Scored(fit, xp.where(wins[:, None], new.gains, old.gains)), saving


def _best_groups(problem: ScaledProblem, worth: Array, price: Array, max_count: Array) -> Array:
    """(B, W): the included groups and those `worth` their `price`, up to `max_count` (B,)."""
    backend = problem.backend
    xp = backend.xp
    worthwhile = xp.count_nonzero(worth > price[:, None], axis=1)
    counts = xp.minimum(worthwhile, max_count - len(problem.options.include))
    width = max(int(backend.to_host(xp.max(counts))), 1)
    ranked = backend.top_indices(worth, width)
    places = xp.arange(width, device=backend.device)
    return with_included(problem, xp.where(places < counts[:, None], ranked, -1))
