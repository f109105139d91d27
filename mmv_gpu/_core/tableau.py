"""The sweep tableau of stepwise regression: a fit that gains or loses rows by a low-rank update.

For each channel, with J signals, N columns and R slots for rows, the table is

    [ C  −X ]    C (J, N): the residual's correlations with the columns;  X (J, R): coefficients
    [ W   H ]    H (R, R): the inverse Gram matrix of the chosen columns;  W = H·Φₛᴴ·Φ (R, N)

An empty slot's row and column are zero. `distances` holds what is left of each group's Gram matrix
outside the span of the chosen columns. Adding, dropping and swapping are all priced from these.
"""

from dataclasses import dataclass, replace

import numpy as np

from mmv_gpu._core.columns import Columns
from mmv_gpu._core.fit import explained_energy, group_grams, in_groups, masked_gram, rows_in_use
from mmv_gpu._linalg.arrays import (
    HostArray,
    abs2,
    at_least,
    cast,
    conj,
    energy,
    hermitian,
    identity,
    padded,
    per_problem,
    real,
    rows_of,
    scatter,
)
from mmv_gpu._linalg.whitener import floored_whitener, times
from mmv_gpu.backend import Array, Backend

_PER_PROBLEM = ("table", "distances", "groups", "is_held", "counts", "misfit")


