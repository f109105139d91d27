"""Φ with unit columns, in the precisions that the search and the fit each need."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mmv_gpu._linalg.arrays import (
    HostArray,
    abs2,
    cast,
    contiguous,
    dtype_for,
    energy,
    epsilon,
    identity,
    is_complex,
    item_bytes,
    nonzero_or_one,
    real,
    real_dtype,
    rows_of,
    widest_dtype,
)
from mmv_gpu._linalg.operations import operation
from mmv_gpu._linalg.spectrum import eigh, is_definite
from mmv_gpu._sensing.base import BLOCK_ENTRIES, DenseSensing, Sensing
from mmv_gpu.backend import Array, Backend

_PROBES = np.arange(8) * 0.618034 % 1
"""Places along Φ; the golden ratio keeps them out of step with any pattern in the columns."""
_SIGNALS_WORTH_A_COPY = 32
"""With fewer, a CPU's products with a large Φ cost less than copying it to single precision."""
_ENTRIES_OF_A_QUICK_COPY = 2**14
"""A smaller Φ is copied in about the time that it takes to gather and scale a few columns."""
_ROWS_THAT_SHOW_THE_RANK = 256
"""From here on the probes' correlations tell the rank to a few percent."""


@operation
def unit_columns(backend: Backend, matrices: Array, scale: Array) -> Array:
    """(B, C, M, N) `matrices` times their `scale` (B, C, 1, N), transposed and written out."""
    return contiguous(backend, (matrices * scale).mT)


