"""The Gaussian posterior of S, on which the Bayesian methods rest."""

from typing import NamedTuple

from mmv_gpu._linalg.arrays import (
    at_least,
    energy,
    epsilon,
    hermitian,
    identity,
    is_double,
    nonzero_or_one,
    per_problem,
    spread_groups,
    sum_groups,
)
from mmv_gpu._sensing.base import Sensing
from mmv_gpu.backend import Array


class Posterior(NamedTuple):
    """With prior variances Γ and Σ = ΦΓΦᴴ + noise·I, the posterior mean is Γ·quality."""

    quality: Array  # ΦᴴΣ⁻¹Y: (B, C, J, N)
    sparsity: Array  # φᴴΣ⁻¹φ for each column: (B, C, 1, N)
    residual: Array  # Y less the fit of the mean: (B, C, J, M)
    noise: Array  # (B,): the noise energy in one measurement, estimated anew


def posterior(sensing: Sensing, y: Array, variances: Array, noise: Array) -> Posterior:
    """For `y` (B, C, J, M), prior `variances` (B, C or 1, 1, N) and `noise` (B,).

    Both are energies summed over a channel's J signals, so J never enters. It costs about 4M²N.
    """
    backend = sensing.backend
    xp = sensing.backend.xp
    covariance = sensing.gram(xp.sqrt(variances))
    covariance = covariance + per_problem(noise) * identity(backend, y.shape[-1], y.dtype)
    root = backend.inverse_cholesky(covariance)
    weighted = y @ hermitian(backend, root) @ root
    return Posterior(
        quality=sensing.adjoint(weighted),
        sparsity=backend.sum_squares(sensing.adjoint(root), -2)[:, :, None, :],
        residual=per_problem(noise) * weighted,
        noise=noise * energy(backend, weighted) / energy(backend, root),
    )


def reweighted(sensing: Sensing, variances: Array, found: Posterior, group_size: int = 1) -> Array:
    """MacKay's fixed-point update of M-SBL's (B, 1, 1, N) `variances`, shared within a group."""
    backend = sensing.backend
    xp = sensing.backend.xp
    quality = sum_groups(backend, backend.sum_squares(found.quality, -2), group_size)
    sparsity = sum_groups(backend, found.sparsity[:, :, 0, :], group_size)
    ratio = quality / xp.where(sparsity > 0, sparsity, 1.0)
    return variances * spread_groups(backend, ratio, group_size)[:, None, None, :]


def excess(sensing: Sensing, variances: Array, found: Posterior) -> Array:
    """(B, C, 1, N): the energy seen along each column, over what it would be if that row were zero.

    With the row's own variance γ taken out of Σ, its quality Q and its sparsity S are both divided
    by 1 − γS (Sherman and Morrison). Without the row, that quality has that sparsity for its
    variance. So the ratio is |Q|² / S(1 − γS).
    """
    backend = sensing.backend
    expected = found.sparsity * (1 - variances * found.sparsity)
    least = epsilon(backend, sensing.dtype) * nonzero_or_one(backend, found.sparsity)
    return backend.sum_squares(found.quality, -2)[:, :, None, :] / at_least(
        backend, expected, least
    )


def least_noise(sensing: Sensing) -> float:
    """The floor for `noise` that keeps Σ positive definite, with unit columns and ‖Y‖ = 1."""
    return (1e-10 if is_double(sensing.backend, sensing.dtype) else 1e-4) / sensing.shape[0]
