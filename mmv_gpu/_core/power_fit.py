"""The likeliest powers of chosen uncorrelated rows, given a sample covariance.

The model is Σ = Σᵢ γᵢφᵢφᵢᴴ + σ²I. If the sample covariance R is the mean of 2n real snapshots, or n
complex ones, the log likelihood is −n·(log det Σ + tr Σ⁻¹R). Write Aᵢ for what a power multiplies:
φᵢφᵢᴴ for a row, and I for the noise. Then, over n, the gradient and Fisher's information are

    gᵢ = tr AᵢΣ⁻¹RΣ⁻¹ − tr AᵢΣ⁻¹,    Fᵢⱼ = tr AᵢΣ⁻¹AⱼΣ⁻¹,

and a step of Fisher scoring is F⁻¹g.
"""

from typing import NamedTuple

from mmv_gpu._core.fit import masked_gram
from mmv_gpu._linalg.arrays import (
    Record,
    abs2,
    at_least,
    energy,
    epsilon,
    hermitian,
    identity,
    nonzero_or_one,
    per_problem,
    real,
)
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array, Backend

_MOST_STEPS = 60
"""Only a guard against a search that does not converge."""
_NEGLIGIBLE_NATS = 1e-4
"""A step that promises less log likelihood is the last."""
_LARGEST_FALL = 10
"""A step divides a power by at most this, so that it stays positive."""


class Covariances(NamedTuple):
    """A batch at unit scale: the columns of Φ have length 1, and each R has trace 1 (or 0)."""

    unit: UnitSensing
    y: Array  # (B, 1, ·, M): any signals whose YᴴY is Rᵀ
    signals: Array  # (B,): n
    least_noise: Array  # (B,): σ² if it is known, and else enough to keep Σ positive definite
    knows_noise: bool


class Powers(NamedTuple):
    rows: Array  # (B, W), −1 in empty slots
    powers: Array  # (B, W); 0 in empty slots
    noise: Array  # (B,)
    cost: Array  # (B,): the negative log likelihood


class _Point(NamedTuple):
    """The noise is the last of the W + 1 parameters."""

    parameters: Array  # (B, W + 1)
    cost: Array  # (B,)
    gradient: Array  # (B, W + 1)
    information: Array  # (B, W + 1, W + 1)


def likeliest_powers(data: Covariances, rows: Array, powers: Array, noise: Array) -> Powers:
    """On the (B, W) `rows`, from a first guess. A step that does not help is halved.

    Rows that are left out add to even a known noise, so that is only a floor.
    """
    backend = data.unit.backend
    xp = backend.xp
    used = rows >= 0
    atoms = data.unit.dense.columns(xp.where(used, rows, 0))
    is_free = xp.concat([used, xp.ones_like(used[:, :1])], axis=1)
    floor = xp.concat([xp.zeros_like(powers), data.least_noise[:, None]], axis=1)
    guess = xp.concat([xp.where(used, powers, 0.0), noise[:, None]], axis=1)
    now = _evaluated(data, atoms, xp.maximum(guess, floor))
    length = xp.ones_like(noise)
    is_running = length > 0
    for _ in range(_MOST_STEPS):
        step = _scoring_step(backend, now, is_free, floor) * length[:, None]
        parameters = xp.maximum(now.parameters + step, now.parameters / _LARGEST_FALL)
        trial = _evaluated(data, atoms, xp.maximum(parameters, floor))
        promised = data.signals * xp.sum(step * now.gradient, axis=1)
        helps = is_running & (trial.cost <= now.cost)
        now = either(backend, helps, trial, now)
        length = xp.where(helps, 1.0, length / 2)
        is_running = is_running & (promised > _NEGLIGIBLE_NATS)
        if not backend.to_host(xp.any(is_running)):
            break
    return Powers(rows, now.parameters[:, :-1], now.parameters[:, -1], now.cost)


def either(backend: Backend, where: Array, new: Record, old: Record) -> Record:
    """Of two named tuples of (B, ...) arrays: the `new` `where` (B,) holds, and else the `old`."""
    xp = backend.xp
    pairs = zip(new, old, strict=True)
    return type(new)(
        *(xp.where(xp.reshape(where, (-1,) + (1,) * (a.ndim - 1)), a, b) for a, b in pairs)
    )


def model_covariance(backend: Backend, atoms: Array, powers: Array, noise: Array) -> Array:
    """Σᵀ (B, 1, M, M), for columns (B, 1, W, M) with (B, W) `powers`."""
    of_rows = hermitian(backend, atoms) @ (atoms * powers[:, None, :, None])
    return of_rows + per_problem(noise) * identity(backend, atoms.shape[-1], atoms.dtype)


def _evaluated(data: Covariances, atoms: Array, parameters: Array) -> _Point:
    backend = data.unit.backend
    xp = backend.xp
    root = backend.inverse_cholesky(
        model_covariance(backend, atoms, parameters[:, :-1], parameters[:, -1])
    )
    adjoint = hermitian(backend, root)
    white_atoms = atoms @ adjoint
    white_y = data.y @ adjoint
    log_determinant = -2 * xp.sum(xp.log(real(backend, xp.linalg.diagonal(root))), axis=(1, 2))
    cost = data.signals * (log_determinant + energy(backend, white_y))

    seen = backend.sum_squares(white_atoms @ hermitian(backend, white_y), -1)
    of_rows = (seen - backend.sum_squares(white_atoms, -1))[:, 0, :]
    of_noise = energy(backend, white_y @ root) - energy(backend, root)
    gradient = xp.concat([of_rows, of_noise[:, None]], axis=1)
    return _Point(parameters, cost, gradient, fisher_information(backend, white_atoms, root))


def fisher_information(backend: Backend, white_atoms: Array, root: Array) -> Array:
    """F (B, W + 1, W + 1), from L⁻¹ for Σᵀ = LLᴴ and the columns (B, 1, W, M) that it whitens."""
    xp = backend.xp
    among_rows = abs2(backend, backend.gram(white_atoms))[:, 0, ...]
    with_noise = backend.sum_squares(white_atoms @ root, -1)
    corner = energy(backend, backend.gram(root))[:, None, None]
    upper = xp.concat([among_rows, with_noise.mT], axis=2)
    lower = xp.concat([with_noise, corner], axis=2)
    return xp.concat([upper, lower], axis=1)


def _scoring_step(backend: Backend, at: _Point, is_free: Array, floor: Array) -> Array:
    """(B, W + 1): F⁻¹g, damped so that no power is pushed far past its `floor`.

    A power θ above its floor that is drawn down gets −g/θ added to its diagonal entry, which alone
    would make its step −θ. The term vanishes at a maximum within the bounds (Coleman and Li).
    """
    xp = backend.xp
    eye = identity(backend, is_free.shape[1], at.gradient.dtype)
    slack = at.parameters - floor
    is_free = is_free & ((slack > 0) | (at.gradient > 0))
    damping = at_least(backend, -at.gradient, 0.0) / nonzero_or_one(backend, slack)
    information = at.information + damping[:, None, :] * eye
    scale = nonzero_or_one(backend, xp.linalg.diagonal(information)) ** -0.5
    rounding = 16 * eye.shape[0] * epsilon(backend, eye.dtype)
    scaled = information * scale[:, None, :] * scale[:, :, None] + rounding * eye
    root = backend.inverse_cholesky(masked_gram(backend, scaled, is_free))
    pull = xp.where(is_free, at.gradient * scale, 0.0)
    return (pull[:, None, :] @ root.mT @ root)[:, 0, :] * scale
