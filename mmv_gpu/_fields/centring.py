"""Removing an intercept from a regression, together with the degree of freedom that it costs.

Centred columns of n samples span n − 1 dimensions. A Householder reflection turns the constant
vector into the first axis, which is then dropped: n − 1 rows remain, with the same inner products
and with white noise still white. On n dependent rows the solver would overrate every fit.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator


def column_means(matrix: Any) -> NDArray[np.float64]:
    """(n, ...) dense or sparse → (...), summed in double precision."""
    if sparse.issparse(matrix):
        return np.asarray(matrix.T @ np.ones(matrix.shape[0]) / matrix.shape[0])
    return np.asarray(matrix.mean(axis=0, dtype=np.float64))


def without_mean(matrix: Any) -> Any:
    """(n, ...) → (n − 1, ...). A sparse matrix gives an operator, as centring would fill it in."""
    if sparse.issparse(matrix):
        return _sparse_without_mean(sparse.csr_array(matrix))
    # Relative to the first sample a constant column is exactly zero. Rounding errors in its place
    # would be scaled up by the solver into a feature like any other.
    relative = matrix[1:] - matrix[0]
    relative -= relative.sum(axis=0, dtype=np.float64) * _share(len(matrix))
    return relative


def _share(samples: int) -> float:
    """What the reflection takes from each later sample, of the sum relative to the first."""
    return 1 / (samples + math.sqrt(samples))


def _sparse_without_mean(matrix: Any) -> Any:
    samples, features = matrix.shape
    varies = (matrix.max(axis=0) - matrix.min(axis=0)).toarray().ravel() > 0
    share = _share(samples)

    def forward(weights: NDArray[Any]) -> Any:
        return without_mean(matrix @ (varies * weights.ravel()))

    def adjoint(values: NDArray[Any]) -> Any:
        later = values.ravel() - share * values.sum()
        return varies * (transposed @ np.concatenate([[-later.sum()], later]))

    transposed = matrix.T
    return LinearOperator((samples - 1, features), forward, adjoint, dtype=matrix.dtype)
