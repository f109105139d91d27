"""The table on which the moves are made when they are priced by non-negative fits.

Those prices are dear, so each problem's are kept until it moves. A fit is made only when it is
asked for, which makes one of a swap's addition and drop. A group that it leaves at zero gives up
its slot, as a row does in the active-set method.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.subset import FIRST_SWAPS, TRIALS, Subset, correlations_of
from mmv_gpu._linalg.arrays import HostArray, item_bytes, padded, spread_groups
from mmv_gpu._linalg.nonnegative import pivoting_workspace
from mmv_gpu._linalg.operations import is_compiled
from mmv_gpu._linalg.trial_fits import trial_fits
from mmv_gpu.backend import Array


def table_bytes(problem: ScaledProblem, slots: int, most_paired: int) -> int:
    """The memory that one problem's moves among so many `slots` may take."""
    _, channels, signals, m = problem.y.shape
    n = problem.sensing.shape[1]
    rows = (slots + TRIALS + 2) * problem.options.group_size
    entries = 3 * signals * (n + m) + 6 * signals * rows + 3 * rows * (2 * n + m + rows)
    if not problem.unit.shared:
        entries += 3 * m * n
    if not is_compiled(problem.backend, trial_fits):
        entries += slots * pivoting_workspace(rows + n, signals, rows)
    copies = 1 + FIRST_SWAPS * min(slots, most_paired)
    return int(copies * channels * entries * item_bytes(problem.backend, problem.y.dtype))


class _Price(NamedTuple):
    values: tuple[Array, ...]  # (B,) each
    is_stale: HostArray  # (B,)


