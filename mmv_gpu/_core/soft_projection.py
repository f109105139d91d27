"""VAMP's projection: the posterior mean under a prior that a group is zero or Gaussian."""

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
    """The posterior mean, less its part along V, so that the next step's error is fresh noise."""
    xp, n, (share, size, nonnegative, learns_rate, damping) = backend.xp, v.shape[-1], model
    # The step's length is V's error and the anchor's, added.
    length = backend.sum_squares(v - now.anchor, -1)[..., None] / n + 1e-16
    error = at_least(backend, length - now.anchor_error, max(1 - share, 0.1) * length)
    feasible = at_least(backend, v, 0.0) if nonnegative else v
    squares, shrink = abs2(backend, feasible), now.slab / (now.slab + error)
    weight = shrink / error

    evidence = weight.mT @ squares
    evidence -= xp.sum(xp.log1p(now.slab / error), axis=2, keepdims=True)
    odds = sum_groups(backend, evidence[:, :, 0, :], size)
    odds = odds * (1.0 if is_complex(backend, v.dtype) else 0.5) + xp.log(now.rate / (1 - now.rate))
    active = spread_groups(backend, 0.5 + 0.5 * xp.tanh(0.5 * odds), size)[:, None, None, :]
    count = xp.sum(active, axis=-1, keepdims=True) + 1e-3

    slope = shrink * (count + weight * (squares @ (active * (1 - active)).mT)) / n
    slope = at_most(backend, at_least(backend, slope, 1e-4), 0.95)
    stretch = damping / (1 - slope)
    along_v = stretch * slope
    anchor, anchor_error = feasible * ((stretch * shrink) * active) - along_v * v, error * along_v
    if damping < 1:
        anchor += (1 - damping) * now.anchor
        anchor_error += (1 - damping) * now.anchor_error
    rate = now.rate
    if learns_rate:
        rate = at_most(backend, at_least(backend, count[:, 0, 0, :] / n, 0.5 / n), 0.95 * share)
    return Belief(
        anchor=anchor,
        anchor_error=anchor_error,
        slab=at_least(backend, squares @ active.mT / count - error, 0.05 * now.slab),
        rate=rate,
        odds=odds,
        error=xp.mean(error, axis=(1, 2, 3)),
        progress=(now.progress + now.error) / 2,
    )