@dataclass
class Tableau:
    """The unconstrained fits of a batch, as a `Table` of moves.py. No method waits."""

    backend: Backend
    columns: Columns
    nonnegative: bool  # whether only the positive part of a correlation or a value counts
    table: Array  # (B, C, J + R, N + R)
    distances: Array  # (B, C, groups, g, g)
    groups: Array  # (B, W): each slot's group, or −1; R = W·g
    is_held: Array  # (B, groups): whether each is in a slot
    counts: Array  # (B,)
    misfit: Array  # (B,)

    @classmethod
    def of(
        cls,
        backend: Backend,
        columns: Columns,
        nonnegative: bool,
        groups: Array,
        coefficients: Array | None,
        correlations: Array,
        misfit: Array,
    ) -> "Tableau":
        """The fits on `groups`, from any `coefficients` on them and their residual's statistics.

        With the chosen columns' Gram matrix as LLᴴ, the rows of L⁻¹Φₛᴴ are an orthonormal basis of
        their span, and H = L⁻ᴴL⁻¹.
        """
        xp = backend.xp
        size = columns.blocks.shape[-1]
        rows, is_live = rows_in_use(backend, groups, size)
        is_live = is_live[:, :, 0, :]
        at_rows = rows[:, None, None, :]
        products = columns.gram_rows(backend, rows)
        gram = masked_gram(backend, backend.take_along(products, at_rows), is_live)
        whitener = xp.where(is_live[..., None], backend.inverse_cholesky(gram), 0.0)
        whitener_adjoint = hermitian(backend, whitener)

        column_coordinates = whitener @ products
        residual_coordinates = backend.take_along(correlations, at_rows) @ whitener_adjoint
        fitted = residual_coordinates @ whitener
        if coefficients is not None:
            fitted = fitted + coefficients
        correlations = correlations - residual_coordinates @ column_coordinates
        upper = xp.concat([correlations, -fitted], axis=-1)
        lower = whitener_adjoint @ xp.concat([column_coordinates, whitener], axis=-1)
        is_used = groups >= 0
        return cls(
            backend,
            columns,
            nonnegative,
            table=xp.concat([upper, lower], axis=-2),
            distances=columns.blocks - group_grams(backend, column_coordinates, size),
            groups=xp.asarray(groups, copy=True),
            is_held=scatter(backend, is_used, groups, is_used, columns.blocks.shape[2]),
            counts=xp.sum(xp.astype(is_used, xp.int64), axis=1),
            misfit=misfit - cast(backend, energy(backend, residual_coordinates), misfit.dtype),
        )

    @property
    def _size(self) -> int:
        return int(self.distances.shape[-1])

    @property
    def _corner(self) -> tuple[int, int]:
        """J and N."""
        rows = self.groups.shape[1] * self._size
        return self.table.shape[2] - rows, self.table.shape[3] - rows

    # Prices

    def best_addition(self) -> tuple[Array, Array]:
        return self._largest(self.addition_gains())

    def addition_gains(self) -> Array:
        """(B, groups): the fall of the misfit with each group; −∞ for those that are held."""
        xp = self.backend.xp
        j, n = self._corner
        gains = self._explained(self.table[..., :j, :n], self.distances)
        return xp.where(self.is_held, -xp.inf, gains)

    def losses(self, *, signed: bool = False) -> Array:
        """(B, W): the rise of the misfit without each slot; ∞ for empty ones.

        If `signed`, what a non-negative fit could not use counts for nothing.
        """
        backend = self.backend
        j, n = self._corner
        values = -self.table[..., :j, n:]
        is_positive = signed and self.nonnegative
        losses = explained_energy(backend, values, self._inverse_blocks(), 1e-30, is_positive)
        return backend.xp.where(self.groups >= 0, losses, backend.xp.inf)

    def weakest(self, fixed: int) -> tuple[Array, Array]:
        """Of equal losses, the lowest group's is taken, whatever the order of the slots."""
        xp = self.backend.xp
        losses = xp.where(self._slots() < fixed, xp.inf, self.losses(signed=True))
        least = xp.min(losses, axis=1)
        tied = xp.where(losses == least[:, None], self.groups, self.is_held.shape[1])
        return xp.argmin(tied, axis=1), cast(self.backend, least, self.misfit.dtype)

    def best_swap(self, fixed: int) -> tuple[Array, Array, Array]:
        gains = self.swap_gains(fixed)
        batch, _, choices = gains.shape
        place, gain = self._largest(self.backend.xp.reshape(gains, (batch, -1)))
        slot = place // choices
        group = place % choices
        return slot, group, gain

    def swap_gains(self, fixed: int) -> Array:
        """(B, W, groups): of each slot beyond the first `fixed` for each unchosen group; else −∞.

        Without slot i the residual grows by zᵢeᵢ, where eᵢ is the unit direction that only that
        slot spans. Column j then has correlation cⱼ + zᵢωᵢⱼ and squared distance dⱼ + |ωᵢⱼ|², with
        ωᵢⱼ = ⟨eᵢ, φⱼ⟩. The swap gains what column j would then add, less the loss ‖zᵢ‖².
        """
        backend = self.backend
        xp = backend.xp
        j, n = self._corner
        _, channels, _, size, _ = self.distances.shape
        blocks = self._inverse_blocks()
        if size == channels == 1 and not self.nonnegative:
            gains = self._row_swaps(self.table[..., :j, :n], real(backend, blocks[..., 0]))
        else:
            gains = self._explained(*self.without(slice(0, self.groups.shape[1])))
            gains -= explained_energy(backend, self.table[..., :j, n:], blocks, 1e-30)[..., None]
        stays = (self.groups < 0) | (self._slots() < fixed)
        return xp.where(stays[:, :, None] | self.is_held[:, None, :], -xp.inf, gains)

    def without(self, slots: slice | None) -> tuple[Array, Array]:
        """Correlations (B, C, ·, J, N) and distances with each of the `slots` empty, or none."""
        backend = self.backend
        size = self._size
        j, n = self._corner
        correlations = self.table[:, :, None, :j, :n]
        distances = self.distances[:, :, None, ...]
        if slots is None:
            return correlations, distances
        root = backend.inverse_cholesky(self._inverse_blocks()[:, :, slots, ...])
        links = backend.xp.reshape(self.table[..., j:, :n], (*self.table.shape[:2], -1, size, n))
        omega = root @ links[:, :, slots, ...]
        values = in_groups(backend, -self.table[..., :j, n:], size)[:, :, slots, ...]
        correlations = correlations + values @ hermitian(backend, root) @ omega
        return correlations, distances + group_grams(backend, omega, size)

    def panel(self, slots: HostArray, others: HostArray) -> tuple[Array, Array, Array]:
        """The problem of some `slots` and unchosen `others`, outside the other slots' span.

        It is for one problem of single rows. Gives the Gram matrix (1, C, P, P), the correlations
        (1, C, J, P) and the misfit (1,) with none of these P held. As in `swap_gains`, emptying
        the slots adds ωᴴω to the first, zω to the second and ‖z‖² to the third.
        """
        backend = self.backend
        xp = backend.xp
        j, n = self._corner
        rows, _ = rows_in_use(backend, self.groups, 1)
        held = rows[0, :]
        outsiders = backend.asarray(others)
        products = self.columns.gram_rows(backend, outsiders[None, :])
        part = backend.take(self.table, outsiders, axis=3)
        gram = backend.take(products, outsiders, axis=3)
        gram = gram - backend.take(products, held, axis=3) @ part[..., j:, :]
        correlations = part[..., :j, :]
        if not slots.size:
            return gram, correlations, self.misfit

        places = backend.asarray(slots)
        own = backend.take(self.table, n + places, axis=3)
        root = floored_whitener(backend, backend.take(own, j + places, axis=2), 1e-30)
        omega = xp.concat([root, root @ backend.take(part, j + places, axis=2)], axis=-1)
        z = -own[..., :j, :] @ hermitian(backend, root)

        def after_the_slots(array: Array, axis: int) -> Array:
            shape = list(array.shape)
            shape[axis] = slots.size
            zeros = xp.zeros(tuple(shape), dtype=array.dtype, device=backend.device)
            return xp.concat([zeros, array], axis=axis)

        gram = after_the_slots(after_the_slots(gram, 2), 3) + hermitian(backend, omega) @ omega
        correlations = after_the_slots(correlations, 3) + z @ omega
        return gram, correlations, self.misfit + self._energy(z)

    def _row_swaps(self, correlations: Array, inverses: Array) -> Array:
        """(B, W, N) gains for single rows, with no axis of length J.

        ‖c + zω‖²/(d + |ω|²) − ‖z‖² = (‖c‖² + 2·Re ω⟨c, z⟩ − d‖z‖²)/(d + |ω|²). The loss is thus
        cancelled by hand, since it can dwarf the difference sought.
        """
        backend = self.backend
        j, n = self._corner
        lengths = backend.xp.sqrt(inverses)
        omega = self.table[..., j:, :n] / lengths
        z = -self.table[..., :j, n:].mT / lengths
        d = real(backend, self.distances[:, :, None, :, 0, 0])
        d = at_least(backend, d, self.columns.least_distance)
        conjugates = conj(backend, correlations)
        cross = (2 * z) @ conjugates if j > 1 else (2 * z) * conjugates
        gains = real(backend, omega * cross)
        gains += backend.sum_squares(correlations, -2)[:, :, None, :]
        gains -= d * backend.sum_squares(z, -1)[..., None]
        gains /= d + abs2(backend, omega)
        return gains[:, 0, ...]

    def _explained(self, correlations: Array, distances: Array) -> Array:
        least = self.columns.least_distance
        return explained_energy(self.backend, correlations, distances, least, self.nonnegative)

    def _inverse_blocks(self) -> Array:
        """(B, C, W, g, g): the diagonal blocks of H, or the identity for empty slots."""
        backend = self.backend
        xp = backend.xp
        size = self._size
        j, n = self._corner
        shape = (*self.table.shape[:2], -1, size, self.groups.shape[1], size)
        inverse = xp.permute_dims(xp.reshape(self.table[..., j:, n:], shape), (0, 1, 3, 5, 2, 4))
        blocks = xp.permute_dims(xp.linalg.diagonal(inverse), (0, 1, 4, 2, 3))
        is_used = (self.groups >= 0)[:, None, :, None, None]
        return xp.where(is_used, blocks, identity(backend, size, blocks.dtype))

    def _largest(self, gains: Array) -> tuple[Array, Array]:
        backend = self.backend
        place = backend.xp.argmax(gains, axis=-1, keepdims=True)
        gain = cast(backend, backend.take_along(gains, place)[:, 0], self.misfit.dtype)
        return place[:, 0], backend.xp.where(gain > 0, gain, 0.0)

    # Moves

    def add(self, groups: Array, where: Array) -> None:
        xp = self.backend.xp
        slots = xp.argmax(xp.astype(self.groups < 0, xp.int8), axis=1, keepdims=True)
        self.add_all(groups[:, None], slots, where)

    def drop(self, slots: Array, where: Array) -> None:
        self.drop_all(slots[:, None], where)

    def add_all(self, groups: Array, slots: Array, where: Array) -> None:
        """Put (B, L) `groups` in the empty (B, L) `slots`, in the problems `where` (B,) holds."""
        backend = self.backend
        xp = backend.xp
        j, n = self._corner
        is_new = self._matches(slots, self.groups.shape[1], where)
        self.groups = xp.max(xp.where(is_new, groups[..., None], self.groups[:, None, :]), axis=1)
        self.is_held = self.is_held | xp.any(self._matches(groups, n // self._size, where), axis=1)
        self.counts = self.counts + groups.shape[1] * xp.astype(where, self.counts.dtype)

        rows = rows_of(backend, groups, self._size)
        at_rows = rows[:, None, None, :]
        held_rows, _ = rows_in_use(backend, self.groups, self._size)
        # The products with all columns, of the new columns' parts outside the span.
        products = self.columns.gram_rows(backend, rows)
        overlaps = backend.take_along(products, held_rows[:, None, None, :])
        products = products - overlaps @ self.table[..., j:, :n]
        column = backend.take_along(self.table, at_rows)
        links = column[..., j:, :] - self._one_hot(rows_of(backend, slots, self._size)).mT
        pivot = backend.take_along(products, at_rows)
        fall, distances = self._sweep(
            xp.concat([column[..., :j, :], links], axis=-2),
            xp.concat([products, -hermitian(backend, links)], axis=-1),
            floored_whitener(backend, pivot, self.columns.least_pivot),
            where,
        )
        self.distances -= distances
        self.misfit = self.misfit - fall

    def drop_all(self, slots: Array, where: Array) -> None:
        """Empty the (B, L) `slots`, in the problems `where` (B,) holds."""
        backend = self.backend
        xp = backend.xp
        j, n = self._corner
        groups = backend.take_along(self.groups, slots)
        is_emptied = xp.any(self._matches(slots, self.groups.shape[1], where), axis=1)
        self.groups = xp.where(is_emptied, -1, self.groups)
        self.is_held = self.is_held & ~xp.any(self._matches(groups, n // self._size, where), axis=1)
        self.counts = self.counts - slots.shape[1] * xp.astype(where, self.counts.dtype)

        places = rows_of(backend, slots, self._size)
        at_places = (n + places)[:, None, None, :]
        row = self._one_hot(places) @ self.table[..., j:, :]
        column = backend.take_along(self.table, at_places)
        whitener = floored_whitener(backend, backend.take_along(row, at_places), 1e-30)
        rise, distances = self._sweep(column, row, whitener, where)
        self.distances += distances
        self.misfit = self.misfit + rise

    def _sweep(
        self, column: Array, row: Array, whitener: Array, where: Array
    ) -> tuple[Array, Array]:
        """Subtract column·P⁻¹·row, for the pivot block P that has this `whitener`.

        Gives the amounts by which that moves the misfit and the distances.
        """
        backend = self.backend
        j, n = self._corner
        whitener = backend.xp.where(per_problem(where), whitener, 0.0)
        column = times(column, hermitian(backend, whitener))
        row = times(whitener, row)
        self.table -= times(column, row)
        return self._energy(column[..., :j, :]), group_grams(backend, row[..., :n], self._size)

    def _energy(self, values: Array) -> Array:
        return cast(self.backend, energy(self.backend, values), self.misfit.dtype)

    def _slots(self) -> Array:
        return self.backend.xp.arange(self.groups.shape[1], device=self.backend.device)

    def _matches(self, places: Array, length: int, where: Array) -> Array:
        """(B, L) → (B, L, length): true at each place, in the problems `where` (B,) holds."""
        numbers = self.backend.xp.arange(length, device=self.backend.device)
        return numbers == self.backend.xp.where(where[:, None], places, -1)[..., None]

    def _one_hot(self, rows: Array) -> Array:
        """(B, L) → (B, 1, L, R)."""
        xp = self.backend.xp
        numbers = xp.arange(self.groups.shape[1] * self._size, device=self.backend.device)
        return xp.astype(numbers == rows[:, None, :, None], self.table.dtype)

    def reserve(self, width: int) -> None:
        backend = self.backend
        j, n = self._corner
        rows = width * self._size
        wider = padded(backend, self.table, n + rows)
        self.table = padded(backend, wider, j + rows, axis=-2)
        self.groups = padded(backend, self.groups, width, fill=-1)

    # Parts of the batch

    def select(self, keep: HostArray) -> "Tableau":
        backend = self.backend
        places = backend.asarray(np.flatnonzero(keep))
        fields = {name: backend.take(getattr(self, name), places) for name in _PER_PROBLEM}
        return replace(self, columns=self.columns.take(backend, places), **fields)

    def update(self, keep: HostArray, part: "Tableau") -> None:
        backend = self.backend
        places = backend.asarray(np.flatnonzero(keep))
        self.reserve(part.groups.shape[1])
        for name in _PER_PROBLEM:
            setattr(self, name, backend.put(getattr(self, name), places, getattr(part, name)))
