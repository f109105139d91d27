"""The moves of stepwise regression: forward selection, backward elimination and swaps.

A round makes them in that order, each until it no longer helps. Rounds go on while a swap does.
Every problem keeps its own phase on the device, where its moves are decided and made. The host
looks only between runs of moves, to drop the finished problems and to size the next runs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mmv_gpu._core.rules import Rules, Thresholds
from mmv_gpu._linalg.arrays import HostArray, empty_slots_last, select
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu.backend import Array, Backend

_ADDING, _DROPPING, _SWAPPING, _FINISHED = range(4)
_LONGEST_RUN = 8
"""A run that proves too short doubles, up to this. A finished problem idles to its end."""
_LEAST_SHARE_GOING = 0.8
"""While more of the problems go on, letting the others idle costs less than a copy of the table."""


class Table(Protocol):
    """The fits of a batch on W slots, which price and make moves. Arrays are on the device."""

    backend: Backend

    @property
    def groups(self) -> Array:
        """(B, W), −1 in empty slots."""

    @property
    def counts(self) -> Array:
        """(B,)."""

    @property
    def misfit(self) -> Array:
        """(B,)."""

    def best_addition(self) -> tuple[Array, Array]:
        """(B,) each: the unchosen group that lowers the misfit most, and by how much."""

    def weakest(self, fixed: int) -> tuple[Array, Array]:
        """(B,) each: the slot, beyond the first `fixed`, that is missed least; and its loss."""

    def best_swap(self, fixed: int) -> tuple[Array, Array, Array]:
        """(B,) each: the best swap's slot, beyond the first `fixed`; its group; and its gain."""

    def add(self, groups: Array, where: Array) -> None:
        """Put `groups` (B,) in an empty slot, in the problems `where` (B,) holds."""

    def drop(self, slots: Array, where: Array) -> None:
        """Empty `slots` (B,), in the problems `where` (B,) holds."""

    def reserve(self, width: int) -> None:
        """Have at least so many slots."""

    def select(self, keep: HostArray) -> Self:
        """A copy for the problems where the boolean (B,) `keep` holds."""

    def update(self, keep: HostArray, part: Self) -> None:
        """Write back what `select(keep)` has become."""


class _Progress(NamedTuple):
    """Each is (B,) on the device."""

    phase: Array
    misses: Array  # the worthless rows that forward selection has just taken
    swaps: Array  # in this round
    rounds_left: Array


class _Look(NamedTuple):
    """What the host reads between runs. Each is (B,)."""

    phase: HostArray
    counts: HostArray
    max_count: HostArray
    lookahead: HostArray


