"""Weights and a noise covariance as one linear map of the rows of Φ and Y.

After it the noise is white, and plain least squares is the fit that the caller asked for. The rows
that carry something come first and the rest are zero, so that they can be cut off.
"""

from typing import NamedTuple

import numpy as np

from mmv_gpu._call.covariance import Whitener
from mmv_gpu._linalg.arrays import (
    HostArray,
    cast,
    epsilon,
    hermitian,
    nonzero_or_one,
    ordinary_norms,
    safe_norms,
    widest_dtype,
)
from mmv_gpu._linalg.spectrum import left_singular
from mmv_gpu.backend import Array, Backend

_ROUNDINGS = 16
"""What is within so many roundings of zero is zero."""


class Whitening(NamedTuple):
    """The map, for each of B (or 1) problems and C (or 1) channels, from M rows to R."""

    backend: Backend
    live: HostArray
    """(B, C): how many of the R rows are not zero."""
    observed: Array | None
    """Boolean (B, C, M, 1): the rows that are not missing, if any is."""
    factors: Array
    """(B, C, R, M) matrices; or, with `sources`, (B, C, R, 1) scales."""
    sources: Array | None = None
    """(B, C, R, 1): if the map only picks and scales rows, the row that each comes from."""
    rounding: float = 0.0
    """As in `Whitener`."""

    def take(self, members: HostArray) -> "Whitening":
        """The map for some of the problems."""
        indices = self.backend.asarray(members)

        def taken(array: Array | None) -> Array:
            return None if array is None else self.backend.take(array, indices)

        return self._replace(
            live=self.live[members],
            observed=taken(self.observed),
            factors=taken(self.factors),
            sources=taken(self.sources),
        )

    def trimmed(self, least: int) -> "Whitening":
        """Without the rows that are zero everywhere, but with at least `least` of all M."""
        rows = min(max(int(self.live.max()), least), self.factors.shape[2])
        sources = None if self.sources is None else self.sources[:, :, :rows, :]
        return self._replace(factors=self.factors[:, :, :rows, :], sources=sources)

    def of_signals(self, y: Array) -> Array:
        """(B, C, J, M) → (B, C, J, R)."""
        return self.of_columns(y.mT).mT

    def of_columns(self, columns: Array) -> Array:
        """(B or 1, C or 1, M, K) → (B, C, R, K), in the same dtype. Missing rows are not read."""
        backend = self.backend
        xp = backend.xp
        if self.sources is not None:
            picked = columns if self.observed is None else self._picked(columns)
            return cast(backend, picked * self.factors, columns.dtype)
        wide = cast(backend, columns, widest_dtype(backend, columns.dtype))
        if self.observed is not None:
            wide = xp.where(self.observed, wide, 0.0)
        mapped = cast(backend, self.factors, wide.dtype) @ wide
        if self.rounding:
            # A column in the null space leaves only rounding, which unit scaling would magnify.
            uncancelled = _norms(backend, _norms(backend, self.factors).mT * wide)
            rounding = max(self.rounding, _ROUNDINGS * epsilon(backend, columns.dtype))
            mapped = xp.where(_norms(backend, mapped) / uncancelled <= rounding, 0.0, mapped)
        return cast(backend, mapped, columns.dtype)

    def _picked(self, columns: Array) -> Array:
        """(B or 1, C or 1, M, K) → (B, C, R, K): the rows that `sources` names."""
        backend = self.backend
        xp = backend.xp
        batch, channels, m, width = columns.shape
        if self.factors.shape[:2] == (1, 1):
            return backend.take(columns, xp.reshape(self.sources, (-1,)), axis=2)
        starts = np.arange(0, batch * channels * m, m).reshape(batch, channels, 1, 1)
        rows = backend.asarray(starts) + self.sources
        picked = backend.take(xp.reshape(columns, (-1, width)), xp.reshape(rows, (-1,)))
        return xp.reshape(picked, (*rows.shape[:3], width))


def whitening_for(backend: Backend, roots: HostArray, whitener: Whitener | None) -> Whitening:
    """The map that multiplies by the (B, C, M) `roots` of the weights, and then by `whitener`.

    Each channel has a root that is not zero.
    """
    observed = None if roots.all() else backend.asarray(roots[..., None] > 0)
    if whitener is None:
        order = np.argsort(roots == 0, axis=-1, kind="stable")
        scales = np.take_along_axis(roots, order, -1)[..., None]
        # The rows of zeros come from an observed row, as a missing one may hold NaN.
        sources = backend.asarray(np.where(scales > 0, order[..., None], order[..., :1, None]))
        live = np.count_nonzero(roots, axis=-1)
        return Whitening(backend, live, observed, _upload(backend, scales), sources)

    xp = backend.xp
    matrix = _upload(backend, whitener.matrix)
    rank, m = matrix.shape
    live = np.full(roots.shape[:2], rank)
    if observed is not None:
        matrix, live = _blind_to_missing(backend, matrix, observed.mT)
    factors = matrix * _upload(backend, roots[:, :, None, :])
    zeros = xp.zeros((*live.shape, m - rank, m), dtype=factors.dtype, device=backend.device)
    factors = xp.concat([factors, zeros], axis=2)
    return Whitening(backend, live, observed, factors, rounding=whitener.rounding)


def _blind_to_missing(backend: Backend, matrix: Array, observed: Array) -> tuple[Array, HostArray]:
    """The whitened directions that no missing entry reaches, (B, C, R, M), and their number.

    For a regular covariance, they whiten its part on the observed rows.
    """
    xp = backend.xp
    unit = matrix / nonzero_or_one(backend, safe_norms(backend, matrix, -2))
    reached = xp.where(observed, xp.zeros_like(unit), unit)
    directions, values = left_singular(backend, reached)
    free = values <= _ROUNDINGS * epsilon(backend, matrix.dtype) * matrix.shape[1]
    rows = hermitian(backend, directions) @ matrix
    rows = xp.flip(xp.where(free[..., None], rows, xp.zeros_like(rows)), axis=-2)
    return rows, np.count_nonzero(backend.to_host(free), axis=-1)


def _norms(backend: Backend, columns: Array) -> Array:
    """(..., M, K) → (..., 1, K)."""
    norms = ordinary_norms(backend, columns, -2)
    return (safe_norms(backend, columns, -2) if norms is None else norms)[..., None, :]


def _upload(backend: Backend, values: HostArray) -> Array:
    single = np.complex64 if np.iscomplexobj(values) else np.float32
    return backend.asarray(values if backend.has_double else values.astype(single))
