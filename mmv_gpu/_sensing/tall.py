"""A tall Φ = QR as its square factor R.

‖Y − ΦS‖² and ‖QᴴY − RS‖² differ by a constant, so no method needs anything M×M for it.
"""

from typing import NamedTuple

from mmv_gpu._linalg.arrays import conj, hermitian, real
from mmv_gpu._sensing.base import multiply
from mmv_gpu.backend import Array, Backend

_PLAIN_INFLATION = 20
"""The largest variance inflation at which Cholesky's factor is as good as Householder's."""


class Basis(NamedTuple):
    """Q = columns @ mix."""

    columns: Array  # (B or 1, C, M, N)
    mix: Array | None = None  # (B or 1, C, N, N)

    def coordinates(self, backend: Backend, signals: Array) -> Array:
        """QᴴY: (B, C, J, M) → (B, C, J, N)."""
        found = multiply(backend, conj(backend, signals), self.columns)
        return conj(backend, found if self.mix is None else multiply(backend, found, self.mix))

    def signals(self, backend: Backend, coordinates: Array) -> Array:
        """QX: (B, C, J, N) → (B, C, J, M)."""
        if self.mix is not None:
            coordinates = multiply(backend, coordinates, self.mix.mT)
        return multiply(backend, coordinates, self.columns.mT)


def factored(backend: Backend, matrix: Array) -> tuple[Basis, Array]:
    """Q and R of (B or 1, C, M, N). Where Φ allows, from ΦᴴΦ, which is several times quicker."""
    xp = backend.xp
    gram = hermitian(backend, matrix) @ matrix
    whitener = backend.inverse_cholesky(gram)
    squares = real(backend, xp.linalg.diagonal(gram))
    is_plain = backend.sum_squares(whitener, -2) * squares < _PLAIN_INFLATION
    if not backend.to_host(xp.all(is_plain & (squares > 1e-24) & (squares < 1e24))):
        basis, square = xp.linalg.qr(matrix)
        return Basis(basis), square
    return Basis(matrix, hermitian(backend, whitener)), whitener @ gram
