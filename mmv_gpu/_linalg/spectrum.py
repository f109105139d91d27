"""Eigendecompositions of a stack, in the forms that GPUs handle well.

They also stand in for the SVD, which CuPy takes one matrix at a time.
"""

import math

import numpy as np

from mmv_gpu._linalg.arrays import HostArray, epsilon, hermitian, identity, nonzero_or_one, spans
from mmv_gpu._linalg.operations import operation
from mmv_gpu.backend import Array, Backend

_LARGEST_STACK = 16_000  # cuSOLVER is reported to refuse stacks of about twice as many
_ROUNDING_MARGIN = 16  # by which a value must clear the usual bound on its rounding, order × ε


def eigh(backend: Backend, matrices: Array) -> tuple[Array, Array]:
    """Hermitian (..., W, W) → rising eigenvalues (..., W), and eigenvectors as columns."""
    xp = backend.xp
    if _lacks_eigh(backend):
        values, vectors = np.linalg.eigh(backend.to_host(matrices))
        return backend.asarray(values), backend.asarray(vectors)
    count = math.prod(matrices.shape[:-2])
    stack = xp.reshape(matrices, (count, *matrices.shape[-2:]))
    if count == 1:  # CuPy gives any stack to its Jacobi routine, which suits small matrices only
        values, vectors = xp.linalg.eigh(stack[0, ...])
    else:
        parts = [xp.linalg.eigh(stack[span, ...]) for span in spans(count, _LARGEST_STACK)]
        values, vectors = (xp.concat(list(each)) for each in zip(*parts, strict=True))
    return xp.reshape(values, matrices.shape[:-1]), xp.reshape(vectors, matrices.shape)


def eigenvalues(backend: Backend, matrices: Array) -> Array:
    """The first half of `eigh`, at less cost for a single matrix."""
    xp = backend.xp
    if _lacks_eigh(backend):
        return backend.asarray(np.linalg.eigvalsh(backend.to_host(matrices)))
    if math.prod(matrices.shape[:-2]) > 1:
        return eigh(backend, matrices)[0]
    values = xp.linalg.eigvalsh(xp.reshape(matrices, matrices.shape[-2:]))
    return xp.reshape(values, matrices.shape[:-1])


@operation
def is_definite(backend: Backend, matrices: Array) -> bool:
    """Whether all of the Hermitian (..., W, W) `matrices` are positive definite."""
    diagonal = backend.xp.linalg.diagonal(backend.inverse_cholesky(matrices))
    return bool(np.isfinite(backend.to_host(diagonal)).all())


def left_singular(backend: Backend, matrices: Array) -> tuple[Array, Array]:
    """(..., R, M) → U (..., R, min(R, M)) and the falling singular values."""
    if _lacks_eigh(backend):
        vectors, values, _ = np.linalg.svd(backend.to_host(matrices), full_matrices=False)
        return backend.asarray(vectors), backend.asarray(values)
    vectors, values, _ = backend.xp.linalg.svd(matrices, full_matrices=False)
    return vectors, values


def _lacks_eigh(backend: Backend) -> bool:
    """PyTorch has none for Apple's GPUs, and no SVD."""
    return backend.label.startswith("mps")


def principal_rows(backend: Backend, rows: Array) -> Array:
    """(..., J, M) → (..., min(J, M), M): ΣVᴴ of the SVD, as orthogonal rows of falling energy.

    They are combinations of the given rows, so they stay in their span to rounding. Directions
    weaker than √ε of the strongest are not told apart.
    """
    count, length = rows.shape[-2:]
    if count <= length:
        _, vectors = eigh(backend, -backend.gram(rows))
        return hermitian(backend, vectors) @ rows
    # The smaller Gram matrix gives ΣUᴴ, whose weak rows are too inexact to be merely normalised.
    left = principal_rows(backend, hermitian(backend, rows))
    left = left / nonzero_or_one(backend, backend.xp.sqrt(backend.sum_squares(left, -1)))[..., None]
    ridge = _ROUNDING_MARGIN * length * epsilon(backend, rows.dtype)
    gram = backend.gram(left) + ridge * identity(backend, length, rows.dtype)
    return backend.inverse_cholesky(gram) @ left @ rows


def numerical_rank(backend: Backend, matrices: Array) -> HostArray:
    """(..., J, M) → (...): how many singular values exceed max(J, M)·ε of the largest."""
    xp = backend.xp
    stack = xp.reshape(matrices, (-1, *matrices.shape[-2:]))
    wide = stack if stack.shape[1] <= stack.shape[2] else stack.mT
    peak = nonzero_or_one(backend, xp.max(xp.abs(wide), axis=(1, 2), keepdims=True))
    energies = backend.to_host(backend.sum_squares(principal_rows(backend, wide / peak), -1))
    tolerance = wide.shape[2] * epsilon(backend, wide.dtype)
    top = energies[:, :1]
    is_clear = energies > _ROUNDING_MARGIN * tolerance * top
    ranks = np.count_nonzero(is_clear, axis=1)
    # The rank is certain if all the other rows together are well under the tolerance.
    rest = np.sum(energies, axis=1, where=~is_clear, keepdims=True)
    if (doubtful := np.flatnonzero(rest > (tolerance / 2) ** 2 * top)).size:
        values = np.linalg.svdvals(backend.to_host(backend.take(stack, backend.asarray(doubtful))))
        ranks[doubtful] = np.count_nonzero(values > tolerance * values[:, :1], axis=1)
    return np.reshape(ranks, matrices.shape[:-2])
