"""Forward selection as whole-batch products: no N×N matrix, and no wait between rows.

Let r be the residual, and q the part of a column φ that lies outside the span of the chosen ones.
Adding φ lowers the misfit by |⟨φ, r⟩|² / ‖q‖², since r is orthogonal to that span. It then takes
the direction of q out of r and of every column, so one product Φᴴq updates all the correlations
⟨φ, r⟩ and all the squared distances ‖q‖². This is known as orthogonal least squares.

A ridge gives each column one more entry, in a dimension of its own. That lengthens q, and changes
no inner product with another column.
"""

from collections.abc import Callable
from typing import Any, Protocol

from mmv_gpu._core.columns import Columns
from mmv_gpu._core.fit import explained_energy, group_grams
from mmv_gpu._core.rules import Rules, Selection, Start, Thresholds, packed
from mmv_gpu._linalg.arrays import (
    cast,
    energy,
    hermitian,
    identity,
    padded,
    per_problem,
    real_dtype,
    rows_of,
)
from mmv_gpu._linalg.operations import elementwise, operation
from mmv_gpu._linalg.whitener import floored_whitener, times
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu.backend import Array, Backend


class Products(Protocol):
    """The part of a `Sensing` that forward selection uses."""

    backend: Backend
    dtype: Any
    shape: tuple[int, int]

    def adjoint(self, measurements: Array) -> Array: ...

    def columns(self, indices: Array) -> Array: ...


@operation
def forward_selection(
    backend: Backend, columns: Columns, start: Start, rules: Rules, pulse: Callable[[], None]
) -> tuple[Array, ...]:
    """A `Selection`: the groups of one start, and then the best addition until none is worthwhile.

    It looks `rules.lookahead` rows past a worthless one, and keeps those up to the last that is
    worthwhile. Where rows are free it never waits for the device. `pulse` may raise.
    """
    return select_forward(DenseSensing(backend, columns.matrix), columns, start, rules, pulse)


def select_forward(
    sensing: Products, columns: Columns, start: Start, rules: Rules, pulse: Callable[[], None]
) -> Selection:
    """`forward_selection` for Φ in any form. It reads no matrix from `columns`."""
    backend = sensing.backend
    xp = backend.xp
    thresholds = rules.on_device(backend, start)
    given = start.groups_of_each(backend)
    remainder = _Remainder(sensing, columns, start, rules.nonnegative)
    misfit = start.misfit
    for slot in range(given.shape[1]):
        pulse()
        misfit = misfit - remainder.add_if_given(given[:, slot : slot + 1])
    trail = _Trail(backend, rules, thresholds, xp.count_nonzero(given >= 0, axis=1), misfit)

    # The order of the rows does not depend on where each problem stops, so all go on together.
    last = int(rules.max_count.max()) - rules.fixed
    next_look = last if rules.prices is None else 2 * int(rules.lookahead.max()) + 2
    for step in range(last + 1):
        pulse()
        group, gain = remainder.best_addition()
        trail.append(group, gain)
        if step == last:
            break
        if step == next_look:
            if not backend.to_host(xp.any(trail.is_open()[-1, :])):
                break
            next_look += next_look // 2
        trail.note_saving(remainder.add(group))
    return trail.selection(given)


class _Remainder:
    """What is left of Y and of the columns, outside the span of the chosen ones."""

    def __init__(
        self, sensing: Products, columns: Columns, start: Start, nonnegative: bool
    ) -> None:
        self._backend = backend = sensing.backend
        self._sensing = sensing
        self._columns = columns
        self._nonnegative = nonnegative
        self._group_size = columns.blocks.shape[-1]
        residual = cast(backend, start.residual, sensing.dtype)
        self._correlations = start.less_ridge(backend, sensing.adjoint(residual), self._group_size)
        self._distances = columns.blocks  # (B or 1, C, groups, g, g)
        self._basis: Array | None = None  # (B, C, R, M): orthonormal
        self._numbers = backend.xp.arange(columns.blocks.shape[2], device=backend.device)
        self._is_chosen: Array | None = None  # (B, groups)
        # PyTorch would make a tensor of a plain 0.0 at each use.
        gain_dtype = real_dtype(backend, sensing.dtype)
        self._no_gain = backend.xp.zeros((), dtype=gain_dtype, device=backend.device)
        self._ridge = None
        if start.ridge is not None:
            shape = (residual.shape[0], 1, 1, sensing.shape[1])
            self._ridge = backend.xp.broadcast_to(start.ridge[:, None, None, :], shape)

    def best_addition(self) -> tuple[Array, Array]:
        """(B, 1) each: the unchosen group that lowers the misfit most, and by how much."""
        backend = self._backend
        least = self._columns.least_distance
        gains = explained_energy(
            backend, self._correlations, self._distances, least, self._nonnegative
        )
        if self._is_chosen is not None:
            gains = backend.xp.where(self._is_chosen, self._no_gain, gains)
        group = backend.xp.argmax(gains, axis=-1, keepdims=True)
        return group, backend.take_along(gains, group)

    def add_if_given(self, group: Array) -> Array:
        """`add`, where the (B, 1) `group` is not −1. Gives the fall of the misfit, (B,)."""
        xp = self._backend.xp
        is_given = group[:, 0] >= 0
        return energy(self._backend, self.add(xp.where(group < 0, 0, group), is_given))

    def add(self, group: Array, where: Array | None = None) -> Array:
        """Take in the (B, 1) `group`. Gives Y's coordinates along what it adds, (B, C, J, g)."""
        is_new = self._numbers == group
        if where is not None:
            is_new &= where[:, None]
        self._is_chosen = is_new if self._is_chosen is None else self._is_chosen | is_new
        return self._add_rows(rows_of(self._backend, group, self._group_size), where)

    def _add_rows(self, rows: Array, where: Array | None) -> Array:
        backend = self._backend
        xp = backend.xp
        places = rows[:, None, None, :]
        directions = self._sensing.columns(rows)
        if self._basis is not None:
            directions = directions - directions @ hermitian(backend, self._basis) @ self._basis
        overlaps = self._sensing.adjoint(directions)

        gram = backend.take_along(overlaps, places)
        if self._ridge is not None:
            ridge = cast(backend, backend.take_along(self._ridge, places), gram.dtype)
            gram = gram + ridge * identity(backend, self._group_size, gram.dtype)
        whitener = floored_whitener(backend, gram, self._columns.least_pivot)
        if where is not None:
            whitener = xp.where(per_problem(where), whitener, 0.0)
        overlaps = times(whitener, overlaps)
        directions = times(whitener, directions)
        correlations = backend.take_along(self._correlations, places)
        coordinates = times(correlations, hermitian(backend, whitener))

        if self._group_size == 1:
            self._correlations = _less_product(backend, self._correlations, coordinates, overlaps)
        else:
            self._correlations = self._correlations - coordinates @ overlaps
        self._distances = self._distances - group_grams(backend, overlaps, self._group_size)
        self._basis = (
            directions if self._basis is None else xp.concat([self._basis, directions], axis=2)
        )
        return coordinates


