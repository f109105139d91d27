"""Batched non-negative least squares from a Gram matrix, with or without a prescribed sum.

This is Lawson and Hanson's active-set method. The entries that are not held at zero are "free".
The `descent` of a fit x is Φᵀ(y − Φx), the columns' correlations with its residual. A fit is
optimal when no entry has an excess, that is, a descent above λ·weight. The multiplier λ of the sum
follows from descent = λ·weights on the free entries, and is zero if no sum is prescribed.
"""

import math
from typing import NamedTuple

import numpy as np

from mmv_gpu._linalg.arrays import (
    at_least,
    epsilon,
    identity,
    nonzero_or_one,
    scatter,
    select,
    spans,
)
from mmv_gpu._linalg.operations import operation
from mmv_gpu.backend import Array, Backend

_ENTRIES_EACH = 2**20
"""Of the workspace for one problem; more signals are fitted in turns."""


class System(NamedTuple):
    """What the signals of a fit on R columns share. P is B, or 1 where the batch shares them.

    Under a sum, `gram` also holds weightsᵀ·weights. That changes no fit which meets the sum, and
    it tells apart the columns that only the sum makes independent, such as one of zeros.
    """

    gram: Array  # (P, C, R, R), with any ridge; a row of zeros takes no part
    weights: Array | None  # (P, C, 1, R): if given, Σ weights·x = totals
    totals: Array | None  # (B,)
    rounding: float  # keeps `gram` positive definite

    @property
    def most_steps(self) -> int:
        return int(50 + 10 * self.gram.shape[-1])


