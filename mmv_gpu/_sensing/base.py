"""All that the solver may ask of Φ, and its dense implementation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

from mmv_gpu._linalg.arrays import (
    cast,
    conj,
    contiguous,
    hermitian,
    identity,
    ordinary_norms,
    safe_norms,
    spans,
    spreader,
)
from mmv_gpu._linalg.krylov import solve_within
from mmv_gpu._linalg.operations import operation
from mmv_gpu.backend import Array, Backend

BLOCK_ENTRIES = 2**22
"""The size of the temporaries when a large Φ is gone through in blocks."""

NOT_ADJOINT = "phi's rmatvec must be the adjoint of its matvec, that is, the conjugate transpose"

Factor = Callable[[Array], Array]
Kept = TypeVar("Kept")


class Sensing(ABC):
    """Φ of shape (M, N), for each of C channels; shared by the batch, or one per problem."""

    backend: Backend
    dtype: Any
    shape: tuple[int, int]
    shared = True
    is_dense = False
    has_gram = True
    """Whether the M×M Gram matrix is affordable. If not, the factor is applied iteratively."""
    is_matched = True
    """Whether `adjoint` is that of `forward`. A search that forms columns can do with less."""
    krylov_tolerance = 1e-13

    def __init__(self) -> None:
        self._inverses: dict[float, Array] = {}
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """`make()`, which depends on Φ and the `key` alone, and so is made once for all solves."""
        if key not in self._kept:
            self._kept[key] = make()
        found: Kept = self._kept[key]
        return found

    @abstractmethod
    def forward(self, signals: Array) -> Array:
        """ΦX: (B, C, J, N) → (B, C, J, M)."""

    @abstractmethod
    def adjoint(self, measurements: Array) -> Array:
        """ΦᴴR: (B, C, J, M) → (B, C, J, N)."""

    @abstractmethod
    def columns(self, indices: Array) -> Array:
        """The columns at (B, W) `indices`, as rows: (B, C, W, M)."""

    @abstractmethod
    def gram(self, scale: Array | None = None) -> Array:
        """(ΦΦᴴ)ᵀ, which acts on row vectors, after scaling the columns by (B or 1, C, 1, N)."""

    @abstractmethod
    def column_norms(self) -> Array:
        """(B or 1, C, 1, N)."""

    def take(self, indices: Array) -> "Sensing":
        """Φ for some problems of the batch."""
        return self

    def forward_sparse(self, signals: Array, mask: Array, width: int) -> Array:
        """`forward` of signals that vanish outside the (B, N) `mask` of at most `width` rows."""
        return self.forward(signals)

    def gram_product(self, rows: Array, used: Array) -> Callable[[Array], Array]:
        """The map X → ΦₛᴴΦₛX on (B, C, J, R), for the columns at the (B, R) `rows`.

        X must be zero where `used` (B, R) is false, and the result means nothing there.
        """
        backend = self.backend
        spread = spreader(backend, rows, used, self.shape[1])
        places = rows[:, None, None, :]
        return lambda values: backend.take_along(self.adjoint(self.forward(spread(values))), places)

    @cached_property
    def plain_gram(self) -> Array:
        return self.gram()

    def inverse(self, penalty: float) -> Array:
        """The Woodbury factor (ΦΦᴴ + penalty·I)⁻¹, transposed: (B or 1, C, M, M). It is kept."""
        if penalty not in self._inverses:
            backend = self.backend
            shift = penalty * identity(backend, self.shape[0], self.dtype)
            root = backend.inverse_cholesky(self.plain_gram + shift)
            self._inverses[penalty] = hermitian(backend, root) @ root
        return self._inverses[penalty]

    def factor(self, penalty: float) -> Factor:
        """The map R → (ΦΦᴴ + penalty·I)⁻¹R on (B, C, J, M)."""
        if not self.has_gram:
            return lambda right: solve_within(
                self.backend,
                lambda u: self.forward(self.adjoint(u)) + penalty * u,
                right,
                self.krylov_tolerance,
            )
        inverse = self.inverse(penalty)
        return lambda right: multiply(self.backend, right, inverse)

    def _with_factors_of(self, whole: "Sensing", indices: Array) -> None:
        take = self.backend.take
        self._inverses = {key: take(value, indices) for key, value in whole._inverses.items()}
        if "plain_gram" in vars(whole):
            self.plain_gram = take(whole.plain_gram, indices)


def multiply(backend: Backend, signals: Array, matrices: Array) -> Array:
    """(B, C, J, L) @ (B or 1, C, L, K), as one product per channel if the matrices are shared."""
    if matrices.shape[0] > 1:
        return signals @ matrices
    xp = backend.xp
    batch, channels, count, length = signals.shape
    if channels == 1:
        flat = product(backend, xp.reshape(signals, (batch * count, length)), matrices[0, 0, ...])
        return xp.reshape(flat, (batch, 1, count, -1))
    flat = xp.reshape(xp.permute_dims(signals, (1, 0, 2, 3)), (channels, batch * count, length))
    flat = xp.reshape(flat @ matrices[0, ...], (channels, batch, count, -1))
    return xp.permute_dims(flat, (1, 0, 2, 3))


@operation
def product(backend: Backend, rows: Array, matrix: Array) -> Array:
    """(J, M) @ (M, N)."""
    return rows @ matrix


@operation
def column_gram(backend: Backend, matrices: Array) -> Array:
    return backend.gram(matrices.mT)


@operation
def sparse_product(
    backend: Backend, phi: "DenseSensing", signals: Array, mask: Array, width: int
) -> Array:
    """`Sensing.forward_sparse`, by the chosen columns alone where that is quicker."""
    m, n = phi.shape
    # Gathering a column costs about as much as multiplying by sixteen.
    if m * n < BLOCK_ENTRIES or 16 * width * signals.shape[0] > n:
        return phi.forward(signals)
    rows = backend.top_indices(cast(backend, mask, backend.xp.float32), width)
    values = backend.take_along(signals, rows[:, None, None, :])
    return multiply(backend, values, phi.columns(rows))


class DenseSensing(Sensing):
    """Φ as an array (B or 1, C, M, N)."""

    is_dense = True

    def __init__(self, backend: Backend, matrix: Array) -> None:
        super().__init__()
        self.backend = backend
        self.matrix = matrix
        self.dtype = matrix.dtype
        self.shape = (matrix.shape[2], matrix.shape[3])
        self.shared = matrix.shape[0] == 1

    def forward(self, signals: Array) -> Array:
        if not self.shared:  # CuPy would copy a transposed stack at every product
            return (self.matrix @ signals.mT).mT
        xp = self.backend.xp
        batch, channels, count, n = signals.shape
        if batch == channels == 1:  # too little work to repay `transpose`
            return (self.matrix[0, 0, ...] @ signals[0, 0, ...].mT).mT[None, None, ...]
        if channels > 1 and math.prod(self.matrix.shape) > BLOCK_ENTRIES:  # a transposed stack too
            flat = xp.reshape(xp.permute_dims(signals, (1, 0, 2, 3)), (channels, batch * count, n))
            flat = xp.reshape(self.matrix[0, ...] @ flat.mT, (channels, -1, batch, count))
            return xp.permute_dims(flat, (2, 0, 3, 1))
        return multiply(self.backend, signals, self.transpose)

    def adjoint(self, measurements: Array) -> Array:
        backend = self.backend
        if self.shared and math.prod(self.matrix.shape) <= BLOCK_ENTRIES:
            return multiply(backend, measurements, self._conjugate)
        # Conjugating the signals twice spares a second copy of a large Φ.
        return conj(backend, multiply(backend, conj(backend, measurements), self.matrix))

    @cached_property
    def _conjugate(self) -> Array:
        return conj(self.backend, self.matrix)

    def forward_sparse(self, signals: Array, mask: Array, width: int) -> Array:
        return sparse_product(self.backend, self, signals, mask, width)

    def columns(self, indices: Array) -> Array:
        backend = self.backend
        xp = self.backend.xp
        batch, width = indices.shape
        _, channels, m, n = self.matrix.shape
        if batch == 1 and self.shared:
            return backend.take(self.matrix, indices[0, :], axis=3).mT
        if not self.shared:
            return backend.take_along(self.matrix, indices[:, None, None, :]).mT
        flat = xp.reshape(indices, (-1,))
        if batch * width > n:
            chosen = backend.take(self.transpose, flat, axis=2)
        else:
            chosen = backend.take(self.matrix, flat, axis=3).mT
        return xp.permute_dims(xp.reshape(chosen, (channels, batch, width, m)), (1, 0, 2, 3))

    @cached_property
    def transpose(self) -> Array:
        """Written out for a small shared Φ, whose products and gathers are far quicker so."""
        transpose = self.matrix.mT
        if not self.shared or math.prod(transpose.shape) > BLOCK_ENTRIES:
            return transpose
        return contiguous(self.backend, transpose)

    def gram(self, scale: Array | None = None) -> Array:
        total = None
        for span in self._column_blocks():
            block = self.matrix[..., span]
            if scale is not None:
                block = block * scale[..., span]
            part = conj(self.backend, block) @ block.mT
            total = part if total is None else total + part
        return total

    @cached_property
    def column_gram(self) -> Array:
        """(ΦᴴΦ)ᵀ, (B or 1, C, N, N): row k holds column k's correlations with all columns."""
        return column_gram(self.backend, self.matrix)

    def column_norms(self) -> Array:
        backend = self.backend
        xp = self.backend.xp
        if self.ordinary_norms is not None:
            return self.ordinary_norms
        blocks = [safe_norms(backend, self.matrix[..., span], -2) for span in self._column_blocks()]
        return xp.concat(blocks, axis=-1)[:, :, None, :]

    @cached_property
    def ordinary_norms(self) -> Array | None:
        """The column norms, unless they need care."""
        norms = ordinary_norms(self.backend, self.matrix, -2)
        return None if norms is None else norms[:, :, None, :]

    def _column_blocks(self) -> list[slice]:
        m, n = self.shape
        return list(spans(n, max(BLOCK_ENTRIES // m, 4 * m)))

    def take(self, indices: Array) -> "DenseSensing":
        if self.shared:
            return self
        part = DenseSensing(self.backend, self.backend.take(self.matrix, indices))
        part._with_factors_of(self, indices)
        return part
