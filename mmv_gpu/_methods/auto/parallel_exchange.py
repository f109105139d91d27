"""The exchange for many rows whose columns are similar, as those of a blur are.

Similar columns offer the same gain, and each hides the other's loss, so they cannot move together.
Dissimilar ones can. A round therefore adds the best of each kind of column, beyond the count, and
then drops the weakest of each kind until the count is right again. That swaps a row for a better
neighbour. Gains, losses and similarity all come from a `Sketch`.

One problem is large enough to fill a device, so this takes one at a time, with its lists of groups
on the host.
"""

from typing import NamedTuple

import numpy as np

from mmv_gpu._core.fit import Fit, explained_energy, group_grams
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.projection import row_scores
from mmv_gpu._core.sketch import LEAST_DISTANCE, Sketch, is_first_of_its_kind, sketch_of
from mmv_gpu._linalg.arrays import HostArray, identity
from mmv_gpu._methods.auto.pursuit_steps import GREEDY_ROUNDS, ROUNDS, refit, row_price, stage_size
from mmv_gpu._methods.auto.state import Search, cheaper, with_included
from mmv_gpu.backend import Array

_IDLE_ROUNDS = 2
"""Neighbours gain nearly the same, so other probes pick other ones, which may do better."""
_LEANING_TO_NEIGHBOURS = 0.25
"""All columns around a misplaced row gain nearly the same, but the nearest is the likeliest to take
its place. A small power of the squared distance breaks that tie, and changes little else."""
_CANDIDATES = 8
"""For each row to add, so many are looked at, as most are like a better one."""


class _Measured(NamedTuple):
    """A fit of one problem on W slots."""

    fit: Fit
    sketch: Sketch
    gains: HostArray  # (groups,): 0 for those in the fit
    losses: HostArray  # (W,): ∞ for a slot that is empty or included
    groups: HostArray  # (W,)
    misfit: float
    price: float

    @property
    def n_active(self) -> int:
        return int(np.count_nonzero(self.groups >= 0))

    @property
    def movable(self) -> HostArray:
        """The groups that may leave."""
        return np.asarray(self.groups[np.isfinite(self.losses)])

    def strongest(self, count: int) -> HostArray:
        """Up to `count` groups that would gain anything, best first."""
        order = np.argsort(-self.gains)[:count]
        return np.asarray(order[self.gains[order] > 0])


def parallel_exchange(search: Search, problem: ScaledProblem, start: Fit) -> Fit:
    """From the fit `start` of one problem, best rows first, to one that no round improves."""
    moves = _Moves(search, problem)
    best = moves.pruned(moves.thinned(start))
    idle_rounds = 0
    for _ in range(ROUNDS):
        if best.misfit <= search.criterion.target_misfit:
            break
        additions = moves.additions(best)
        if not search.affordable(problem, np.array([additions.size > 0]), 1).any():
            break
        grown = moves.measured(np.concatenate([best.movable, additions]), best.fit)
        new = moves.pruned(grown)
        saving = best.misfit - new.misfit - best.price * (new.n_active - best.n_active)
        if saving > 0:
            best = new
        idle_rounds = 0 if saving > moves.significant_gain(best) else idle_rounds + 1
        if idle_rounds == _IDLE_ROUNDS:
            break
        if saving <= 0:
            best = moves.measured(best.movable, best.fit)
    fit, _ = cheaper(search, problem, start, best.fit)  # thinning may have spoilt a right start
    return fit


def parallel_selection(search: Search, problem: ScaledProblem, start: Fit) -> Fit:
    """For `effort="greedy"`: each round only adds rows, the best of each kind."""
    backend = problem.backend
    moves = _Moves(search, problem)
    current = moves.measured(_movable(problem, start), start)
    for _ in range(GREEDY_ROUNDS):
        size = stage_size(search, problem, current.fit, backend.asarray(current.gains[None]))
        size = backend.to_host(size)
        if not search.affordable(problem, size > 0, 1).any():
            break
        candidates = current.strongest(int(size[0]))
        additions = moves.first_of_each_kind(current, candidates)
        current = moves.measured(np.concatenate([current.movable, additions]), current.fit)
    return current.fit


def _movable(problem: ScaledProblem, fit: Fit) -> HostArray:
    groups = problem.backend.to_host(fit.groups)[0, len(problem.options.include) :]
    return np.asarray(groups[groups >= 0])