class Moves:
    """The `rules`, applied to any `Table`. `pulse` may raise."""

    def __init__(self, backend: Backend, rules: Rules, pulse: Callable[[], None]) -> None:
        self._backend = backend
        self._rules = rules
        self._pulse = pulse

    def to_a_minimum(self, table: Table, thresholds: Thresholds) -> None:
        """Move until no single move helps."""
        self._run(table, thresholds, self._begin(table, _ADDING, self._rules.rounds))

    def follow_path(self, table: Table, thresholds: Thresholds) -> tuple[HostArray, HostArray]:
        """Up to `max_count` rows and down again, with swaps at every count.

        Gives the best groups (B, L + 1, W) and their misfits (B, L + 1) for the counts 0 to L.
        """
        backend = self._backend
        rules = self._rules
        batch = table.counts.shape[0]
        length = int(rules.max_count.max()) + 1
        groups = np.full((batch, length, rules.width), -1)
        misfits = np.full((batch, length), np.inf)

        def visit() -> int:
            """Swap, keep what is the best so far at its count, and give the largest count."""
            self._run(table, thresholds, self._begin(table, _SWAPPING, 1))
            held = empty_slots_last(backend.to_host(table.groups))[:, : rules.width]
            counts = np.count_nonzero(held >= 0, axis=1)
            misfit = backend.to_host(table.misfit)
            better = np.flatnonzero(misfit < misfits[np.arange(batch), counts])
            groups[better, counts[better], : held.shape[1]] = held[better]
            misfits[better, counts[better]] = misfit[better]
            return int(counts.max())

        largest = visit()
        while True:
            best, gains = table.best_addition()
            adds = (table.counts < thresholds.max_count) & (table.misfit > thresholds.target_misfit)
            adds &= gains > 0
            if not backend.to_host(backend.xp.any(adds)):
                break
            table.reserve(largest + 1)
            table.add(best, adds)
            largest = visit()
        while largest > rules.fixed:
            table.drop(table.weakest(rules.fixed)[0], table.counts > rules.fixed)
            largest = visit()
        return groups, misfits

    def _begin(self, table: Table, phase: int, rounds: int) -> _Progress:
        zeros = self._backend.xp.zeros_like(table.counts)
        return _Progress(zeros + phase, zeros, zeros, zeros + rounds)

    def _run(self, table: Table, thresholds: Thresholds, progress: _Progress) -> None:
        """Go on until every problem is finished."""
        backend = self._backend
        parents: list[tuple[Table, HostArray]] = []
        runs = np.ones(_FINISHED, int)  # for each phase
        while True:
            watched = [progress.phase, table.counts, thresholds.max_count, thresholds.lookahead]
            look = _Look(*backend.to_host(backend.xp.stack(watched)))
            is_going = look.phase != _FINISHED
            if not is_going.any():
                break
            if is_going.mean() < _LEAST_SHARE_GOING:
                parents.append((table, is_going))
                table = table.select(is_going)
                thresholds = select(backend, thresholds, is_going)
                progress = select(backend, progress, is_going)
            look = _Look(*(values[is_going] for values in look))
            was_too_short = np.isin(np.arange(_FINISHED), look.phase)
            runs = np.where(was_too_short, np.minimum(2 * runs, _LONGEST_RUN), runs)
            progress = self._runs_of_moves(table, thresholds, progress, look, runs)
        for parent, is_kept in reversed(parents):
            parent.update(is_kept, table)
            table = parent

    def _runs_of_moves(
        self,
        table: Table,
        thresholds: Thresholds,
        progress: _Progress,
        look: _Look,
        runs: HostArray,
    ) -> _Progress:
        """Additions, drops and swaps: as many as are sure to be due, or else `runs` more."""
        is_adding = look.phase == _ADDING
        missing = look.max_count - look.counts
        additions = look.lookahead + np.minimum(
            missing, runs[_ADDING] if self._has_prices else missing
        )
        additions = np.where(is_adding, np.maximum(additions, 0), 0)
        excess = np.maximum(additions - missing, look.lookahead if self._has_prices else 0)
        drops = np.where(look.phase <= _DROPPING, excess + runs[_DROPPING], 0)

        # Each phase takes one step more than it makes moves, to find that none is left.
        steps = int(additions.max()) + int(is_adding.any())
        table.reserve(int(np.where(is_adding, look.counts + steps, look.counts).max()) + 1)
        first_full = min(int(np.where(is_adding, missing, steps).clip(0).min()), steps)
        for step, count in (
            (partial(self._add, may_be_full=False), first_full),
            (partial(self._add, may_be_full=True), steps - first_full),
            (self._drop, int(drops.max())),
            (self._swap, int(runs[_SWAPPING])),
        ):
            for _ in range(count):
                self._pulse()
                progress = step(table, thresholds, progress)
        return progress

    @property
    def _has_prices(self) -> bool:
        return self._rules.prices is not None

    def _add(
        self, table: Table, thresholds: Thresholds, progress: _Progress, may_be_full: bool
    ) -> _Progress:
        backend = self._backend
        rules = self._rules
        groups, gains = table.best_addition()
        # Only a full fit is judged by its weakest row, which may be dear to find.
        weakest = table.weakest(rules.fixed)[1] if may_be_full else gains
        price = rules.least_gains(backend, thresholds, table.counts, table.misfit)
        adds, phase, misses = _decide_addition(
            backend,
            progress.phase,
            progress.misses,
            counts=table.counts,
            max_count=thresholds.max_count,
            lookahead=thresholds.lookahead,
            is_on_target=table.misfit <= thresholds.target_misfit,
            gains=gains,
            price=price,
            weakest=weakest,
            clear_gap=rules.clear_gap,
            fixed=rules.fixed,
        )
        table.add(groups, adds)
        return progress._replace(phase=phase, misses=misses)

    def _drop(self, table: Table, thresholds: Thresholds, progress: _Progress) -> _Progress:
        backend = self._backend
        slots, losses = table.weakest(self._rules.fixed)
        without = table.misfit + losses
        price = self._rules.least_gains(backend, thresholds, table.counts - 1, without)
        is_needed = (table.counts <= thresholds.max_count) & (losses > price)
        is_needed &= without > thresholds.target_misfit
        is_dropping = progress.phase == _DROPPING
        drops = is_dropping & (table.counts > self._rules.fixed) & ~is_needed
        table.drop(slots, drops)
        phase = backend.xp.where(is_dropping & ~drops, _SWAPPING, progress.phase)
        return progress._replace(phase=phase)

    def _swap(self, table: Table, thresholds: Thresholds, progress: _Progress) -> _Progress:
        rules = self._rules
        slots, groups, gains = table.best_swap(rules.fixed)
        helps = (table.misfit > thresholds.target_misfit) & (
            gains > rules.least_gain * table.misfit
        )
        swaps, *following = _decide_swap(self._backend, *progress, helps, rules.swaps)
        table.add(groups, swaps)
        table.drop(slots, swaps)
        return _Progress(*following)


@elementwise
def _decide_addition(
    xp: Any,
    phase: Array,
    misses: Array,
    counts: Array,
    max_count: Array,
    lookahead: Array,
    is_on_target: Array,
    gains: Array,
    price: Array | float,
    weakest: Array,
    clear_gap: float,
    fixed: int,
) -> tuple[Array, Array, Array]:
    """Where to add the best group, and the phase and the misses after that."""
    is_worthwhile = (counts < max_count) & (gains > price)
    misses = xp.where(is_worthwhile, 0, misses + 1)
    is_clear = (counts == max_count) & (counts > fixed) & (weakest > clear_gap * gains)
    is_adding = phase == _ADDING
    adds = is_adding & ~is_on_target & (gains > 0) & (misses <= lookahead) & ~is_clear
    return adds, xp.where(is_adding & ~adds, _DROPPING, phase), xp.where(adds, misses, 0)


@elementwise
def _decide_swap(
    xp: Any,
    phase: Array,
    misses: Array,
    swaps: Array,
    rounds_left: Array,
    helps: Array,
    most_swaps: int,
) -> tuple[Array, ...]:
    """Where to make the best swap, and the fields of the `_Progress` after that."""
    is_swapping = phase == _SWAPPING
    makes_swap = is_swapping & helps & (swaps < most_swaps)
    ends_round = is_swapping & ~makes_swap
    rounds_left = xp.where(ends_round, rounds_left - 1, rounds_left)
    begins_round = ends_round & (swaps > 0) & (rounds_left > 0)
    phase = xp.where(begins_round, _ADDING, xp.where(ends_round, _FINISHED, phase))
    swaps = xp.where(ends_round, 0, xp.where(makes_swap, swaps + 1, swaps))
    return makes_swap, phase, misses, swaps, rounds_left
