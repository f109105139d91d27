"""Non-negative fits on subsets of some columns, and what one further column would gain in each.

Let a fit be optimal, with the free entries x, their Gram matrix G, and another column whose excess
is c and whose products with theirs are g. Giving that column the value t, and the free entries
x − t·u with u = G⁻¹g, lowers the misfit by 2tc − t²d. Here d is the column's squared distance from
the span of the free ones. The best t is c/d, or less where an entry would turn negative first.
The constrained fit gains at least as much, and just that unless its free entries change.

Under a sum, u also moves along G⁻¹·weights by as much as makes up for the column's own weight.
"""

from typing import NamedTuple

import numpy as np

from mmv_gpu._linalg.arrays import at_least, nonzero_or_one, spans
from mmv_gpu._linalg.nonnegative import (
    Factor,
    Fits,
    System,
    minimised,
    rows_in_slots,
    signals_at_once,
)
from mmv_gpu._linalg.operations import operation
from mmv_gpu.backend import Array, Backend


class Optimum(NamedTuple):
    """The constrained fits on some of a `System`'s columns, which has one for each problem."""

    x: Array  # (B, C, J, R)
    descent: Array  # (B, C, J, R): of the plain misfit, without the sum's term in the Gram matrix
    slack: Array  # (B, C, J)


class Candidates(NamedTuple):
    """All N columns. Under a sum their products hold its term, as a `System`'s do."""

    correlations: Array  # (B, C, J, N): with Y
    products: Array  # (B, C, R, N): with the system's columns
    lengths: Array  # (B or 1, C, 1, N): with themselves
    weights: Array | None  # (B or 1, C, 1, N)


@operation
def trial_fits(
    backend: Backend,
    system: System,
    optimum: Optimum,
    is_allowed: Array,
    candidates: Candidates | None,
) -> tuple[Array, Array | None]:
    """The fits on the T subsets `is_allowed` (B, T, R), summed over channels and signals.

    Gives how much lower each one's misfit is than the `optimum`'s, (B, T); and what each of the
    `candidates`, if any, would at least gain on top of that, (B, T, N).
    """
    xp = backend.xp
    batch, channels, signals, rows = optimum.x.shape
    trials = is_allowed.shape[1]
    length = rows if candidates is None else rows + candidates.products.shape[-1]
    falls = 0.0
    gains = None
    for span in spans(signals, signals_at_once(4 * rows * length * channels * trials)):
        shape = (batch, channels, trials, span.stop - span.start)
        start = _for_each_trial(backend, optimum.x[:, :, None, span, :], shape)
        descent = _for_each_trial(backend, optimum.descent[:, :, None, span, :], shape)
        slack = _for_each_trial(backend, optimum.slack[:, :, None, span, None], shape)[..., 0]
        allowed = _for_each_trial(backend, is_allowed[:, None, :, None, :], shape)
        fits = Fits.of(backend, system, start, descent, slack, allowed)
        fits = minimised(backend, system, fits, rows)
        # The misfit is quadratic, so it falls by the step times the sum of both ends' descents.
        fall = (xp.reshape(fits.x, start.shape) - start) * (
            xp.reshape(fits.descent, start.shape) + descent
        )
        falls = falls + xp.sum(xp.reshape(fall, (*shape, rows)), axis=(1, 3, 4))
        if candidates is not None:
            own = candidates._replace(correlations=candidates.correlations[:, :, span, :])
            gain = xp.sum(_least_gains(backend, system, fits, own, shape), axis=(1, 3))
            gains = gain if gains is None else gains + gain
    return falls, gains


def _for_each_trial(backend: Backend, array: Array, shape: tuple[int, ...]) -> Array:
    """What broadcasts to (B, C, T, J, ·) → (B, C, T·J, ·)."""
    xp = backend.xp
    length = array.shape[-1]
    return xp.reshape(xp.broadcast_to(array, (*shape, length)), (*shape[:2], -1, length))


def _least_gains(
    backend: Backend, system: System, fits: Fits, candidates: Candidates, shape: tuple[int, ...]
) -> Array:
    """(B, C, T, J, N), for the S = B·C·T·J `fits`."""
    xp = backend.xp
    n = candidates.products.shape[-1]

    def each(array: Array) -> Array:
        return xp.reshape(_for_each_trial(backend, array[:, :, None, ...], shape), (-1, n))

    fits = fits._replace(is_free=fits.x > 0)
    slots = int(backend.to_host(xp.max(xp.sum(xp.astype(fits.is_free, xp.int64), axis=1))))
    factor = Factor.of(backend, system, fits, slots)
    owners = backend.asarray(np.arange(shape[0] * shape[1]).repeat(shape[2] * shape[3]))
    products = rows_in_slots(backend, candidates.products, owners, factor)
    products = xp.where(factor.is_filled[:, :, None], products, 0.0)
    x = factor.picked(backend, fits.x)
    excess = each(candidates.correlations) - (x[:, None, :] @ products)[:, 0, :]
    yielded = factor.solved(products)
    lengths = each(candidates.lengths)
    distances = lengths - xp.sum(products * yielded, axis=1)
    if candidates.weights is not None:
        weights = factor.picked(backend, fits.weights)[:, :, None]
        along = factor.solved(weights)
        reach = nonzero_or_one(backend, xp.sum(weights * along, axis=1))
        own_weights = each(candidates.weights)
        surplus = own_weights - xp.sum(weights * yielded, axis=1)
        yielded = yielded + along * (surplus / reach)[:, None, :]
        distances = distances + surplus**2 / reach
        # The sum's term in the products has taken total·weight off each correlation.
        excess = excess - (fits.multiplier(backend) - fits.total) * own_weights
    excess = at_least(backend, excess - fits.slack, 0.0)
    distances = at_least(backend, distances, system.rounding * at_least(backend, lengths, 1.0))
    haste = xp.max(yielded / nonzero_or_one(backend, x)[:, :, None], axis=1)  # 1/t at a bound
    value = excess / xp.maximum(distances, haste * excess)
    return xp.reshape(value * (2 * excess - value * distances), (*shape, n))
