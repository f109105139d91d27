"""VAMP's projection: the posterior mean under a prior that a group is zero or Gaussian.

V is S plus Gaussian error of variance e, and an active entry has the variance s. A group's log odds
of being active are the prior's, plus for each entry v the log ratio of its two densities,

    |v|²·s / (e·(s + e)) − log(1 + s/e),

or half of that for real entries. With p the chance that follows, the posterior mean is p·g·v, where
g = s/(s + e). Its mean slope α in v is the part that merely repeats V. VAMP takes that out, so that
the next error is independent of this one: it goes on from (p·g·v − α·v)/(1 − α), whose variance is
e·α/(1 − α).
"""

from typing import NamedTuple

from mmv_gpu._linalg.arrays import abs2, at_least, at_most, is_complex, spread_groups, sum_groups
from mmv_gpu._linalg.operations import operation
from mmv_gpu.backend import Array, Backend


class Belief(NamedTuple):
    """V is S plus Gaussian error. Variances are by signal."""

    anchor: Array  # (B, C, J, N): the estimate that the next step starts from
    anchor_error: Array  # (B, C, J, 1): its variance
    slab: Array  # (B, C, J, 1): the variance of an active entry
    rate: Array  # (B, 1): the chance that a group is active
    odds: Array  # (B, groups): the log odds that each is
    error: Array  # (B,): V's mean variance
    progress: Array  # (B,): that of the last few steps


class Model(NamedTuple):
    measured_share: float  # M/N
    group_size: int
    nonnegative: bool
    learns_rate: bool
    damping: float


@operation
def soft_projection(backend: Backend, v: Array, now: Belief, model: Model) -> Belief:
    """The belief that follows from (B, C, J, N) `v`, with its variances and rate learnt anew."""
    xp = backend.xp
    n = v.shape[-1]
    size = model.group_size
    damping = model.damping
    # The step's squared length is V's error and the anchor's, added.
    length = backend.sum_squares(v - now.anchor, -1)[..., None] / n + 1e-16
    least_error = max(1 - model.measured_share, 0.1) * length
    error = at_least(backend, length - now.anchor_error, least_error)
    feasible = at_least(backend, v, 0.0) if model.nonnegative else v
    squares = abs2(backend, feasible)
    shrinkage = now.slab / (now.slab + error)
    weight = shrinkage / error

    evidence = weight.mT @ squares
    evidence -= xp.sum(xp.log1p(now.slab / error), axis=2, keepdims=True)
    evidence = sum_groups(backend, evidence[:, :, 0, :], size)
    prior = xp.log(now.rate / (1 - now.rate))
    odds = evidence * (1.0 if is_complex(backend, v.dtype) else 0.5) + prior
    chances = 0.5 + 0.5 * xp.tanh(0.5 * odds)  # the logistic function, which cannot overflow so
    active = spread_groups(backend, chances, size)[:, None, None, :]
    count = xp.sum(active, axis=-1, keepdims=True) + 1e-3

    # The derivative of p·g·v is g·(p + p(1 − p)·weight·|v|²).
    slope = shrinkage * (count + weight * (squares @ (active * (1 - active)).mT)) / n
    slope = at_most(backend, at_least(backend, slope, 1e-4), 0.95)
    stretch = damping / (1 - slope)
    along_v = stretch * slope
    anchor = feasible * ((stretch * shrinkage) * active) - along_v * v
    anchor_error = error * along_v
    if damping < 1:
        anchor += (1 - damping) * now.anchor
        anchor_error += (1 - damping) * now.anchor_error
    rate = now.rate
    if model.learns_rate:
        rate = at_least(backend, count[:, 0, 0, :] / n, 0.5 / n)
        rate = at_most(backend, rate, 0.95 * model.measured_share)
    return Belief(
        anchor=anchor,
        anchor_error=anchor_error,
        slab=at_least(backend, squares @ active.mT / count - error, 0.05 * now.slab),
        rate=rate,
        odds=odds,
        error=xp.mean(error, axis=(1, 2, 3)),
        progress=(now.progress + now.error) / 2,
    )
