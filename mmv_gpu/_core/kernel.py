"""The ℓ2,0 ADMM step that `admm`, `auto` and JSM-2 share, on every backend.

With c = ρ/2 and K = (ΦΦᴴ + cI)⁻¹, the multiplier of Algorithm 1 always has the form L = ρΦᴴu with
u only M×J. In terms of V = S − L/ρ an iteration is then

    B  = the s rows of V with the largest norms
    u' = u − K(Y − ΦB + c·u)
    V' = B + Φᴴ(u − 2u')

It holds nothing N×N and never waits for the device. With other weights on the multiplier the same
step is approximate message passing, and with a divergence-free projection it is VAMP.
"""

from typing import NamedTuple

from mmv_gpu._core.projection import Projection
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
    sparse, mask, width = projected
    image = sensing.forward(sparse) if mask is None else sensing.forward_sparse(sparse, mask, width)
    residual = y - image
    if relaxation is None:
        following = u - sensing.factor(penalty)(residual + penalty * u)
        v = sensing.adjoint(u - 2 * following)
    else:
        memory, gain, whitened = relaxation
        following = gain * (sensing.factor(penalty)(residual) if whitened else residual)
        if memory is not None:
            following += memory * u
        v = sensing.adjoint(following)
    v += sparse
    return Iterate(v, following), residual
