"""The sweep tableau of stepwise regression: a fit that gains or loses a row by a rank-one update.

For each channel, with J signals, N columns and R slots for rows, the table is

    [ C  −X ]    C (J, N): the residual's correlations with the columns;  X (J, R): coefficients
    [ W   H ]    H (R, R): the inverse Gram matrix of the chosen columns;  W = H·Φₛᴴ·Φ (R, N)

An empty slot's row and column are zero. `distances` holds what is left of each group's Gram matrix
outside the span of the chosen columns. Adding, dropping and swapping are all priced from these.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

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
    scatter,
)
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu.backend import Array, Backend

_PER_PROBLEM = ("table", "distances", "groups", "is_held", "counts", "misfit")


class Columns(NamedTuple):
    """Unit columns, as the exchange sees them. P is B, or 1 where the batch shares them."""

    matrix: Array  # (P, C, M, N)
    gram: Array | None  # (P, C, N, N), where enough rows of it are needed to repay it
    blocks: Array  # (P, C, groups, g, g): the Gram matrix of each group, with the ridge
    least_pivot: float  # a part of that ridge, which keeps dependent columns' entries finite
    least_distance: float  # a column nearer to the span is priced as if this far

    def gram_rows(self, backend: Backend, rows: Array) -> Array:
        """(B, R) → (B, C, R, N), with the ridge."""
        xp = backend.xp
        if self.gram is None:
            sensing = DenseSensing(backend, self.matrix)
            products = sensing.adjoint(sensing.columns(rows))
        else:
            problems, channels, n, _ = self.gram.shape
            firsts = xp.arange(0, problems * channels * n, n, device=backend.device)
            places = xp.reshape(firsts, (problems, channels, 1)) + rows[:, None, :]
            products = backend.take(xp.reshape(self.gram, (-1, n)), xp.reshape(places, (-1,)))
            products = xp.reshape(products, (rows.shape[0], channels, -1, n))
        numbers = xp.arange(products.shape[-1], device=backend.device)
        is_own = numbers == rows[:, None, :, None]
        diagonal = xp.reshape(xp.linalg.diagonal(self.blocks), (*self.blocks.shape[:2], 1, -1))
        return xp.where(is_own, diagonal, products)

    def take(self, backend: Backend, places: Array) -> "Columns":
        """Those of some problems."""
        matrix, gram, blocks = (
            one if one is None or one.shape[0] == 1 else backend.take(one, places)
            for one in self[:3]
        )
        return self._replace(matrix=matrix, gram=gram, blocks=blocks)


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
        j, n = self._corner
        gains = self._explained(self.table[..., :j, :n], self.distances)
        return self._largest(self.backend.xp.where(self.is_held, 0.0, gains))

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
        """Without slot i the residual grows by zᵢeᵢ, where eᵢ is the unit direction that only that
        slot spans. Column j then has correlation cⱼ + zᵢωᵢⱼ and squared distance dⱼ + |ωᵢⱼ|², with
        ωᵢⱼ = ⟨eᵢ, φⱼ⟩. The swap gains what column j would then add, less the loss ‖zᵢ‖².
        """
        backend = self.backend
        xp = backend.xp
        j, n = self._corner
        batch, channels, choices, size, _ = self.distances.shape
        blocks = self._inverse_blocks()
        if size == channels == 1 and not self.nonnegative:
            gains = self._row_swaps(self.table[..., :j, :n], real(backend, blocks[..., 0]))
        else:
            gains = self._explained(*self.without(slice(0, self.groups.shape[1])))
            gains -= explained_energy(backend, self.table[..., :j, n:], blocks, 1e-30)[..., None]
        stays = (self.groups < 0) | (self._slots() < fixed)
        gains = xp.where(stays[:, :, None] | self.is_held[:, None, :], 0.0, gains)
        place, gain = self._largest(xp.reshape(gains, (batch, -1)))
        return place // choices, place % choices, gain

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
        backend = self.backend
        xp = backend.xp
        size = self._size
        j, n = self._corner
        slots = xp.argmax(xp.astype(self.groups < 0, xp.int8), axis=1)
        self.groups = xp.where(self._is_at(slots, where), groups[:, None], self.groups)
        self.is_held = self.is_held | self._is_group(groups, where)
        self.counts = self.counts + xp.astype(where, self.counts.dtype)
        held_rows = rows_in_use(backend, self.groups, size)[0][:, None, None, :]
        for within in range(size):
            row = groups[:, None] * size + within
            place = row[:, None, None, :]
            # The products with all columns, of the new column's part outside the span.
            products = self.columns.gram_rows(backend, row)
            overlaps = backend.take_along(products, held_rows)
            products = products - (overlaps @ self.table[..., j:, :])[..., :n]
            column = backend.take_along(self.table, place)
            correlations = column[..., :j, :]
            links = column[..., j:, :] - self._one_hot(slots * size + within).mT
            pivot = real(backend, backend.take_along(products, place))
            pivot = at_least(backend, pivot, self.columns.least_pivot)
            weight = xp.where(per_problem(where), 1 / pivot, 0.0)
            self._sweep(
                xp.concat([correlations, links], axis=-2),
                xp.concat([products, -hermitian(backend, links)], axis=-1),
                weight,
            )
            self.distances -= group_grams(backend, products, size) * weight[..., None]
            self.misfit = self.misfit - self._weighted_energy(correlations, weight)

    def drop(self, slots: Array, where: Array) -> None:
        backend = self.backend
        xp = backend.xp
        size = self._size
        j, n = self._corner
        groups = backend.take_along(self.groups, slots[:, None])[:, 0]
        self.groups = xp.where(self._is_at(slots, where), -1, self.groups)
        self.is_held = self.is_held & ~self._is_group(groups, where)
        self.counts = self.counts - xp.astype(where, self.counts.dtype)
        for within in range(size):
            place = per_problem(n + slots * size + within)
            row = self._one_hot(slots * size + within) @ self.table[..., j:, :]
            column = backend.take_along(self.table, place)
            pivot = at_least(backend, real(backend, backend.take_along(row, place)), 1e-30)
            weight = xp.where(per_problem(where), 1 / pivot, 0.0)
            self._sweep(column, row, weight)
            self.distances += group_grams(backend, row[..., :n], size) * weight[..., None]
            self.misfit = self.misfit + self._weighted_energy(column[..., :j, :], weight)

    def _sweep(self, column: Array, row: Array, weight: Array) -> None:
        self.table -= (column * weight) * row

    def _weighted_energy(self, column: Array, weight: Array) -> Array:
        found = energy(self.backend, column * self.backend.xp.sqrt(weight))
        return cast(self.backend, found, self.misfit.dtype)

    def _slots(self) -> Array:
        return self.backend.xp.arange(self.groups.shape[1], device=self.backend.device)

    def _is_at(self, slots: Array, where: Array) -> Array:
        """(B,) each → (B, W)."""
        return (self._slots() == slots[:, None]) & where[:, None]

    def _is_group(self, groups: Array, where: Array) -> Array:
        """(B,) each → (B, groups)."""
        numbers = self.backend.xp.arange(self.is_held.shape[1], device=self.backend.device)
        return numbers == self.backend.xp.where(where, groups, -1)[:, None]

    def _one_hot(self, rows: Array) -> Array:
        """(B,) → (B, 1, 1, R)."""
        xp = self.backend.xp
        numbers = xp.arange(self.groups.shape[1] * self._size, device=self.backend.device)
        return xp.astype(numbers == per_problem(rows), self.table.dtype)

    def reserve(self, width: int) -> None:
        backend = self.backend
        j, n = self._corner
        rows = width * self._size
        self.table = padded(backend, padded(backend, self.table, n + rows), j + rows, axis=-2)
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
