"""The exchange's rules: forward selection, backward elimination and swaps, on one tableau.

`stepwise` is the definition that a backend's compiled form is held to.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.tableau import Columns, Tableau
from mmv_gpu._linalg.arrays import (
    HostArray,
    empty_slots_last,
    per_problem,
    rows_of,
    scatter,
    spread_groups,
    upload,
)
from mmv_gpu._linalg.operations import operation
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu.backend import Array, Backend

_GAP = 4
"""A full fit whose weakest row gains so many times the best other needs no look ahead."""


class Start(NamedTuple):
    """Where the exchange begins."""

    groups: HostArray  # (B, W), −1 in empty slots
    coefficients: Array | None  # (B, C, J, W·g): any at all; None for zeros
    residual: Array  # (B, C, J, M): theirs, in the device's best precision, before
    factor: HostArray  # (B,): this scales it to their units
    misfit: HostArray  # (B,): of the coefficients
    penalty: float  # the ridge on them

    def correlations(self, backend: Backend, columns: Columns) -> Array:
        """(B, C, J, N): of the columns with the scaled residual."""
        residual = backend.xp.astype(self.residual, columns.matrix.dtype, copy=True)
        residual *= per_problem(upload(backend, self.factor, residual))
        return DenseSensing(backend, columns.matrix).adjoint(residual)

    def tableau(self, backend: Backend, columns: Columns, nonnegative: bool) -> Tableau:
        xp, pull = backend.xp, self.correlations(backend, columns)
        if self.penalty and self.coefficients is not None:
            slots, size = backend.asarray(self.groups), columns.blocks.shape[-1]
            rows, used = rows_of(backend, slots, size), spread_groups(backend, slots >= 0, size)
            values = xp.permute_dims(self.penalty * self.coefficients, (0, 3, 1, 2))
            pull -= xp.moveaxis(scatter(backend, values, rows, used, pull.shape[-1]), 1, -1)
        return Tableau.of(
            backend, columns, nonnegative, self.groups, self.coefficients, pull, self.misfit
        )


class Rules(NamedTuple):
    """Row k + 1 is worth having if k < most, and it gains more than prices[kind, k] times a level.

    The level is `noise` where that is above zero, and else the misfit without the row.
    """

    most: HostArray  # (B,)
    prices: HostArray  # (kinds, above the largest `most`)
    kind: HostArray  # (B,)
    noise: HostArray  # (B,)
    enough: HostArray  # (B,): the misfit at which no further row is wanted
    lookahead: HostArray  # (B,): the worthless rows in a run that forward selection takes
    fixed: int  # the first so many slots stay
    nonnegative: bool
    least_gain: float  # the share of the misfit that a swap must win
    rounds: int  # of selection, elimination and swaps
    swaps: int  # at most, in a round
    path: bool  # whether to pass through every count, and keep the best fit of each


class Selection(NamedTuple):
    """Along a path, `groups` and `misfit` have a second axis, for the counts 0 to `most`."""

    groups: HostArray  # (B, W), −1 in empty slots
    misfit: HostArray  # (B,); ∞ for a count that the path did not reach
    gain: HostArray  # (B,): of the best row left out


Move = Callable[[Tableau], HostArray]
"""Makes one move where there is one to make, and says (B,) where."""


@operation
def stepwise(
    backend: Backend, columns: Columns, start: Start, rules: Rules, pulse: Callable[[], None]
) -> Selection:
    """Change each problem's rows until no single move helps. `pulse` may raise to end it."""
    tableau = start.tableau(backend, columns, rules.nonnegative)
    moves = _Moves(rules, pulse)
    if rules.path:
        return moves.path(tableau)
    moves.repeat(moves.round, tableau, rules.rounds)
    return Selection(tableau.groups, tableau.misfit, tableau.best_addition()[1])


