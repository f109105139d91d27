"""Φ with unit columns, in the precisions that the search and the fit each need."""

from functools import cached_property
from typing import Any

import numpy as np

from mmv_gpu._linalg.arrays import (
    HostArray,
    abs2,
    cast,
    dtype_for,
    energy,
    epsilon,
    is_complex,
    nonzero_or_one,
    real,
    real_dtype,
    widest_dtype,
)
from mmv_gpu._linalg.spectrum import eigenvalues
from mmv_gpu._sensing.base import BLOCK_ENTRIES, DenseSensing, Sensing
from mmv_gpu.backend import Array, Backend

FIRST_PENALTY = 1e-6
"""The default method's first penalty, as a share of the mean eigenvalue of ΦΦᴴ."""

_PROBES = np.arange(8) * 0.618034 % 1
"""Places along Φ; the golden ratio keeps them out of step with any pattern in the columns."""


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

    @classmethod
    def of(cls, base: Sensing) -> "UnitSensing":
        backend = base.backend
        dtype = widest_dtype(backend, base.dtype)
        norms = cast(backend, base.column_norms(), real_dtype(backend, dtype))
        return cls(base, 1 / nonzero_or_one(backend, norms), dtype)

    @classmethod
    def from_columns(cls, backend: Backend, columns: Array) -> "UnitSensing":
        """Of (B, C, W, M) columns that already have unit norm, searched in full precision."""
        dense = DenseSensing(backend, columns.mT)
        ones = backend.xp.ones_like(real(backend, dense.matrix[:, :, :1, :]))
        unit = cls(dense, ones, dense.dtype)
        unit.dense = unit._quick_copy = dense
        unit.is_incoherent = np.zeros(1, bool)  # shortlisted for their likeness
        return unit

    @property
    def mean_eigenvalue(self) -> float:
        """Of ΦΦᴴ: its trace over M."""
        return self.shape[1] / self.shape[0]

    def forward(self, signals: Array) -> Array:
        return self._ours(self.base.forward(self._theirs(signals * self.scale)))

    def forward_sparse(self, signals: Array, mask: Array, width: int) -> Array:
        return self._ours(self.base.forward_sparse(self._theirs(signals * self.scale), mask, width))

    def adjoint(self, measurements: Array) -> Array:
        return self._ours(self.base.adjoint(self._theirs(measurements))) * self.scale

    def columns(self, indices: Array) -> Array:
        m, n = self.shape
        if self.is_dense and indices.shape[0] * indices.shape[1] > n and m * n <= BLOCK_ENTRIES:
            return self.dense.columns(indices)
        return self._ours(self.base.columns(indices)) * self.scale_at(indices).mT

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
        part._quick_copy = self._quick_copy and self._quick_copy.take(indices)
        return part

    @cached_property
    def dense(self) -> DenseSensing:
        """The scaled matrix, written out. Only for a dense `base`."""
        assert isinstance(self.base, DenseSensing)
        return DenseSensing(self.backend, self.base.matrix * self.scale)

    @property
    def quick(self) -> Sensing:
        """Φ for searching: in single precision where its conditioning allows."""
        return self._quick_copy or self

    def rough(self, signals: int) -> Sensing:
        """Φ for a few products with so many signals, whatever its conditioning."""
        is_worth_a_copy = signals >= 32 or self.shape[0] * self.shape[1] <= BLOCK_ENTRIES
        return self._single if self.is_dense and is_worth_a_copy else self._uncopied

    @property
    def _uncopied(self) -> Sensing:
        return UnitSensing(self.base, self.scale, self.base.dtype)

    @cached_property
    def _quick_copy(self) -> Sensing | None:
        if not self.is_dense:
            return None
        if self._is_well_conditioned(self._single):
            return self._single
        vars(self).pop("_single", None)
        return None if self._needs_no_copy(self.dtype) else self.dense

    def _needs_no_copy(self, dtype: Any) -> bool:
        return bool(self.base.dtype == dtype) and self.shape[0] * self.shape[1] > BLOCK_ENTRIES

    @cached_property
    def _single(self) -> Sensing:
        assert isinstance(self.base, DenseSensing)
        backend = self.backend
        dtype = dtype_for(backend, double=False, complex_=is_complex(backend, self.dtype))
        if self._needs_no_copy(dtype):
            return self._uncopied
        # Entries beyond float32's range turn the factor to NaN, which counts as ill-conditioned;
        # so do the scales of entries too small for it.
        matrix = backend.xp.astype(self.base.matrix, dtype, copy=True)
        matrix *= cast(backend, self.scale, backend.xp.float32)
        return DenseSensing(backend, matrix)

    def _is_well_conditioned(self, single: Sensing) -> bool:
        backend, xp = self.backend, self.backend.xp
        # The search needs this factor anyway, and its trace sums the reciprocal eigenvalues.
        inverse = single.inverse(FIRST_PENALTY * self.mean_eigenvalue)
        spread = xp.sum(real(backend, xp.linalg.diagonal(inverse)), axis=-1) * self.mean_eigenvalue
        return bool(backend.to_host(xp.all(spread < min(30 * self.shape[0], 1e5))))

    @cached_property
    def is_incoherent(self) -> HostArray:
        """(B or 1,): whether a few columns correlate with the others no more than random ones do.

        The measure is the sum of the correlations' fourth powers, 3N/M² for a Gaussian Φ.
        """
        backend, (m, n) = self.backend, self.shape
        rough = self.rough(_PROBES.size)
        probes = backend.asarray((_PROBES * n).astype(np.int64)[None])
        squares = abs2(backend, rough.adjoint(rough.columns(probes)))
        own = _PROBES.size * self.scale.shape[1]  # each probe's correlation with itself is 1
        excess = backend.to_host(energy(backend, squares)) - own
        return np.asarray(abs(excess) <= own * (4.5 * n / m**2 + 1e-4))

    @cached_property
    def rank(self) -> HostArray:
        """(B or 1,): the numerical rank, the least of any channel; assumed full without a Gram."""
        backend = self.backend
        if not self.has_gram or self.quick.dtype != self.dtype:
            return np.full(self.scale.shape[0], min(self.shape))
        values = backend.to_host(eigenvalues(backend, self.quick.plain_gram))
        noise = 8 * epsilon(backend, self.dtype) * values[..., -1:] * self.shape[0] ** 0.5
        return np.asarray(np.count_nonzero(values > noise, axis=-1).min(axis=-1))
