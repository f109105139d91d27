"""A power for each row: its variance as a Gaussian, learnt from the data.

Powers are in units of the noise's variance, with unit columns. So a row of power p is fitted with
the ridge 1/p, and that fit is its posterior mean.

Fit all the other rows, each with its ridge, and look at what is left along one row's column. If
the column keeps the squared distance d from the others, the residual's component along it is
Gaussian, with the noise's variance times

    ρ = 1 + p·d,  the row's excess.

Let u be the mean square of that component over the noise's variance, from 2n real numbers. Then

    log likelihood = −n·(u/ρ + log ρ).

Alone, it is greatest at ρ = u, which is a poor estimate from few signals. So the rows of a problem
share a prior, whose width is learnt from them. It is the conjugate one, an inverse gamma law of
shape a around the excess ρ₀ of a typical row. As a density of log ρ it is

    log prior = −a·(ρ₀/ρ + log(ρ/ρ₀) − 1) + ½·log(a/2π),

by Stirling's formula. The sum of the two is greatest at ρ = (n·u + a·ρ₀) / (n + a).

A group counts as g such rows of one power, at the mean of their distances.
"""

from typing import Any, NamedTuple

from mmv_gpu._linalg.arrays import at_least, cast, epsilon
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu.backend import Array, Backend

EQUAL_POWERS = 1000.0
"""The largest shape of the prior. It fixes a power to 3%; more would only amplify rounding."""


class PowerPrior(NamedTuple):
    """Both are (B, 1)."""

    typical: Array  # the power whose excess is ρ₀
    shape: Array  # a


def distance_without_ridge(backend: Backend, with_ridge: Array, ridge: Array) -> Array:
    """d, from d + ridge. By Schur's complement, that is 1/Hᵢᵢ for a fit's inverse Gram matrix H."""
    return at_least(backend, with_ridge - ridge, epsilon(backend, ridge.dtype) * ridge)


def learn_prior(
    backend: Backend, seen: Array, used: Array, signals: Array, mean_power: Array
) -> PowerPrior:
    """From the powers u/d (B, W) that are `seen` in the `used` slots; n and the mean are (B, 1).

    Chance gives log u the variance ψ′(n) ≈ 1/n + 1/2n², and k slots measure that to within the
    share 2√(2/k). The logs are drawn together until they have only the variance beyond both. An
    inverse gamma law that is fitted to such values lies around their harmonic mean, with
    1/2a ≈ log(geometric mean / harmonic mean).

    The slots lack the weak rows, so they set the typical power only as a share of the mean.
    """
    xp = backend.xp
    weights = cast(backend, used, seen.dtype)
    count = at_least(backend, xp.sum(weights, axis=1, keepdims=True), 1.0)

    def mean(values: Array) -> Array:
        return xp.sum(weights * values, axis=1, keepdims=True) / count

    logs = xp.log(xp.where(used, at_least(backend, seen, 1.0), 1.0))
    logs = weights * (logs - mean(logs))
    chance = (1 / signals + 1 / (2 * signals**2)) * (1 + 2 * xp.sqrt(2 / count))
    logs = logs * xp.sqrt(1 - chance / xp.maximum(mean(logs**2), chance))
    arithmetic = at_least(backend, mean(xp.exp(logs)), 1.0)
    harmonic = 1 / at_least(backend, mean(xp.exp(-logs)), 1.0)
    shape = 1 / at_least(backend, -2 * xp.log(harmonic), 1 / EQUAL_POWERS)
    return PowerPrior(mean_power * harmonic / arithmetic, shape)


@elementwise
def likeliest_power(
    xp: Any, ratio: Array, distance: Array, signals: Array, typical: Array, shape: Array
) -> Array:
    """p for the `ratio` u, from ρ = 1 + p·d = (n·u + a·ρ₀) / (n + a); or 0, if that is less."""
    power = (signals * (ratio - 1) / distance + shape * typical) / (signals + shape)
    return xp.where(power > 0, power, 0.0)


@elementwise
def log_occam_factor(
    xp: Any, power: Array, distance: Array, signals: Array, typical: Array, shape: Array
) -> Array:
    """What a row's freedom costs: its log Bayes factor is this plus n·u·(1 − 1/ρ).

    That is the log likelihood over that of ρ = 1, plus the log prior, integrated over log ρ by
    Laplace's method. The curvature at the likeliest `power` is n + a.
    """
    excess = 1 + power * distance
    mismatch = (1 + typical * distance) / excess
    log_prior = -shape * (mismatch - 1 - xp.log(mismatch))
    return log_prior - signals * xp.log(excess) + xp.log(shape / (signals + shape)) / 2