class _Moves:
    def __init__(self, rules: Rules, pulse: Callable[[], None]) -> None:
        self._rules, self._pulse = rules, pulse
        self._misses = np.zeros(len(rules.most), int)
        self._widest = int((rules.most + rules.lookahead).max())

    def repeat(self, move: Move, tableau: Tableau, times: int) -> HostArray:
        """Move up to so many `times`, each problem until it first stands still; (B,) which moved.

        A `move` must not touch a problem that it has left alone before, unless `times` is small.
        """
        ever = np.zeros(len(tableau.groups), bool)
        for done in range(1, times + 1):
            self._pulse()
            moved = move(tableau)
            ever |= moved
            if not moved.any():
                break
            # Masking spares a copy while most still move. A round is never idle, so it needs one.
            if moved.mean() < (1 if move == self.round else 0.6):
                part = tableau.select(moved)
                self.repeat(move, part, times - done)
                tableau.update(moved, part)
                break
        return ever

    def round(self, tableau: Tableau) -> HostArray:
        self._misses[tableau.positions] = 0
        self.repeat(self.add, tableau, self._widest)
        self.repeat(self.drop, tableau, tableau.groups.shape[1])
        return self.repeat(self.swap, tableau, self._rules.swaps)

    def add(self, tableau: Tableau) -> HostArray:
        rules, at, counts = self._rules, tableau.positions, tableau.counts
        where = (tableau.misfit > rules.enough[at]) & (self._misses[at] <= rules.lookahead[at])
        if where.any():
            groups, gains = tableau.best_addition()
            worthwhile = self._is_worthwhile(at, counts, gains, tableau.misfit)
            self._misses[at[where]] = np.where(worthwhile, 0, self._misses[at] + 1)[where]
            where &= (gains > 0) & (self._misses[at] <= rules.lookahead[at])
        if (is_full := where & (counts == rules.most[at])).any():
            is_clear = is_full & (counts > rules.fixed) & (self._weakest(tableau)[1] > _GAP * gains)
            self._misses[at[is_clear]] = self._widest + 1
            where &= ~is_clear
        if where.any():
            tableau.add(groups, where)
        return np.asarray(where)

    def drop(self, tableau: Tableau) -> HostArray:
        at, counts = tableau.positions, tableau.counts
        slots, losses = self._weakest(tableau)
        without = tableau.misfit + losses
        needed = self._is_worthwhile(at, counts - 1, losses, without)
        where = (counts > self._rules.fixed) & ~(needed & (without > self._rules.enough[at]))
        if where.any():
            tableau.drop(slots, where)
        return np.asarray(where)

    def swap(self, tableau: Tableau) -> HostArray:
        where = tableau.misfit > self._rules.enough[tableau.positions]
        if where.any():
            slots, groups, gains = tableau.best_swap(self._rules.fixed)
            where &= gains > self._rules.least_gain * tableau.misfit
        if where.any():
            tableau.add(groups, where)
            tableau.drop(slots, where)
        return np.asarray(where)

    def _weakest(self, tableau: Tableau) -> tuple[HostArray, HostArray]:
        losses = tableau.losses(signed=True)
        losses[:, : self._rules.fixed] = np.inf
        least = losses.min(axis=1)
        tied = np.where(losses == least[:, None], tableau.groups, np.iinfo(np.int64).max)
        return tied.argmin(axis=1), least

    def _is_worthwhile(
        self, at: HostArray, counts: HostArray, gains: HostArray, misfits: HostArray
    ) -> HostArray:
        rules = self._rules
        prices = rules.prices[rules.kind[at], np.clip(counts, 0, rules.most[at])]
        levels = np.where(rules.noise[at] > 0, rules.noise[at], misfits)
        return np.asarray((counts < rules.most[at]) & (gains > prices * levels))

    def path(self, tableau: Tableau) -> Selection:
        """Up to `most` rows and down again, with swaps at every count."""
        rules, batch, width = self._rules, len(tableau.groups), int(self._rules.most.max())
        groups = np.full((batch, width + 1, max(width, 1)), -1)
        misfit = np.full((batch, width + 1), np.inf)

        def settle() -> None:
            self.repeat(self.swap, tableau, rules.swaps)
            counts = tableau.counts
            better = np.flatnonzero(tableau.misfit < misfit[np.arange(batch), counts])
            packed = empty_slots_last(tableau.groups)[:, : groups.shape[2]]
            groups[better, counts[better], : packed.shape[1]] = packed[better]
            misfit[better, counts[better]] = tableau.misfit[better]

        settle()
        while (where := (tableau.counts < rules.most) & (tableau.misfit > rules.enough)).any():
            best, gains = tableau.best_addition()
            if not (where & (gains > 0)).any():
                break
            tableau.add(best, where & (gains > 0))
            settle()
        while (where := tableau.counts > rules.fixed).any():
            tableau.drop(self._weakest(tableau)[0], where)
            settle()
        return Selection(groups, misfit, np.zeros(batch))
