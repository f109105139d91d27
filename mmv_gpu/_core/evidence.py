"""How strongly the data speak for one group, and which groups of a fit they leave in no doubt.

A group is zero or Gaussian, with a power of its own; `row_powers` derives that model. Its log Bayes
factor has two terms: the nats that it gains, and the Occam factor that its freedom costs.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from mmv_gpu._core.fit import explained_energy, group_grams, masked_gram
from mmv_gpu._core.row_powers import (
    PowerPrior,
    distance_without_ridge,
    learn_prior,
    likeliest_power,
    log_occam_factor,
)
from mmv_gpu._linalg.arrays import (
    abs2,
    at_least,
    at_most,
    energy,
    epsilon,
    hermitian,
    identity,
    real,
    spread_groups,
)
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu.backend import Array, Backend

_SURE_ODDS = 10
"""A group with lower odds is taken out of the fit."""
_COUPLED = 0.1
"""Two groups with a larger squared partial correlation may each be what makes the other idle."""
_LEAST_LEFT = 1e-6
"""Of the misfit, after a move: less may be rounding."""


class Model(NamedTuple):
    """What is estimated for each problem. Each is (B, 1)."""

    power: Array  # the mean of the nonzero rows, over the noise's variance
    least_power: Array  # fainter rows would be noise under another name
    total: Array  # ‖Y‖², and any noise that is known to exceed the residual
    samples: Array  # the dimensions that a signal has, for each row of a group
    signals: Array  # n: half the independent real numbers in a group
    log_prior: Array  # the log odds that a group is nonzero
    sparsity: Array  # the groups that are nonzero, or ∞ to learn their rate
    vacancy: Array  # the prior odds of one group fewer
    may_hide: Array  # 0 where no group outside the fit is needed, and else 1


class Shared(NamedTuple):
    """What the problems have in common."""

    size: int  # of a group
    fixed: int  # the first so many slots are certain
    nonnegative: bool
    most_power: Array  # (groups,): the inverse of the caller's ridge
    least_ridge: float  # with less, rounding would decide the odds


class Posterior(NamedTuple):
    """The fit on W slots of g rows, each with the ridge of its own power; R = W·g."""

    kept: Array  # (B, W): the slots in use
    whitener: Array  # (B, C, R, R): L⁻¹ for the Gram matrix LLᴴ with its ridge; 0 in empty slots
    coordinates: Array  # (B, C, J, R): of Y, in the basis that the whitener makes of the columns
    blocks: Array  # (B, C, W, g, g): on the diagonal of H = L⁻ᴴL⁻¹; the identity in empty slots
    noise: Array  # (B, 1): what noise alone lets a group gain
    prior: PowerPrior


class Evidence(NamedTuple):
    """Each is (B, groups)."""

    nats: Array  # n·u·(1 − 1/ρ)
    occam: Array  # the logs of the Occam factor and the prior odds
    power: Array


def _evidence(
    backend: Backend, gain: Array, distance: Array, most_power: Array, fit: Posterior, model: Model
) -> Evidence:
    """For groups that would `gain` so much without a ridge, at that squared `distance`."""
    ratio = gain / fit.noise
    power = likeliest_power(backend, ratio, distance, model.signals, *fit.prior)
    power = at_most(backend, power, most_power)
    typical = at_most(backend, fit.prior.typical, most_power)
    occam = log_occam_factor(backend, power, distance, model.signals, typical, fit.prior.shape)
    surplus = power * distance
    return Evidence(model.signals * ratio * surplus / (1 + surplus), occam + model.log_prior, power)


def evidence_to_add(
    backend: Backend,
    correlations: Array,
    distances: Array,
    fit: Posterior,
    model: Model,
    shared: Shared,
) -> Evidence:
    """From `correlations` (B, C, J, N) with a residual, and `distances` (B, C, groups, g, g)."""
    xp = backend.xp
    least = epsilon(backend, correlations.dtype)
    gain = explained_energy(backend, correlations, distances, least, shared.nonnegative)
    distance = at_least(backend, _mean_diagonal(backend, distances), least)
    found = _evidence(backend, gain, distance, shared.most_power, fit, model)
    if not shared.nonnegative:
        return found

    # An entry's score is its posterior mean over √2 times its posterior deviation.
    batch, channels, signals, _ = correlations.shape
    entries = channels * signals * shared.size
    squared_scale = entries / (2 * fit.noise) * found.power / (1 + found.power * distance)
    scale = spread_groups(backend, xp.sqrt(squared_scale), shared.size)
    signs = xp.sum(
        _log_positive_share(backend, correlations * scale[:, None, None, :]), axis=(1, 2)
    )
    signs = xp.sum(xp.reshape(signs, (batch, -1, shared.size)), axis=-1)
    return found._replace(occam=found.occam + 2 * model.signals / entries * signs)


@elementwise
def _log_positive_share(xp: Any, x: Array) -> Array:
    """What an entry with the score x adds to the log odds, if its prior is half of a Gaussian.

    That prior is twice as dense, and the posterior has the share ½·erfc(−x) above zero: so it adds
    log erfc(−x). For x < 0 it also adds x², which the gain of the positive parts has left out.
    The bound exp(x²)·erfc|x| ≈ 1 / (t + √(t² + 1)), with t = ½√π·|x|, is within 6%.
    """
    t = math.sqrt(math.pi) / 2 * xp.abs(x)
    tail = 1 / (t + xp.sqrt(t * t + 1))
    return xp.log(xp.where(x > 0, 2 - xp.exp(-x * x) * tail, tail))


def in_unknown_noise(backend: Backend, nats: Array, model: Model) -> Array:
    """What a gain of so many `nats` (below 0 for a loss) is worth, as the noise is only estimated.

    With the noise's variance integrated out, the likelihood of 2ν real numbers is misfit^(−ν). The
    gain is the share nats/ν of the misfit.
    """
    nu = model.signals * model.samples
    return -nu * backend.xp.log(at_least(backend, 1 - nats / nu, _LEAST_LEFT))


def without_doubtful(
    backend: Backend,
    gram: Array,
    correlations: Array,
    groups: Array,
    model: Model,
    shared: Shared,
    pulse: Callable[[], None],
) -> Posterior:
    """The fit on those of the (B, W) `groups` that are sure.

    `gram` (B, C, R, R) and `correlations` (B, C, J, R) are those of their columns. The first round
    gives all the mean power. Each round learns the powers anew, and takes out doubtful groups.
    """
    xp = backend.xp
    kept = groups >= 0
    may_leave = xp.arange(groups.shape[1], device=backend.device) >= shared.fixed
    most_power = backend.take(shared.most_power, xp.reshape(xp.where(kept, groups, 0), (-1,)))
    most_power = xp.reshape(most_power, groups.shape)
    power = at_most(backend, model.power, most_power)
    for number in itertools.count():
        pulse()
        ridge = 1 / at_least(backend, power, shared.least_ridge)
        ridge = at_least(backend, ridge, shared.least_ridge)
        fit, own = _fitted(backend, gram, correlations, kept, ridge, most_power, model, shared)
        log_odds = own.occam - in_unknown_noise(backend, -own.nats, model)
        is_doubtful = kept & may_leave & (log_odds < math.log(_SURE_ODDS))
        # A problem that is done stays as it is, so that its batch does not change its answer.
        goes_on = xp.any(is_doubtful, axis=1, keepdims=True) | (number == 0)
        power = xp.where(goes_on, own.power, power)
        if backend.to_host(xp.any(is_doubtful)):
            kept = kept & ~_first_to_leave(backend, fit, is_doubtful, log_odds)
        elif number > 0:
            break
    return fit


def _fitted(
    backend: Backend,
    gram: Array,
    correlations: Array,
    kept: Array,
    ridge: Array,
    most_power: Array,
    model: Model,
    shared: Shared,
) -> tuple[Posterior, Evidence]:
    """The fit with that (B, W) `ridge`, and the evidence for each slot's group against none."""
    xp = backend.xp
    live = spread_groups(backend, kept, shared.size)[:, None, :]
    diagonal = spread_groups(backend, ridge, shared.size)[:, None, None, :]
    gram = gram + diagonal * identity(backend, gram.shape[-1], gram.dtype)
    whitener = backend.inverse_cholesky(masked_gram(backend, gram, live))
    blocks = group_grams(backend, whitener, shared.size)
    whitener = xp.where(live[..., None], whitener, 0.0)
    coordinates = correlations @ hermitian(backend, whitener)
    values = coordinates @ whitener

    # With its ridge's term, the misfit is expected to hold the noise of all the samples.
    misfit = at_least(backend, model.total - energy(backend, coordinates)[:, None], 1e-30)
    noise = misfit / model.samples
    # A group with correlations c gains |c|²/(d + ridge) in this fit, and |c|²/d without a ridge.
    distance = distance_without_ridge(backend, 1 / _mean_diagonal(backend, blocks), ridge)
    without_ridge = (distance + ridge) / distance
    gain = explained_energy(backend, values, blocks, 1e-30) * without_ridge
    prior = learn_prior(backend, gain / noise / distance, kept, model.signals, model.power)
    prior = prior._replace(typical=xp.maximum(prior.typical, model.least_power))
    fit = Posterior(kept, whitener, coordinates, blocks, noise, prior)

    if not shared.nonnegative:
        return fit, _evidence(backend, gain, distance, most_power, fit, model)
    gain = explained_energy(backend, values, blocks, 1e-30, positive=True) * without_ridge
    own = _evidence(backend, gain, distance, most_power, fit, model)
    # `_log_positive_share` is log 2 for each of the 2n entries, if they are well above zero.
    return fit, own._replace(occam=own.occam + 2 * model.signals * math.log(2))


