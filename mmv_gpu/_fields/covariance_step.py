"""A step of Fisher scoring on all rows of a covariance, as a sparse non-negative regression.

Near a model Σ = LLᴴ, the log likelihood of another, Σ′, is −½n·‖L⁻¹(R − Σ′)L⁻ᴴ‖² and a constant.
That is a least-squares problem in the powers, with noise of variance 1/n. Its columns are the
whitened φφᴴ, and the whitened identity for the noise's own power. They have M² entries. Their Gram
matrix is Fisher's information, and whichever of the two is the smaller is written out.
"""

from typing import Any

import numpy as np

from mmv_gpu._core.power_fit import Covariances, fisher_information, model_covariance
from mmv_gpu._fields.gram import solve_gram
from mmv_gpu._linalg.arrays import HostArray, conj, energy, hermitian, is_complex
from mmv_gpu._solver import solve
from mmv_gpu.backend import Array, Backend


def sparse_scoring_step(
    data: Covariances, powers: Array, noise: Array, most: HostArray | None, false_alarm: float
) -> tuple[Array, Array]:
    """From `powers` (B, N) and `noise` (B,) to new ones, of `most` (B,) rows or a count found."""
    backend = data.unit.backend
    m, n = data.unit.shape
    columns = data.unit.dense.matrix.mT
    root = backend.inverse_cholesky(model_covariance(backend, columns, powers, noise))
    white_columns = columns @ hermitian(backend, root)
    white_y = data.y @ hermitian(backend, root)

    shared: dict[str, Any] = {"nonnegative": True, "effort": "fast", "include": [n]}
    if most is None:
        shared["false_alarm"] = false_alarm
        each = {"noise_std": backend.to_host(data.signals) ** -0.5}
    else:
        each = {"sparsity": np.minimum(most + 1, m * m)}
    regression = _by_entries if m * m <= n else _by_gram
    values = regression(backend, white_columns, white_y, root, shared, each)
    return values[:, :n], values[:, n]


def _by_entries(
    backend: Backend,
    columns: Array,
    y: Array,
    root: Array,
    shared: dict[str, Any],
    each: dict[str, Any],
) -> Array:
    """(B, N + 1), from the whitened `columns` (B, 1, N, M) and `y`, and the whitener."""
    outer_products = conj(backend, columns[:, 0, :, :, None]) * columns[:, 0, :, None, :]
    matrices = backend.xp.concat([outer_products, backend.gram(root)], axis=1)
    phi = _as_real_columns(backend, matrices)
    target = _as_real_columns(backend, hermitian(backend, y) @ y)
    return solve(phi, target, **shared, **each).solution[..., 0]


def _as_real_columns(backend: Backend, matrices: Array) -> Array:
    """Hermitian (B, ·, M, M) → real (B, M², ·), with the same inner products.

    The real part is symmetric and the imaginary part antisymmetric, so their sum loses nothing.
    """
    xp = backend.xp
    if is_complex(backend, matrices.dtype):
        matrices = xp.real(matrices) + xp.imag(matrices)
    return xp.reshape(matrices, (*matrices.shape[:2], -1)).mT


def _by_gram(
    backend: Backend,
    columns: Array,
    y: Array,
    root: Array,
    shared: dict[str, Any],
    each: dict[str, Any],
) -> Array:
    """As `_by_entries`. Each problem has its own Gram matrix, and so its own call."""
    xp = backend.xp
    of_rows = backend.sum_squares(columns @ hermitian(backend, y), -1)[:, 0, :]
    correlations = xp.concat([of_rows, energy(backend, y @ root)[:, None]], axis=1)
    energies = backend.to_host(energy(backend, backend.gram(y)))
    solutions = []
    for at, own_energy in enumerate(energies.tolist()):
        one = slice(at, at + 1)
        gram = fisher_information(backend, columns[one, ...], root[one, ...])[0, ...]
        options = shared | {name: values[at] for name, values in each.items()}
        sums = {"energy": own_energy, "samples": root.shape[-1] ** 2}
        solutions.append(solve_gram(gram, correlations[at, :], **sums, **options).solution)
    return xp.stack(solutions)
