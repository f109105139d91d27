"""Algorithm 1 of Liu and Yu (2023) in plain NumPy, as a yardstick for the package's kernel."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[Any]

_ITERATIONS = 1000
_TOL = 1e-6


def with_full_inverse(phi: Matrix, y: Matrix, sparsity: int) -> Matrix:
    """With the N×N inverse of 2ΦᵀΦ + ρI, at ρ = 1."""
    inverse = np.linalg.inv(2 * phi.T @ phi + np.eye(phi.shape[1]))
    return _iterate(2 * phi.T @ y, sparsity, lambda right: inverse @ right, _ITERATIONS, _TOL)


def with_smw(
    phi: Matrix, y: Matrix, sparsity: int, iterations: int = _ITERATIONS, tol: float = _TOL
) -> Matrix:
    """With that inverse applied through the Sherman-Morrison-Woodbury formula."""
    inner = np.linalg.inv(np.eye(len(phi)) + 2 * phi @ phi.T)

    def apply_inverse(right: Matrix) -> Matrix:
        return np.asarray(right - 2 * (phi.T @ (inner @ (phi @ right))))

    return _iterate(2 * phi.T @ y, sparsity, apply_inverse, iterations, tol)


def _iterate(
    target: Matrix,
    sparsity: int,
    apply_inverse: Callable[[Matrix], Matrix],
    iterations: int,
    tol: float,
) -> Matrix:
    s = np.random.default_rng(0).standard_normal(target.shape)
    multiplier = np.zeros_like(s)
    for _ in range(iterations):
        b = s - multiplier
        b[np.argsort(-np.linalg.norm(b, axis=1))[sparsity:]] = 0
        previous, s = s, apply_inverse(target + b + multiplier)
        multiplier += b - s
        if max(np.linalg.norm(one) for one in (b - s, s - previous, multiplier)) < tol:
            break
    return b
