"""Eigendecompositions of a stack, in the forms that cuSOLVER handles well."""

import math

from mmv_gpu._linalg.arrays import spans
from mmv_gpu.backend import Array, Backend

_LARGEST_STACK = 16_000  # cuSOLVER is reported to refuse stacks of about twice as many


def eigh(backend: Backend, matrices: Array) -> tuple[Array, Array]:
    """Hermitian (..., W, W) → rising eigenvalues (..., W), and eigenvectors as columns."""
    xp = backend.xp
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
    if math.prod(matrices.shape[:-2]) > 1:
        return eigh(backend, matrices)[0]
    values = xp.linalg.eigvalsh(xp.reshape(matrices, matrices.shape[-2:]))
    return xp.reshape(values, matrices.shape[:-1])
