"""The ℓ2,0 ADMM step that `admm`, `auto` and JSM-2 share, on every backend.

With c = ρ/2 and K = (ΦΦᴴ + cI)⁻¹, the multiplier of Algorithm 1 always has the form L = ρΦᴴu with
u only M×J. In terms of V = S − L/ρ an iteration is then

    B  = the s rows of V with the largest norms
    u' = u − K(Y − ΦB + c·u)
    V' = B + Φᴴ(u − 2u')

It holds nothing N×N and never waits for the device.
"""

from typing import NamedTuple

from mmv_gpu._core.projection import RowProjection
from mmv_gpu._sensing.base import Sensing
from mmv_gpu.backend import Array


class Iterate(NamedTuple):
    v: Array  # (B, C, J, N)
    u: Array  # (B, C, J, M)


class Step(NamedTuple):
    iterate: Iterate
    sparse: Array  # B, (B, C, J, N)
    residual: Array  # Y − ΦB, (B, C, J, M)


class Relaxation(NamedTuple):
    """Other weights for the multiplier: u' = memory·u + gain·K(Y − ΦB) and V' = B + Φᴴu'."""

    memory: Array | float  # (B, 1, 1, 1), or one number for all
    gain: float
    whitened: bool  # if not, K = I


def admm_step(
    sensing: Sensing,
    y: Array,
    iterate: Iterate,
    project: RowProjection,
    penalty: float,
    relaxation: Relaxation | None = None,
) -> Step:
    """One iteration for the (B, C, J, M) measurements `y`, with `penalty` as c."""
    sparse, mask = project(iterate.v)
    residual = y - sensing.forward_sparse(sparse, mask, project.width)
    if relaxation is None:
        u = iterate.u - sensing.factor(penalty)(residual + penalty * iterate.u)
        v = sensing.adjoint(iterate.u - 2 * u)
    else:
        pull = sensing.factor(penalty)(residual) if relaxation.whitened else residual
        u = relaxation.gain * pull
        u += relaxation.memory * iterate.u
        v = sensing.adjoint(u)
    v += sparse
    return Step(Iterate(v, u), sparse, residual)