class UnitSensing(Sensing):
    """`base` with its columns multiplied by `scale` (B or 1, C, 1, N) on the fly, in `dtype`.

    Not copying Φ is what lets a large one be solved in less than its own size.
    """

    krylov_tolerance = 1e-3  # it only steers a search; the fit is exact

    def __init__(self, base: Sensing, scale: Array, dtype: Any) -> None:
        super().__init__()
        self.base = base
        self.scale = cast(base.backend, scale, real_dtype(base.backend, dtype))
        self.dtype = dtype
        self.backend = base.backend
        self.shape = base.shape
        self.shared = base.shared
        self.is_dense = base.is_dense
        self.has_gram = base.has_gram
        self.is_matched = base.is_matched

    @classmethod
    def of(cls, base: Sensing) -> "UnitSensing":
        backend = base.backend
        dtype = widest_dtype(backend, base.dtype)
        norms = cast(backend, base.column_norms(), real_dtype(backend, dtype))
        # A column of zeros has a use under a sum, which should weigh it like the others.
        largest = nonzero_or_one(backend, backend.xp.max(norms, axis=-1, keepdims=True))
        return cls(base, 1 / backend.xp.where(norms == 0, largest, norms), dtype)

    @classmethod
    def from_columns(cls, backend: Backend, columns: Array) -> "UnitSensing":
        """Of (B, C, W, M) columns that already have unit norm."""
        dense = DenseSensing(backend, contiguous(backend, columns.mT))
        ones = backend.xp.ones_like(real(backend, dense.matrix[:, :, :1, :]))
        unit = cls(dense, ones, dense.dtype)
        unit.dense = dense
        return unit

    @property
    def mean_eigenvalue(self) -> float:
        """Of ΦΦᴴ: its trace over M."""
        return self.shape[1] / self.shape[0]

    @property
    def penalty(self) -> float:
        """For a factor that whitens Φ: small beside its eigenvalues, large beside rounding."""
        return 1e-3 * self.mean_eigenvalue

    def forward(self, signals: Array) -> Array:
        return self._ours(self.base.forward(self._theirs(signals * self.scale)))

    def forward_sparse(self, signals: Array, mask: Array, width: int) -> Array:
        return self._ours(self.base.forward_sparse(self._theirs(signals * self.scale), mask, width))

    def adjoint(self, measurements: Array) -> Array:
        return self._ours(self.base.adjoint(self._theirs(measurements))) * self.scale

    def columns(self, indices: Array) -> Array:
        if self._repays_a_copy(indices.shape[0] * indices.shape[1]):
            return self._by_columns.columns(indices)
        return self._ours(self.base.columns(indices)) * self.scale_at(indices).mT

    def gram_product(self, rows: Array, used: Array) -> Callable[[Array], Array]:
        product = self.base.gram_product(rows, used)
        scale = self.scale_at(rows)
        return lambda values: self._ours(product(self._theirs(values * scale))) * scale

    def scale_at(self, indices: Array) -> Array:
        """The scales of the columns at (B, W) `indices`: (B, C, 1, W)."""
        if indices.shape[0] == self.scale.shape[0]:
            return self.backend.take_along(self.scale, indices[:, None, None, :])
        return DenseSensing(self.backend, self.scale).columns(indices).mT

    def gram(self, scale: Array | None = None) -> Array:
        return self.base.gram(self.scale if scale is None else self.scale * scale)

    def column_norms(self) -> Array:
        return self.base.column_norms() * self.scale

    def _ours(self, array: Array) -> Array:
        return cast(self.backend, array, self.dtype)

    def _theirs(self, array: Array) -> Array:
        return cast(self.backend, array, self.base.dtype)

    def take(self, indices: Array) -> "UnitSensing":
        if self.shared:
            return self
        backend = self.backend
        part = UnitSensing(self.base.take(indices), backend.take(self.scale, indices), self.dtype)
        part._with_factors_of(self, indices)
        if "_correlations" in vars(self):
            part._correlations = self._correlations[:, backend.to_host(indices)]
        return part

    # Copies

    @cached_property
    def dense(self) -> DenseSensing:
        """The scaled matrix, written out. Only for a dense `base`."""
        assert isinstance(self.base, DenseSensing)
        return DenseSensing(self.backend, self.base.matrix * self.scale)

    @cached_property
    def single(self) -> DenseSensing:
        """`dense` in single precision."""
        assert isinstance(self.base, DenseSensing)
        backend = self.backend
        matrix = self.base.matrix
        dtype = dtype_for(backend, double=False, complex_=is_complex(backend, self.dtype))
        if self.base.ordinary_norms is None:  # entries may lie beyond float32's range
            return DenseSensing(backend, cast(backend, self.dense.matrix, dtype))
        matrix = backend.xp.astype(matrix, dtype, copy=True)
        matrix *= cast(backend, self.scale, backend.xp.float32)
        return DenseSensing(backend, matrix)

    @property
    def is_small(self) -> bool:
        """Whether copies of Φ, and tables as wide as it, are affordable."""
        return self.is_dense and self.shape[0] * self.shape[1] <= BLOCK_ENTRIES

    def for_search(self, signals: int) -> Sensing:
        """Φ for products that need few digits, with so many `signals` in all."""
        if self.is_small:
            return self.single
        if self.base.dtype != self.dtype:
            return self._in_own_precision
        is_cpu = self.backend.label == "cpu"
        repays = signals >= _SIGNALS_WORTH_A_COPY if is_cpu else self._has_room_for_single
        return self.single if self.is_dense and repays else self

    @cached_property
    def _has_room_for_single(self) -> bool:
        """Whether `single` is narrower than Φ, and takes at most half of the free memory."""
        entries = math.prod(self.scale.shape) * self.shape[0]
        backend = self.backend
        size = entries * item_bytes(self.backend, self.dtype)
        return backend.has_double and size <= backend.free_memory()

    @cached_property
    def _in_own_precision(self) -> "UnitSensing":
        return UnitSensing(self.base, self.scale, self.base.dtype)

    def column_table(self, groups: Array, size: int) -> tuple[Array, bool]:
        """Columns as rows, (B or 1, C, ·, M), and whether they are just the (B, W) `groups`."""
        if self.shared and self._repays_a_copy(groups.shape[0] * groups.shape[1] * size):
            return self._by_columns.transpose, False
        valid = self.backend.xp.where(groups < 0, 0, groups)
        return self.columns(rows_of(self.backend, valid, size)), True

    @cached_property
    def _by_columns(self) -> DenseSensing:
        """`dense` for gathering columns: those of a shared Φ each lie together."""
        assert isinstance(self.base, DenseSensing)
        if not self.shared:
            return self.dense
        rows = unit_columns(self.backend, self._ours(self.base.matrix), self.scale)
        return DenseSensing(self.backend, rows.mT)

    def _repays_a_copy(self, columns: int) -> bool:
        m, n = self.shape
        return self.is_small and (columns > n or m * n <= _ENTRIES_OF_A_QUICK_COPY)

    # What Φ is like

    @cached_property
    def _correlations(self) -> HostArray:
        """(3, B or 1): of a few columns with all others, the mean Σμ², Σμ⁴ and largest μ²."""
        backend = self.backend
        n = self.shape[1]
        copy = self.for_search(_PROBES.size)
        probes = (_PROBES * n).astype(np.int64)
        products = copy.adjoint(copy.columns(backend.asarray(probes[None])))
        squares = backend.to_host(abs2(backend, products))
        squares[:, :, np.arange(probes.size), probes] = 0
        each = np.array([squares.sum(axis=-1), np.vecdot(squares, squares), squares.max(axis=-1)])
        return np.asarray(each.sum(axis=(2, 3)) / (squares.shape[1] * probes.size))

    @cached_property
    def is_incoherent(self) -> HostArray:
        """(B or 1,): whether columns correlate little more than Gaussian ones, with Σμ⁴ = 3N/M²."""
        m, n = self.shape
        return np.asarray(self._correlations[1] <= 4.5 * n / m**2 + 1e-4)

    @property
    def neighbour_distance(self) -> HostArray:
        """(B or 1,): the typical squared distance from a column to the nearest other."""
        return np.asarray(1 - self._correlations[2])

    @property
    def is_fine_grid(self) -> HostArray:
        """(B or 1,): whether neighbours are nearly parallel, as a small array's bearings are."""
        return np.asarray((self.neighbour_distance < 0.05) & (self.shape[0] <= 64))

    @cached_property
    def spectrum(self) -> tuple[HostArray, Array] | None:
        """Of `plain_gram`: eigenvalues over the largest (B or 1, C, M), and eigenvectors.

        None where Φ plainly has full rank, or is taken to for want of a Gram matrix.
        """
        backend = self.backend
        m, n = self.shape
        if not self.has_gram or (m >= _ROWS_THAT_SHOW_THE_RANK and self._looks_full(m, n)):
            return None
        if self.is_small and self._has_full_rank(self._sample_gram()):
            return None
        gram = (self.dense if self.is_small else self).plain_gram
        if self._has_full_rank(gram):
            return None
        values, vectors = eigh(backend, gram)
        values = backend.to_host(values)
        return values / np.maximum(values[..., -1:], 1e-30), vectors

    def _has_full_rank(self, gram: Array) -> bool:
        """Whether every eigenvalue of `gram` is well above its rounding."""
        backend = self.backend
        m, n = self.shape
        shift = n * max(8 * epsilon(backend, gram.dtype), 1e-10)
        return is_definite(backend, gram - shift * identity(backend, m, gram.dtype))

    def _sample_gram(self) -> Array:
        """Of about 1.5·M columns in single precision, which nearly always show a full rank."""
        m, n = self.shape
        sample = self.single.matrix[..., :: max(2 * n // (3 * m), 1)]
        return self.backend.gram(self.backend.xp.asarray(sample, copy=True))  # BLAS takes no stride

    def _looks_full(self, m: int, n: int) -> bool:
        """Σμ² + 1 is N/M for orthogonal rows, about 1 more for random ones, and else larger."""
        total = self._correlations[0] + 1
        return bool(((total < 1.03 * n / m) | (abs(total / (1 + n / m) - 1) < 0.03)).all())

    @cached_property
    def rank(self) -> HostArray:
        """(B or 1,): the numerical rank, the largest of any channel."""
        if self.spectrum is None:
            return np.full(self.scale.shape[0], min(self.shape))
        noise = 8 * epsilon(self.backend, self.dtype) * self.shape[0] ** 0.5
        return np.asarray(np.count_nonzero(self.spectrum[0] > noise, axis=-1).max(axis=-1))

    def surely_has_rank_above(self, count: int) -> bool:
        """A test that costs less than `rank`: so many columns and one more are independent."""
        m, n = self.shape
        if not self.has_gram:  # the rank is taken to be full
            return count < min(m, n)
        if max(2 * count, 64) <= min(m, n) and self.is_incoherent.all():
            return True
        return count < min(m, n) and self.kept(
            ("rank", count), lambda: self._are_independent(count + 1)
        )

    def _are_independent(self, count: int) -> bool:
        backend = self.backend
        spread = backend.asarray(np.arange(count)[None] * self.shape[1] // count)
        whitener = backend.inverse_cholesky(backend.gram(self.columns(spread)))
        limit = epsilon(backend, self.dtype) ** -0.5
        return bool(backend.to_host(backend.xp.all(energy(backend, whitener) < limit)))