def signals_at_once(entries_each: int) -> int:
    return max(_ENTRIES_EACH // max(entries_each, 1), 1)


def pivoting_workspace(rows: int, signals: int, most_free: int | None = None) -> int:
    """Entries that one problem needs: every signal has its own free set, and so its own factor."""
    each = 4 * rows * (most_free or rows)
    return each * min(signals, signals_at_once(each))


@operation
def active_set(
    backend: Backend,
    system: System,
    start: Array | None,
    descent: Array,
    slack: Array,
    most_free: int,
) -> Array:
    """The constrained minimisers (B, C, J, R), from any `start` (None for zeros) and its `descent`.

    An excess of up to `slack` (B, C, J) counts as zero. A signal that comes to have `most_free`
    nonzero entries is left there.
    """
    xp = backend.xp
    _, channels, signals, rows = descent.shape
    start = xp.zeros_like(descent) if start is None else start
    parts = []
    for span in spans(signals, signals_at_once(4 * rows * most_free * channels)):
        part = start[:, :, span, :]
        fits = Fits.of(backend, system, part, descent[:, :, span, :], slack[:, :, span])
        parts.append(xp.reshape(minimised(backend, system, fits, most_free).x, part.shape))
    return xp.concat(parts, axis=2)


class Fits(NamedTuple):
    """S signals in a row, each on the way to its own optimum."""

    x: Array  # (S, R), not negative
    descent: Array  # (S, R)
    is_free: Array  # (S, R)
    is_allowed: Array  # (S, R)
    weights: Array  # (S, R); zeros if no sum is prescribed
    total: Array  # (S, 1)
    slack: Array  # (S, 1)
    is_feasible: Array  # (S, 1): whether x has been the optimum over its free entries
    system: Array  # (S,): the place of each one's Gram matrix among the P·C

    @classmethod
    def of(
        cls,
        backend: Backend,
        system: System,
        start: Array,
        descent: Array,
        slack: Array,
        is_allowed: Array | None = None,
    ) -> "Fits":
        """From (B, C, J, R) arrays, without the entries that are negative or not allowed."""
        xp = backend.xp
        rows = start.shape[-1]

        def each(array: Array, length: int) -> Array:
            return xp.reshape(xp.broadcast_to(array, (*start.shape[:3], length)), (-1, length))

        if is_allowed is None:
            is_allowed = xp.ones_like(start, dtype=xp.bool)
        is_free = is_allowed & (start > 0)
        x = xp.where(is_free, start, 0.0)
        weights = xp.zeros_like(start[:1, :1, :1, :])
        totals = xp.ones_like(start[:1, :1, :1, :1])
        if system.weights is not None:  # a sum needs one entry to begin with
            weights = system.weights
            totals = xp.reshape(system.totals, (-1, 1, 1, 1))
            can_carry = is_allowed & (weights > 0)
            is_first = xp.cumulative_sum(xp.astype(can_carry, xp.int32), axis=-1) == 1
            is_free = is_free | (can_carry & is_first & ~xp.any(is_free, axis=-1, keepdims=True))
        systems = system.gram.shape[:2]
        places = backend.asarray(np.arange(math.prod(systems)).reshape(*systems, 1, 1))
        slack = each(slack[..., None], 1)
        fits = cls(
            x=each(x, rows),
            descent=each(descent, rows),
            is_free=each(is_free, rows),
            is_allowed=each(is_allowed, rows),
            weights=each(weights, rows),
            total=each(totals, 1),
            slack=slack,
            is_feasible=xp.zeros_like(slack, dtype=xp.bool),
            system=each(places, 1)[:, 0],
        )
        change = x - start
        shift = change @ system.gram[0, 0, ...] if systems == (1, 1) else change @ system.gram
        return fits._replace(descent=fits.descent - each(shift, rows))

    def multiplier(self, backend: Backend) -> Array:
        """(S, 1): λ, since x·descent = λ·x·weights."""
        return backend.xp.sum(self.x * self.descent, axis=1, keepdims=True) / self.total


class Factor(NamedTuple):
    """The free entries of S signals in F slots, and the inverse of their Gram matrix."""

    entries: Array  # (S, F); any in an empty slot
    is_filled: Array  # (S, F)
    root: Array  # (S, F, F): L⁻¹

    @classmethod
    def of(cls, backend: Backend, system: System, fits: Fits, slots: int) -> "Factor":
        xp = backend.xp
        rows = fits.x.shape[1]
        entries = backend.top_indices(xp.astype(fits.is_free, xp.float32), max(slots, 1))
        is_filled = backend.take_along(fits.is_free, entries)
        firsts = (fits.system[:, None] * rows + entries) * rows
        places = xp.reshape(firsts[:, :, None] + entries[:, None, :], (-1,))
        gram = backend.take(xp.reshape(system.gram, (-1,)), places)
        gram = xp.reshape(gram, (*entries.shape, -1))
        unit = identity(backend, entries.shape[1], gram.dtype)
        gram = gram + system.rounding * unit * at_least(backend, gram, 1.0)
        gram = xp.where(is_filled[:, :, None] & is_filled[:, None, :], gram, unit)
        return cls(entries, is_filled, backend.inverse_cholesky(gram))

    def picked(self, backend: Backend, vectors: Array) -> Array:
        """(S, R) → (S, F), with zeros in the empty slots."""
        return backend.xp.where(self.is_filled, backend.take_along(vectors, self.entries), 0.0)

    def solved(self, columns: Array) -> Array:
        """The inverse Gram matrix times (S, F, ·) `columns`."""
        return self.root.mT @ (self.root @ columns)


def minimised(backend: Backend, system: System, fits: Fits, most_free: int) -> Fits:
    """Drop negative entries until none is left; then free one at a time, staying feasible."""
    xp = backend.xp
    is_going = xp.ones_like(fits.system, dtype=xp.bool)
    finished = []
    places = np.arange(fits.x.shape[0])
    for _ in range(system.most_steps):
        counts = xp.sum(xp.astype(fits.is_free, xp.int64), axis=1)
        counts = backend.to_host(xp.where(is_going, counts, -1))
        goes_on = counts >= 0
        if not goes_on.any():
            break
        if not goes_on.all():
            finished.append((places[~goes_on], select(backend, fits, ~goes_on)))
            places = places[goes_on]
            fits = select(backend, fits, goes_on)
        fits, is_going = _step(backend, system, fits, int(counts.max()), most_free)
    if not finished:
        return fits
    all_places, parts = zip(*finished, (places, fits), strict=True)
    order = backend.asarray(np.argsort(np.concatenate(all_places)))
    return Fits(*(backend.take(xp.concat(field), order) for field in zip(*parts, strict=True)))


def _step(
    backend: Backend, system: System, fits: Fits, slots: int, most_free: int
) -> tuple[Fits, Array]:
    """Towards the optimum over the free entries; and (S,) whether a further step is due."""
    xp = backend.xp
    rows = fits.x.shape[1]
    factor = Factor.of(backend, system, fits, slots)
    before = factor.picked(backend, fits.x)
    step = _newton_step(backend, system, fits, factor, before)

    # A feasible fit stops at the first bound. Any other goes all the way, and is then clipped.
    crosses = before + step < 0
    room = xp.where(crosses, before / nonzero_or_one(backend, -step), 1.0)
    share = xp.where(fits.is_feasible, xp.min(room, axis=1, keepdims=True), 1.0)
    after = xp.where(crosses & (room <= share), 0.0, at_least(backend, before + share * step, 0.0))
    x = scatter(backend, after, factor.entries, factor.is_filled, rows)
    descent = fits.descent - _times_gram(backend, system, fits, factor, after - before, x)
    moved = xp.sum(xp.abs(after - before), axis=1, keepdims=True)
    slack = fits.slack + xp.where(fits.is_feasible, epsilon(backend, x.dtype) * moved, 0.0)
    is_optimum = ~xp.any(crosses, axis=1, keepdims=True)
    is_feasible = fits.is_feasible | is_optimum
    fits = fits._replace(x=x, descent=descent, slack=slack, is_feasible=is_feasible)

    if system.weights is not None:
        descent = descent - fits.multiplier(backend) * fits.weights
    is_free = x > 0
    excess = xp.where(is_free | ~fits.is_allowed, 0.0, descent)
    worst = xp.argmax(excess, axis=1, keepdims=True)
    has_room = xp.sum(xp.astype(after > 0, xp.int64), axis=1, keepdims=True) < most_free
    enters = is_optimum & has_room & (backend.take_along(excess, worst) > slack)
    is_free = is_free | (enters & (xp.arange(rows, device=backend.device) == worst))
    # An entry that is freed and cannot rise had only rounding for an excess.
    is_going = (enters | ~is_optimum) & (share > 0)
    return fits._replace(is_free=is_free), is_going[:, 0]


def _newton_step(backend: Backend, system: System, fits: Fits, factor: Factor, x: Array) -> Array:
    """(S, F): from the free entries `x` to their optimum, whatever its signs."""
    xp = backend.xp
    step = factor.solved(factor.picked(backend, fits.descent)[:, :, None])[:, :, 0]
    if system.weights is None:
        return step
    # The multiplier moves the optimum along G⁻¹·weights, by as much as meets the sum.
    weights = factor.picked(backend, fits.weights)
    along = factor.solved(weights[:, :, None])[:, :, 0]
    surplus = xp.sum(weights * (x + step), axis=1, keepdims=True) - fits.total
    reach = xp.sum(weights * along, axis=1, keepdims=True)
    return step - along * surplus / nonzero_or_one(backend, reach)


def _times_gram(
    backend: Backend, system: System, fits: Fits, factor: Factor, change: Array, x: Array
) -> Array:
    """(S, R): the Gram matrix times the step to `x`, which is `change` (S, F) in the slots."""
    if system.gram.shape[:2] == (1, 1):  # one product serves all signals
        return (x - fits.x) @ system.gram[0, 0, ...]
    return (change[:, None, :] @ rows_in_slots(backend, system.gram, fits.system, factor))[:, 0, :]


def rows_in_slots(backend: Backend, matrices: Array, owners: Array, factor: Factor) -> Array:
    """(S, F, N): of the (·, C, R, N) `matrices` at the places `owners` (S,), the slots' rows."""
    xp = backend.xp
    rows, length = matrices.shape[2:]
    places = xp.reshape(owners[:, None] * rows + factor.entries, (-1,))
    found = backend.take(xp.reshape(matrices, (-1, length)), places)
    return xp.reshape(found, (*factor.entries.shape, length))
