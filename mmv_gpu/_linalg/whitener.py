"""Inverse Cholesky factors of Gram matrices that may be singular."""

from mmv_gpu._linalg.arrays import at_least, cast, hermitian, padded, real
from mmv_gpu.backend import Array, Backend


def floored_whitener(backend: Backend, grams: Array, least_pivot: float) -> Array:
    """L⁻¹ for each LLᴴ in (..., g, g), where a smaller pivot is raised to `least_pivot`.

    Unlike `inverse_cholesky` it never fails. It goes by halves: with T the whitener of A and
    E = T·B, the matrix [A B; Bᴴ D] has the whitener [T 0; −U·Eᴴ·T U], where U is that of D − EᴴE.
    """
    size = grams.shape[-1]
    if size == 1:
        pivots = at_least(backend, real(backend, grams), least_pivot)
        return cast(backend, pivots**-0.5, grams.dtype)
    xp = backend.xp
    half = size // 2
    first = floored_whitener(backend, grams[..., :half, :half], least_pivot)
    border = first @ grams[..., :half, half:]
    border_adjoint = hermitian(backend, border)
    rest = grams[..., half:, half:] - border_adjoint @ border
    second = floored_whitener(backend, rest, least_pivot)
    lower = xp.concat([-(second @ border_adjoint @ first), second], axis=-1)
    return xp.concat([padded(backend, first, size), lower], axis=-2)


def times(left: Array, right: Array) -> Array:
    """left @ right. Libraries are slow to multiply matrices whose inner length is one."""
    return left * right if left.shape[-1] == 1 else left @ right
