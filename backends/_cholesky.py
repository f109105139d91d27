"""Inverse Cholesky factors of a NumPy stack, which no single LAPACK call gives quickly."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from mmv_gpu.backend import Array

# LAPACK's triangular routines run at a fraction of the matrix-product rate, so larger orders are
# halved until they are this small.
_LAPACK_ORDER = 63
# Up to this order, a call per matrix costs more than substituting across a tall stack.
_TINY_ORDER = 16


def inverse_cholesky(stack: Array) -> Array:
    """(B, W, W) → L⁻¹ for each LLᴴ; a matrix that is not positive definite gives NaN."""
    count, order, _ = stack.shape
    if count > 2 * _TINY_ORDER:
        return _invert_across_stack(stack) if order <= _TINY_ORDER else _invert_by_halves(stack)
    return _invert_one_by_one(stack) if order <= _LAPACK_ORDER else _invert_by_halves(stack)


def _invert_by_halves(stack: Array) -> Array:
    half = stack.shape[-1] // 2
    first = inverse_cholesky(stack[:, :half, :half])
    border = first @ stack[:, :half, half:]
    # Written out, as BLAS has its fast kernels for small matrices only without transposes.
    adjoint = np.conjugate(border.mT, order="C")
    second = inverse_cholesky(stack[:, half:, half:] - adjoint @ border)
    inverse = np.zeros(stack.shape, stack.dtype)
    inverse[:, :half, :half] = first
    inverse[:, half:, half:] = second
    np.matmul(-second, adjoint @ first, out=inverse[:, half:, :half])
    return inverse


def _invert_one_by_one(stack: Array) -> Array:
    factor, invert = get_lapack_funcs(("potrf", "trtri"), dtype=stack.dtype)
    inverses = np.array(stack, order="C")
    for matrix in inverses:
        # The transpose is in Fortran order, so LAPACK's upper factor lands in place as our lower.
        _, failed = factor(matrix.T, lower=0, clean=1, overwrite_a=1)
        if failed:
            matrix[...] = np.nan
        else:
            invert(matrix.T, lower=0, overwrite_c=1)
    return inverses


def _invert_across_stack(stack: Array) -> Array:
    """Cholesky's method bordered a row at a time, with the stack as the fast axis."""
    matrices = stack.transpose(1, 2, 0)
    inverse = np.zeros(matrices.shape, stack.dtype)
    for row in range(len(matrices)):
        known = inverse[:row, :row]
        border = np.einsum("ijb,jb->ib", known, matrices[:row, row].copy())
        conjugate = border.conj()
        square = (matrices[row, row] - np.einsum("ib,ib->b", border, conjugate)).real
        pivot = 1 / np.sqrt(np.where(square > 0, square, np.nan))
        inverse[row, :row] = np.einsum("ib,ijb->jb", conjugate * -pivot, known)
        inverse[row, row] = pivot
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))
