"""What every possible swap of a chosen row for an unchosen one would gain."""

from mmv_gpu._core.fit import Fit, group_grams, in_groups, ridge_for
from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import (
    abs2,
    conj,
    hermitian,
    identity,
    real,
    scatter,
)
from mmv_gpu.backend import Array


def swap_gains(part: Problem, fit: Fit) -> Array:
    """(B, W, groups): how far the misfit falls if slot i gives way to group j, or −∞ if it cannot.

    Without slot i the residual grows by zᵢeᵢ, where eᵢ is the unit direction that only that slot
    spans. Column j then has correlation cⱼ + zᵢωᵢⱼ and squared distance dⱼ + |ωᵢⱼ|², with
    ωᵢⱼ = ⟨eᵢ, φⱼ⟩.
    """
    backend, xp = part.backend, part.backend.xp
    dense, size = part.unit.dense, part.group_size
    projections = dense.adjoint(fit.whitener @ fit.atoms)
    distances = group_grams(backend, dense.matrix, size) - group_grams(backend, projections, size)
    distances = distances + 64 * ridge_for(part) * identity(backend, size, distances.dtype)
    correlations = dense.adjoint(fit.residual)
    links = hermitian(backend, fit.whitener) @ projections
    pairs = _row_pairs if size == 1 else _group_pairs
    gains = pairs(part, fit, correlations, distances, links)
    gains = gains[:, 0, ...] if gains.shape[1] == 1 else xp.sum(gains, axis=1)
    held = scatter(backend, fit.used, fit.groups, fit.used, part.groups)
    return xp.where(held[:, None, :] | ~fit.used[:, :, None] | xp.isnan(gains), -xp.inf, gains)


def _row_pairs(
    part: Problem, fit: Fit, correlations: Array, distances: Array, links: Array
) -> Array:
    backend, xp = part.backend, part.backend.xp
    lengths = xp.sqrt(backend.sum_squares(fit.whitener, -2))[..., None]
    omega, z = links / lengths, fit.coefficients.mT / lengths
    d = distances[:, :, None, :, 0, 0]
    # The loss ‖z‖² is cancelled by hand, since it can dwarf the difference sought.
    gains = 2 * real(backend, omega * (z @ conj(backend, correlations)))
    gains += backend.sum_squares(correlations, -2)[:, :, None, :]
    gains -= d * backend.sum_squares(z, -1)[..., None]
    gains /= d + abs2(backend, omega)
    if part.nonnegative:
        newcomer = xp.sum(correlations, axis=-2, keepdims=True)
        newcomer = newcomer + omega * xp.sum(z, axis=-1, keepdims=True)
        gains = xp.where(newcomer > 0, gains, -backend.sum_squares(z, -1)[..., None])
    return gains


def _group_pairs(
    part: Problem, fit: Fit, correlations: Array, distances: Array, links: Array
) -> Array:
    """The same, with g×g blocks in place of numbers; axes are (B, C, slot, group, ·, ·)."""
    backend, xp, size = part.backend, part.backend.xp, part.group_size
    root = backend.inverse_cholesky(group_grams(backend, fit.whitener, size))[:, :, :, None, ...]
    links = xp.reshape(links, (*links.shape[:2], -1, size, part.groups, size))
    omega = root @ xp.permute_dims(links, (0, 1, 2, 4, 3, 5))
    z = in_groups(backend, fit.coefficients, size)[:, :, :, None, ...] @ hermitian(backend, root)
    after = in_groups(backend, correlations, size)[:, :, None, ...] + z @ omega
    whiten = backend.inverse_cholesky(
        distances[:, :, None, ...] + hermitian(backend, omega) @ omega
    )
    regained = abs2(backend, after @ hermitian(backend, whiten))
    return xp.sum(regained, axis=(-2, -1)) - xp.sum(abs2(backend, z), axis=(-2, -1))
