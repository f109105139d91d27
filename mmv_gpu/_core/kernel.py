"""The ℓ2,0 ADMM step that `admm`, `auto` and JSM-2 share, on every backend.

With c = ρ/2 and K = (ΦΦᴴ + cI)⁻¹, the multiplier of Algorithm 1 always has the form L = ρΦᴴu with
u only M×J. In terms of V = S − L/ρ an iteration is then

    B  = the s rows of V with the largest norms
    u' = u − K(Y − ΦB + c·u)
    V' = B + Φᴴ(u − 2u')

It holds nothing N×N and never waits for the device. With other weights on the multiplier the same
step is approximate message passing, and with a divergence-free projection it is VAMP.
"""

from typing import Any, NamedTuple

from mmv_gpu._core.projection import Projection
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu._sensing.base import Sensing
from mmv_gpu.backend import Array


class Iterate(NamedTuple):
    v: Array  # (B, C, J, N)
    u: Array  # (B, C, J, M)


class Relaxation(NamedTuple):
    """Other weights for the multiplier: u' = memory·u + gain·K(Y − ΦB) and V' = B + Φᴴu'."""

    memory: Array | float | None  # (B, 1, 1, 1), or one number for all
    gain: float
    whitened: bool  # if not, K = I


def admm_step(
    sensing: Sensing,
    y: Array,
    u: Array,
    projected: Projection,
    penalty: float,
    relaxation: Relaxation | None = None,
) -> tuple[Iterate, Array]:
    """From B, the `projected` V, to the next iterate; and Y − ΦB. `penalty` is c."""
    correction, residual = admm_correction(sensing, y, u, projected, penalty, relaxation)
    v = correction.v
    v += projected.signals
    return Iterate(v, correction.u), residual


def admm_correction(
    sensing: Sensing,
    y: Array,
    u: Array,
    projected: Projection,
    penalty: float,
    relaxation: Relaxation | None = None,
) -> tuple[Iterate, Array]:
    """`admm_step` with V' − B in place of V', for a caller that adds B in a launch of its own."""
    backend = sensing.backend
    sparse, mask, width = projected
    image = sensing.forward(sparse) if mask is None else sensing.forward_sparse(sparse, mask, width)
    if relaxation is None:
        residual, right = _right_side(backend, y, image, u, penalty)
        next_u, reflected = _multipliers(backend, u, sensing.factor(penalty)(right))
        return Iterate(sensing.adjoint(reflected), next_u), residual
    memory, gain, whitened = relaxation
    residual = y - image
    change = sensing.factor(penalty)(residual) if whitened else residual
    next_u = _relaxed_multiplier(backend, u, change, memory, gain)
    return Iterate(sensing.adjoint(next_u), next_u), residual


@elementwise
def _right_side(xp: Any, y: Array, image: Array, u: Array, penalty: float) -> tuple[Array, Array]:
    """Y − ΦB, and Y − ΦB + c·u."""
    residual = y - image
    return residual, residual + penalty * u


@elementwise
def _multipliers(xp: Any, u: Array, change: Array) -> tuple[Array, Array]:
    """u', and u − 2u'."""
    next_u = u - change
    return next_u, u - 2 * next_u


@elementwise
def _relaxed_multiplier(
    xp: Any, u: Array, change: Array, memory: Array | float | None, gain: float
) -> Array:
    return gain * change if memory is None else gain * change + memory * u