@elementwise
def _less_product(xp: Any, array: Array, left: Array, right: Array) -> Array:
    return array - left * right


class _Trail:
    """The L additions in their order, from which the rules then take each problem's first few."""

    def __init__(
        self, backend: Backend, rules: Rules, thresholds: Thresholds, counts: Array, misfit: Array
    ) -> None:
        self._backend = backend
        self._rules = rules
        self._thresholds = thresholds
        self._first_counts = counts
        self._first_misfit = misfit
        self._groups: list[Array] = []
        self._gains: list[Array] = []
        self._coordinates: list[Array] = []

    def append(self, group: Array, gain: Array) -> None:
        self._groups.append(group)
        self._gains.append(gain)

    def note_saving(self, coordinates: Array) -> None:
        self._coordinates.append(coordinates)

    def is_open(self) -> Array:
        """(L, B): whether forward selection goes on past each addition."""
        return self._judged()[0]

    def selection(self, given: Array) -> Selection:
        """The (B, W) `given` groups, and the additions up to the last worthwhile one."""
        backend = self._backend
        xp = backend.xp
        is_open, is_worthwhile, misfits, gains = self._judged()
        steps = xp.arange(gains.shape[0], device=backend.device)[:, None]
        added = xp.max(xp.where(is_open & is_worthwhile, steps + 1, 0), axis=0)[:, None]
        groups = xp.where(steps.mT < added, xp.concat(self._groups, axis=1), -1)
        if given.shape[1]:
            groups = packed(backend, xp.concat([given, groups], axis=1), self._rules.width)
        groups = padded(backend, groups, self._rules.width, fill=-1)[:, : self._rules.width]
        return Selection(
            groups=groups[:, None, :],
            counts=self._first_counts[:, None] + added,
            misfit=backend.take_along(misfits.mT, added),
            gain=backend.take_along(gains.mT, added),
        )

    def _judged(self) -> tuple[Array, Array, Array, Array]:
        """(L, B) each: `is_open`, whether each is worthwhile, the misfit before it, its gain."""
        backend = self._backend
        xp = backend.xp
        thresholds = self._thresholds
        misfits = self._misfits()
        gains = cast(backend, xp.concat(self._gains, axis=1).mT, misfits.dtype)
        steps = xp.arange(gains.shape[0], device=backend.device)[:, None]
        counts = self._first_counts + steps
        may_add = (
            (counts < thresholds.max_count) & (misfits > thresholds.target_misfit) & (gains > 0)
        )
        is_worthwhile = may_add
        if self._rules.prices is not None:
            is_worthwhile = gains > self._rules.least_gains(backend, thresholds, counts, misfits)
            # The run of misses up to a step goes back to the latest worthwhile one.
            is_earlier = (steps.mT <= steps)[:, :, None]
            latest = xp.max(xp.where(is_earlier & is_worthwhile, steps, -1), axis=1)
            may_add = may_add & (steps - latest <= thresholds.lookahead)
        stops = xp.cumulative_sum(xp.astype(~may_add, xp.int32), axis=0)
        return stops == 0, is_worthwhile, misfits, gains

    def _misfits(self) -> Array:
        backend = self._backend
        xp = backend.xp
        first = self._first_misfit[None, :]
        if not self._coordinates:
            return first
        coordinates = xp.stack(self._coordinates)
        savings = backend.sum_squares(xp.reshape(coordinates, (*coordinates.shape[:2], -1)), -1)
        savings = cast(backend, savings, first.dtype)
        return first - xp.cumulative_sum(savings, axis=0, include_initial=True)