class _Moves:
    """The moves on one unit-scale `problem`."""

    def __init__(self, search: Search, problem: ScaledProblem) -> None:
        self._search = search
        self._problem = problem
        self._random = np.random.default_rng(0)
        limits = search.criterion.limits(problem)
        self._max_count = int(limits.max_count[0])
        self._max_testable = int(limits.max_testable[0])

    def thinned(self, start: Fit) -> _Measured:
        """The fit on the first of each kind among the groups of `start`."""
        problem = self._problem
        groups = _movable(problem, start)
        no_groups = problem.backend.asarray(np.array([[-1]]))
        columns = sketch_of(problem, no_groups, self._random).others
        is_first = is_first_of_its_kind(problem, columns, groups)
        return self.measured(groups[is_first], None)

    def additions(self, current: _Measured) -> HostArray:
        """The best groups of different kinds: those worth their price, and a rival for each row."""
        worthwhile = int(np.count_nonzero(current.gains > current.price))
        worthwhile = min(worthwhile, self._max_count - current.n_active)
        wanted = worthwhile + max(current.n_active, 1)
        # Close to the rank, any rows would fit.
        wanted = min(wanted, max((self._max_testable - current.n_active) // 2, 1))
        candidates = current.strongest(_CANDIDATES * wanted)
        backend = self._problem.backend
        distances = row_scores(backend, current.sketch.others, self._problem.options.group_size)
        distances = np.maximum(backend.to_host(distances)[0, candidates], LEAST_DISTANCE)
        merits = current.gains[candidates] / distances**_LEANING_TO_NEIGHBOURS
        return self.first_of_each_kind(current, candidates[np.argsort(-merits)])[:wanted]

    def first_of_each_kind(self, current: _Measured, candidates: HostArray) -> HostArray:
        is_first = is_first_of_its_kind(self._problem, current.sketch.others, candidates)
        return np.asarray(candidates[is_first])

    def pruned(self, current: _Measured) -> _Measured:
        """`current` without the groups that exceed the count, or are not worth their price."""
        while True:
            not_worthwhile = int(np.count_nonzero(current.losses < current.price))
            surplus = max(current.n_active - self._max_count, not_worthwhile)
            if not surplus:
                return current
            weakest = np.argsort(current.losses)[:surplus]
            is_first = is_first_of_its_kind(self._problem, current.sketch.chosen, weakest)
            leaving = current.groups[weakest[is_first]]
            current = self.measured(np.setdiff1d(current.movable, leaving), current.fit)

    def significant_gain(self, current: _Measured) -> float:
        """What one row seldom gains from noise."""
        price = self._search.criterion.price(self._problem, current.fit.counts, current.fit.misfit)
        return float(self._problem.backend.to_host(price)[0])

    def measured(self, movable: HostArray, before: Fit | None) -> _Measured:
        """The fit on the included groups and the `movable` ones, begun from the fit `before`."""
        search = self._search
        problem = self._problem
        backend = problem.backend
        slots = movable if movable.size else np.array([-1])
        slots = with_included(problem, backend.asarray(slots[None]))
        fit = refit(search, problem, slots, before).fit
        sketch = sketch_of(problem, fit.groups, self._random)
        search.monitor.pulse()

        groups = backend.to_host(fit.groups)[0]
        gains = np.array(backend.to_host(self._gains(fit, sketch))[0])
        gains[groups[groups >= 0]] = 0
        gains[list(problem.options.include)] = 0
        variances = group_grams(backend, sketch.chosen, problem.options.group_size)
        losses = backend.to_host(explained_energy(backend, fit.answer, variances, 1e-30))[0]
        may_leave = (groups >= 0) & (np.arange(groups.size) >= len(problem.options.include))
        losses = np.where(may_leave, losses, np.inf)
        misfit = float(backend.to_host(fit.misfit)[0])
        price = float(backend.to_host(row_price(search, problem, fit))[0])
        return _Measured(fit, sketch, gains, losses, groups, misfit, price)

    def _gains(self, fit: Fit, sketch: Sketch) -> Array:
        """(1, groups): a column's squared correlation, over its squared distance from the span."""
        problem = self._problem
        backend = problem.backend
        size = problem.options.group_size
        distances = group_grams(backend, sketch.others, size)
        if problem.ridge is not None:
            ridge = backend.xp.reshape(problem.ridge, (-1, 1, size))
            distances = distances + ridge * identity(backend, size, distances.dtype)
        correlations = problem.unit.adjoint(fit.residual)
        return explained_energy(
            backend, correlations, distances, LEAST_DISTANCE, problem.options.nonnegative
        )