class ConstrainedTable:
    """A `Table` for a unit-scale `problem`, from (B, W) `groups` that begin with the included.

    It looks for swaps among up to `most_swapped` rows, and for pairs of them among `most_paired`.
    """

    def __init__(
        self, problem: ScaledProblem, groups: Array, most_swapped: int = 0, most_paired: int = 0
    ) -> None:
        self._most_swapped = most_swapped
        self._most_paired = most_paired
        self.backend = problem.backend
        xp = self.backend.xp
        self._size = problem.options.group_size
        shape = (*problem.y.shape[:3], groups.shape[1] * self._size)
        zeros = xp.zeros(shape, dtype=problem.y.dtype, device=self.backend.device)
        self._subset = Subset(problem, correlations_of(problem), groups, zeros)
        self._misfit = xp.zeros_like(problem.size)
        self._has_moved = np.ones(problem.batch, bool)
        self._prices: dict[str, _Price] = {}
        if problem.options.sum_to_one:  # which needs a row
            self.add(self._subset.best_alone(), xp.all(groups < 0, axis=1))

    @property
    def groups(self) -> Array:
        return self._fitted().groups

    @property
    def counts(self) -> Array:
        xp = self.backend.xp
        return xp.sum(xp.astype(self.groups >= 0, xp.int64), axis=1)

    @property
    def misfit(self) -> Array:
        self._fitted()
        return self._misfit

    def best_addition(self) -> tuple[Array, Array]:
        groups, gains = self._priced("addition", Subset.best_addition)
        return groups, gains

    def weakest(self, fixed: int) -> tuple[Array, Array]:
        slots, losses = self._priced("drop", lambda subset: subset.weakest(fixed))
        return slots, losses

    def best_swap(self, fixed: int) -> tuple[Array, Array, Array]:
        slots, groups, gains = self._priced("swap", lambda subset: self._swap(subset, fixed))
        return slots, groups, gains

    def _swap(self, subset: Subset, fixed: int) -> tuple[Array, ...]:
        """The best single swap, or where none helps, the first of the best pair."""
        backend = self.backend
        counts = np.count_nonzero(backend.to_host(subset.groups) >= 0, axis=1)
        nowhere = backend.xp.zeros_like(subset.groups[:, 0])
        best: tuple[Array, ...] = (nowhere, nowhere, backend.xp.zeros_like(subset.problem.size))
        for price, fewest, most_rows in (
            (Subset.best_swap, 1, self._most_swapped),
            (Subset.best_pair, 2, self._most_paired),
        ):
            is_due = (counts - fixed >= fewest) & (counts * self._size <= most_rows)
            is_due &= backend.to_host(best[2]) == 0
            if is_due.any():
                best = self._all_merged(is_due, best, price(subset.select(is_due), fixed))
        return best

    def add(self, groups: Array, where: Array) -> None:
        if self._moves(where):
            xp = self.backend.xp
            held = xp.concat([self._subset.groups, xp.where(where, groups, -1)[:, None]], axis=1)
            self._hold(held, padded(self.backend, self._subset.x, held.shape[1] * self._size))

    def drop(self, slots: Array, where: Array) -> None:
        if self._moves(where):
            xp = self.backend.xp
            held = self._subset.groups
            goes = xp.arange(held.shape[1], device=self.backend.device) == slots[:, None]
            goes = goes & where[:, None]
            is_zero = spread_groups(self.backend, goes, self._size)[:, None, None, :]
            self._hold(xp.where(goes, -1, held), xp.where(is_zero, 0.0, self._subset.x))

    def reserve(self, width: int) -> None:
        """Each addition brings its own slot."""

    def select(self, keep: HostArray) -> "ConstrainedTable":
        part = copy(self)
        part._subset = self._fitted().select(keep)
        places = self.backend.asarray(np.flatnonzero(keep))
        part._misfit = self.backend.take(self._misfit, places)
        part._has_moved = self._has_moved[keep]
        part._prices = {
            name: _Price(tuple(self.backend.take(one, places) for one in values), is_stale[keep])
            for name, (values, is_stale) in self._prices.items()
        }
        return part

    def update(self, keep: HostArray, part: "ConstrainedTable") -> None:
        self._note_moves(keep)
        self._take_fits(keep, part.groups, part._subset.x, part.misfit)

    def _moves(self, where: Array) -> bool:
        """Whether any problem does. Those that do lose their fits and prices."""
        moves = self.backend.to_host(where)
        self._note_moves(moves)
        return bool(moves.any())

    def _note_moves(self, moves: HostArray) -> None:
        self._has_moved = self._has_moved | moves
        for name, price in self._prices.items():
            self._prices[name] = price._replace(is_stale=price.is_stale | moves)

    def _hold(self, groups: Array, x: Array) -> None:
        self._subset = self._subset.holding(groups, x)

    def _fitted(self) -> Subset:
        if self._has_moved.any():
            self._take_fits(self._has_moved, *self._subset.select(self._has_moved).fitted())
        return self._subset

    def _take_fits(self, where: HostArray, groups: Array, x: Array, misfit: Array) -> None:
        """For the problems `where` (B,) holds. Every problem has its empty slots last."""
        backend = self.backend
        xp = backend.xp
        old = self._subset
        width = max(groups.shape[1], old.groups.shape[1])
        groups = self._merged(
            where, *(padded(backend, one, width, fill=-1) for one in (old.groups, groups))
        )
        x = self._merged(where, *(padded(backend, one, width * self._size) for one in (old.x, x)))
        width = max(int(backend.to_host(xp.count_nonzero(xp.any(groups >= 0, axis=0)))), 1)
        self._hold(groups[:, :width], x[..., : width * self._size])
        self._misfit = self._merged(where, self._misfit, misfit)
        self._has_moved = self._has_moved & ~where

    def _priced(self, name: str, price: Callable[[Subset], tuple[Array, ...]]) -> tuple[Array, ...]:
        subset = self._fitted()
        if name not in self._prices:
            values = price(subset)
        else:
            values, is_stale = self._prices[name]
            if is_stale.any():
                values = self._all_merged(is_stale, values, price(subset.select(is_stale)))
        self._prices[name] = _Price(values, np.zeros(subset.problem.batch, bool))
        return values

    def _all_merged(
        self, where: HostArray, old: tuple[Array, ...], new: tuple[Array, ...]
    ) -> tuple[Array, ...]:
        return tuple(self._merged(where, *pair) for pair in zip(old, new, strict=True))

    def _merged(self, where: HostArray, old: Array, new: Array) -> Array:
        """A copy of `old` with `new` in the problems `where` (B,) holds."""
        if where.all():
            return new
        backend = self.backend
        places = backend.asarray(np.flatnonzero(where))
        return backend.put(backend.xp.asarray(old, copy=True), places, new)
