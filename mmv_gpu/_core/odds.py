"""Each group's probability of being nonzero, from the fits that lie one move from the answer.

`evidence` gives the odds of one move. The three steps are each a few products on the whole batch:

1. Doubtful groups are taken out of the fit. They may be fitted noise, and would vouch for others.
2. Every group outside the fit is weighed as an addition.
3. Every slot that remains is held by its own group, by another, or by none. A group's swap is
   priced for the slot that it is most like; to the other slots it is taken to be orthogonal.

`row_chances` is the definition of a backend's compiled form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mmv_gpu._core.evidence import (
    Model,
    Posterior,
    Shared,
    evidence_to_add,
    in_unknown_noise,
    overlaps,
    own_directions,
    without_doubtful,
)
from mmv_gpu._core.fit import group_grams, rows_in_use
from mmv_gpu._linalg.arrays import (
    at_least,
    at_most,
    cast,
    contiguous,
    hermitian,
    identity,
    rows_of,
    scatter,
    spans,
    spread_groups,
)
from mmv_gpu._linalg.operations import elementwise, operation
from mmv_gpu._sensing.base import BLOCK_ENTRIES, DenseSensing, multiply
from mmv_gpu.backend import Array, Backend

DOUBTFUL = 0.95
"""A row of the answer with a lower probability is named when the result is printed."""
_LEAST_OVERLAP = 0.5
"""Of two groups with a larger mean squared correlation, one at most is wanted."""
_LEAST_ODDS = 0.05
"""A group with lower odds takes next to nothing from those like it."""
_ROUNDS = 6
"""Of adjusting the prior odds of the groups outside the fit."""
_CERTAIN = 30.0
"""Nats. Larger odds change no probability, and their sums could overflow."""


class UnitColumns(NamedTuple):
    """Φ with unit columns. P is B, or 1 where the batch shares it."""

    matrix: Array  # (P, C, M, N)
    gram: Array | None  # (1, C, N, N), if the batch repays it
    blocks: Array  # (P, C, groups, g, g): the Gram matrix of each group

    def gram_rows(self, backend: Backend, rows: Array) -> Array:
        """(B, R) → (B, C, R, N): the correlations of those columns with all."""
        xp = backend.xp
        if self.gram is None:
            sensing = DenseSensing(backend, self.matrix)
            return sensing.adjoint(sensing.columns(rows))
        _, channels, n, _ = self.gram.shape
        flat = backend.take(self.gram, xp.reshape(rows, (-1,)), axis=2)
        return xp.permute_dims(xp.reshape(flat, (channels, *rows.shape, n)), (1, 0, 2, 3))


class _Table(NamedTuple):
    """Every column against the fit."""

    basis: Array  # (B, C, R, N): its coordinates in the whitener's basis
    correlations: Array  # (B, C, J, N): with the residual
    distances: Array  # (B, C, groups, g, g): what is left of each group's Gram matrix


class _Slots(NamedTuple):
    groups: Array  # (B, W), −1 in empty slots
    held: Array  # (B, groups): whether the group is in a slot
    nearest: Array  # (B, groups): that slot, or else the one that the group is most like


@operation
def row_chances(
    backend: Backend,
    columns: UnitColumns,
    correlations: Array,
    groups: Array,
    model: Model,
    shared: Shared,
    pulse: Callable[[], None],
) -> Array:
    """(B, groups), around the fits on (B, W) `groups`. The `correlations` are ΦᴴY, (B, C, J, N)."""
    xp = backend.xp
    rows, _ = rows_in_use(backend, groups, shared.size)
    products = columns.gram_rows(backend, rows)
    gram = backend.take_along(products, rows[:, None, None, :])
    chosen = backend.take_along(correlations, rows[:, None, None, :])
    fit = without_doubtful(backend, gram, chosen, groups, model, shared, pulse)

    basis = fit.whitener @ products
    distances = columns.blocks - group_grams(backend, basis, shared.size)
    table = _Table(basis, correlations - fit.coordinates @ basis, distances)
    slots, swapped = _with_nearest_slot_empty(backend, fit, table, xp.where(fit.kept, groups, -1))
    pulse()

    added = evidence_to_add(backend, table.correlations, table.distances, fit, model, shared)
    log_odds = in_unknown_noise(backend, added.nats, model) + added.occam
    odds = xp.where(slots.held, 0.0, _bounded_exp(backend, log_odds))
    crowd = odds + _odds_of_like_groups(backend, columns, odds)
    count = xp.sum(cast(backend, fit.kept, odds.dtype), axis=1, keepdims=True)
    missing = at_least(backend, model.sparsity - count, 0.0)
    factor = _prior_factor(backend, odds, crowd, count, missing, model, shared.fixed)
    as_addition = _share_of_missing(backend, factor * odds, factor * crowd, missing)

    # A slot's contest adds and subtracts log odds, so it takes the noise as known.
    placed = evidence_to_add(backend, swapped.correlations, swapped.distances, fit, model, shared)
    in_slot = placed.nats + placed.occam
    outside = xp.where(slots.held, -xp.inf, added.nats + added.occam)
    in_no_slot = _in_no_slot(backend, slots, in_slot, outside, factor, missing, model, shared.fixed)
    return 1 - (1 - as_addition) * in_no_slot


@elementwise
def _bounded_exp(xp: Any, nats: Array) -> Array:
    return xp.exp(xp.where(nats > _CERTAIN, _CERTAIN, nats))


# Step 2: additions


def _odds_of_like_groups(backend: Backend, columns: UnitColumns, odds: Array) -> Array:
    """(B, groups): for each group, the sum of the `odds` of the others that are much like it."""
    xp = backend.xp
    matrices, channels, count, size, _ = columns.blocks.shape
    odds = xp.where(odds > _LEAST_ODDS, odds, 0.0)
    for_each_phi = xp.max(odds, axis=0, keepdims=True) if matrices == 1 else odds
    contenders = int(backend.to_host(xp.max(xp.count_nonzero(for_each_phi, axis=1))))
    likeliest = backend.top_indices(for_each_phi, max(contenders, 1))
    everyone = xp.arange(count, device=backend.device)
    total = xp.zeros_like(odds)
    for span in spans(contenders, BLOCK_ENTRIES // (matrices * channels * count * size**2)):
        some = likeliest[:, span]
        products = columns.gram_rows(backend, rows_of(backend, some, size))
        is_like = overlaps(backend, products, size) > _LEAST_OVERLAP
        is_like = cast(backend, is_like & (some[..., None] != everyone), odds.dtype)
        theirs = backend.take_along(odds, some)[:, None, None, :]
        total = total + multiply(backend, theirs, is_like[:, None, ...])[:, 0, 0, :]
    return total


@elementwise
def _share_of_missing(xp: Any, odds: Array, crowd: Array, missing: Array) -> Array:
    """The chances of groups outside the fit, if `missing` of them are nonzero (∞ if unknown).

    A group and those like it, with the summed odds w of the `crowd`, have the chance P. Whoever is
    nonzero leaves one fewer for the others, so P / (1 − P) = w·m / (m − P) for m missing. That is
    exact for one, and for many. The smaller root of this quadratic is

        P = 2w / (1 + w) / (1 + √(1 − 4w / m(1 + w)²)),

    of which the group has the share odds / w.
    """
    total = 1 + crowd
    places = xp.where(missing > 1, missing, 1.0)
    root = xp.sqrt(xp.abs(1 - 4 * crowd / total / total / places))
    return 2 * odds / (total + total * root)


def _prior_factor(
    backend: Backend,
    odds: Array,
    crowd: Array,
    kept: Array,
    missing: Array,
    model: Model,
    fixed: int,
) -> Array:
    """(B, 1): the factor f on the `odds` (B, groups) outside a fit of `kept` groups.

    If the count is found, f gives the prior odds that the expected count implies, as a step of
    expectation maximisation does. If it is given, each of the `missing` places is either filled or
    vacant. Vacancy competes as a group of the prior odds v would, so the h groups expected satisfy

        h + missing·v·f = missing.

    The left side is about proportional to f, which is therefore scaled by the ratio of the sides.
    """
    xp = backend.xp
    is_found = xp.isinf(missing)
    places = xp.where(is_found, 0.0, missing)
    factor = model.may_hide
    for _ in range(_ROUNDS):
        chances = _share_of_missing(backend, factor * odds, factor * crowd, missing)
        hidden = xp.sum(chances, axis=1, keepdims=True)
        implied_odds = (kept + hidden - fixed) / (odds.shape[1] - kept - hidden + 1)
        if_found = model.may_hide * implied_odds * xp.exp(-model.log_prior)
        taken = at_least(backend, hidden + places * model.vacancy * factor, 1e-30)
        factor = xp.where(is_found, if_found, factor * places / taken)
    return factor


# Step 3: swaps


def _with_nearest_slot_empty(
    backend: Backend, fit: Posterior, table: _Table, groups: Array
) -> tuple[_Slots, _Table]:
    """Each group's nearest slot, and its entries in the `table` once that slot is empty.

    Without a slot, the residual grows by Y's components z along that slot's own directions. A
    column with the components ω then gains z·ω in correlation, and |ω|² in squared distance.
    """
    xp = backend.xp
    size = fit.blocks.shape[-1]
    directions = own_directions(backend, fit)
    of_columns = table.basis.mT @ contiguous(backend, directions.mT)
    of_y = fit.coordinates @ hermitian(backend, directions)

    numbers = xp.broadcast_to(xp.arange(groups.shape[1], device=backend.device), groups.shape)
    held = scatter(backend, fit.kept, groups, fit.kept, table.distances.shape[2])
    own = scatter(backend, numbers, groups, fit.kept, table.distances.shape[2])
    nearest = xp.where(held, own, xp.argmax(overlaps(backend, of_columns, size), axis=-1))

    first_rows = spread_groups(backend, nearest * size, size)
    _, correlations, distances = table
    for within in range(size):
        rows = first_rows + within
        omega = backend.take_along(of_columns, rows[:, None, :, None]).mT
        correlations = correlations + omega * backend.take_along(of_y, rows[:, None, None, :])
        distances = distances + group_grams(backend, omega, size)
    return _Slots(groups, held, nearest), _Table(table.basis, correlations, distances)


def _in_no_slot(
    backend: Backend,
    slots: _Slots,
    in_slot: Array,
    outside: Array,
    factor: Array,
    missing: Array,
    model: Model,
    fixed: int,
) -> Array:
    """(B, groups): the chance that a group holds none of the slots.

    A group has the log odds `in_slot` once its nearest slot is empty, and `outside` as an addition.
    With o for the latter odds, it is absent with the chance 1 / (1 + f·o), and only then needs a
    slot. A group that is orthogonal to the slot thus has the weight o / (1 + f·o) against the empty
    slot's 1. Step 2 has counted most of that: one part for each missing place, which is all of it
    if the count is found. The empty slot is one place more, so one part is spare.
    """
    xp = backend.xp
    width = slots.groups.shape[1]
    eye = identity(backend, width, in_slot.dtype)
    one_hot = backend.take(eye, xp.reshape(slots.nearest, (-1,)))
    one_hot = xp.reshape(one_hot, (*slots.nearest.shape, width))

    def of_nearest(of_slots: Array) -> Array:
        return backend.take_along(of_slots, slots.nearest)

    def sum_by_slot(of_groups: Array) -> Array:
        return (of_groups[:, None, :] @ one_hot)[:, 0, :]

    log_absent = -xp.logaddexp(outside + xp.log(factor), xp.zeros_like(outside))
    orthogonal = _bounded_exp(backend, outside + log_absent)
    spare = orthogonal / (missing + 1)

    # The weights of a slot's contenders, over that of its own group.
    is_used = slots.groups >= 0
    own = backend.take_along(in_slot, xp.where(is_used, slots.groups, 0))
    empty = _bounded_exp(backend, -own)
    near = _bounded_exp(backend, in_slot - of_nearest(own) + log_absent)
    near = at_least(backend, near - (orthogonal - spare) * of_nearest(empty), 0.0)
    near = xp.where(slots.held, 0.0, near)
    distant = at_least(backend, xp.sum(spare, axis=1, keepdims=True) - sum_by_slot(spare), 0.0)
    total = 1 + sum_by_slot(near) + empty * (distant + model.vacancy)

    is_open = is_used & (xp.arange(width, device=backend.device) >= fixed)
    per_weight = xp.where(is_open, 1 / total, 0.0)
    emptied = empty * per_weight
    others_emptied = xp.sum(emptied, axis=1, keepdims=True) - of_nearest(emptied)
    in_nearest = near * of_nearest(per_weight)
    in_another = at_most(backend, spare * at_least(backend, others_emptied, 0.0), 1.0)
    in_own = of_nearest(xp.where(is_open, per_weight, 1.0))
    return xp.where(slots.held, 1 - in_own, (1 - in_nearest) * (1 - in_another))
