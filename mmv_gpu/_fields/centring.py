"""Removing an intercept from a regression, together with the degree of freedom that it costs.

Centred columns of n samples span n − 1 dimensions. A Householder reflection turns the constant
vector into the first axis, which is then dropped: n − 1 rows remain, with the same inner products
and with white noise still white. On n dependent rows the solver would overrate every fit.

Weights are positive, (n,). Each sample is multiplied by the root of its own before the reflection.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator


def column_means(matrix: Any, weights: NDArray[np.float64]) -> NDArray[np.float64]:
    """(n, k) dense or sparse → (k,), summed in double precision."""
    if sparse.issparse(matrix):
        return np.asarray(matrix.T @ weights / weights.sum())
    return np.asarray(np.einsum("i,ik->k", weights, matrix) / weights.sum())


def weighted(matrix: Any, weights: NDArray[np.float64]) -> Any:
    """(n, k) dense or sparse → the same, with no intercept to remove."""
    if (weights == 1).all():
        return matrix
    roots = np.sqrt(weights).astype(matrix.dtype)
    return sparse.diags_array(roots) @ matrix


def without_mean(matrix: Any, weights: NDArray[np.float64]) -> Any:
    """(n, k) → (n − 1, k). A sparse matrix gives an operator, as centring would fill it in."""
    if sparse.issparse(matrix):
        return _sparse_without_mean(sparse.csr_array(matrix), weights)
    # Relative to the first sample a constant column is exactly zero. Rounding errors in its place
    # would be scaled up by the solver into a feature like any other.
    relative = matrix[1:] - matrix[0]
    relative -= np.einsum("i,ik->k", _shares(weights), relative)
    relative *= np.sqrt(weights[1:, None])
    return relative


def _shares(weights: NDArray[np.float64]) -> NDArray[np.float64]:
    """(n − 1,): each later sample's part in what the reflection takes from them all."""
    total = weights.sum()
    return np.asarray(weights[1:] / (total + np.sqrt(total * weights[0])))


def _sparse_without_mean(matrix: Any, weights: NDArray[np.float64]) -> Any:
    samples, features = matrix.shape
    varies = (matrix.max(axis=0) - matrix.min(axis=0)).toarray().reshape(-1, 1) > 0
    shares = _shares(weights)[:, None]
    roots = np.sqrt(weights[1:, None])
    transposed = matrix.T

    def forward(coefficients: NDArray[Any]) -> Any:
        return without_mean(matrix @ (varies * coefficients.reshape(features, -1)), weights)

    def adjoint(values: NDArray[Any]) -> Any:
        later = roots * values.reshape(samples - 1, -1)
        later -= shares * later.sum(axis=0)
        return varies * (transposed @ np.vstack([-later.sum(axis=0), later], dtype=values.dtype))

    return LinearOperator(
        (samples - 1, features), forward, adjoint, forward, matrix.dtype, rmatmat=adjoint
    )