def _first_to_leave(backend: Backend, fit: Posterior, is_doubtful: Array, log_odds: Array) -> Array:
    """(B, W): the doubtful slots, but for those that are coupled to a still more doubtful one."""
    xp = backend.xp
    products = backend.gram(own_directions(backend, fit))
    is_coupled = overlaps(backend, products, fit.blocks.shape[-1]) > _COUPLED
    rank = xp.argsort(xp.argsort(xp.where(is_doubtful, log_odds, xp.inf), axis=1), axis=1)
    waits = xp.any(is_coupled & (rank[:, :, None] < rank[:, None, :]), axis=1)
    return is_doubtful & ~waits


def own_directions(backend: Backend, fit: Posterior) -> Array:
    """(B, C, R, R): for each slot, g orthonormal rows that span what it alone adds to the fit.

    They are in the whitener's basis. There the columns of L⁻¹ that belong to one slot are
    orthogonal to all the other slots' columns of Φ, and have its block of H for their Gram matrix.
    """
    duals = hermitian(backend, fit.whitener)
    if fit.blocks.shape[-1] == 1:
        return duals / backend.xp.sqrt(real(backend, fit.blocks[..., 0]))
    by_slot = backend.xp.reshape(duals, (*fit.blocks.shape[:-1], -1))
    return backend.xp.reshape(backend.inverse_cholesky(fit.blocks) @ by_slot, duals.shape)


def overlaps(backend: Backend, products: Array, size: int) -> Array:
    """(B, C, W·g, V·g) inner products → (B, W, V): the mean squared correlation of two groups."""
    xp = backend.xp
    squares = abs2(backend, products)
    batch, channels, rows, columns = squares.shape
    if channels == size == 1:
        return squares[:, 0, ...]
    squares = xp.reshape(squares, (batch, channels, rows // size, size, columns // size, size))
    return xp.sum(squares, axis=(1, 3, 5)) / (channels * size)


def _mean_diagonal(backend: Backend, blocks: Array) -> Array:
    """(B, C, W, g, g) → (B, W)."""
    return backend.xp.mean(real(backend, backend.xp.linalg.diagonal(blocks)), axis=(1, 3))
