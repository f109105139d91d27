"""The projection onto matrices with at most s nonzero rows: batched top-s selection."""

from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._linalg.arrays import (
    HostArray,
    at_least,
    real_dtype,
    scatter,
    spread_groups,
    sum_groups,
)
from mmv_gpu._linalg.operations import elementwise, operation
from mmv_gpu.backend import Array, Backend


class Projection(NamedTuple):
    signals: Array  # (B, C, J, N)
    mask: Array | None = None  # (B, N): the rows outside which `signals` vanish, if there are any
    width: int = 0  # the most rows in a problem's mask


def leading_slots(backend: Backend, counts: HostArray, width: int) -> Array:
    """Boolean (B, width), true in each problem's first `counts` slots."""
    if counts.min() >= width:
        xp = backend.xp
        return xp.ones((len(counts), width), dtype=xp.bool, device=backend.device)
    return backend.asarray(np.arange(width) < counts[:, None])


def top_slots(backend: Backend, scores: Array, counts: HostArray) -> tuple[Array, Array]:
    """The (B, W) indices of the largest (B, N) scores, and which are within each one's count."""
    width = max(int(counts.max()), 1)
    return backend.top_indices(scores, width), leading_slots(backend, counts, width)


def row_scores(backend: Backend, signals: Array, group_size: int = 1, p: float = 2) -> Array:
    """(B, C, J, N) → (B, N / group_size): values that rank the groups of rows by their p-norm."""
    xp = backend.xp
    if p == 2:
        return sum_groups(backend, backend.sum_squares(signals, -2), group_size)
    grouped = xp.reshape(xp.abs(signals), (*signals.shape[:3], -1, group_size))
    peak = xp.max(grouped, axis=(1, 2, 4), keepdims=True)
    # In logarithms and against the peak, so that no p overflows; p = ∞ leaves the peak.
    powers = xp.sum((grouped / xp.where(peak > 0, peak, 1.0)) ** p, axis=(1, 2, 4))
    return xp.log(peak[:, 0, 0, :, 0]) + xp.log(at_least(backend, powers, 1.0)) / p


@elementwise
def _masked(xp: Any, signals: Array, mask: Array, real: Any) -> Array:
    return signals * xp.astype(mask, real)  # on a CPU, a product is quicker than `where`


def _kept(backend: Backend, signals: Array, groups: Array, size: int) -> tuple[Array, Array]:
    """`signals` with only the boolean (B, groups) `groups` left; and the (B, N) mask of rows."""
    mask = spread_groups(backend, groups, size)
    real = real_dtype(backend, signals.dtype)
    return _masked(backend, signals, mask[:, None, None, :], real), mask


@operation
def strongest_rows(backend: Backend, signals: Array, count: int, size: int) -> tuple[Array, Array]:
    """`signals` with only the `count` groups of most energy left; and the (B, N) mask of rows."""
    groups = backend.top_mask(row_scores(backend, signals, size), count)
    return _kept(backend, signals, groups, size)


class RowProjection:
    """Keeps each problem's `counts` (B,) strongest groups of rows, and zeroes the rest."""

    def __init__(
        self,
        backend: Backend,
        counts: HostArray,
        group_size: int = 1,
        nonnegative: bool = False,
        p: float = 2,
    ) -> None:
        self._backend = backend
        self._group_size = group_size
        self._nonnegative = nonnegative
        self._p = p
        self._max_count = max(int(counts.max()), 1)
        uniform = counts.min() == self._max_count
        self._within_count = None if uniform else leading_slots(backend, counts, self._max_count)
        self.width = self._max_count * group_size
        """The most rows that any problem keeps."""

    def scores(self, signals: Array) -> Array:
        """(B, C, J, N) → (B, groups): the ranking that the projection goes by."""
        return row_scores(self._backend, self._feasible(signals), self._group_size, self._p)

    def __call__(self, signals: Array) -> Projection:
        """Of (B, C, J, N) `signals`."""
        backend = self._backend
        signals = self._feasible(signals)
        if self._within_count is None and self._p == 2:
            kept, mask = strongest_rows(backend, signals, self._max_count, self._group_size)
            return Projection(kept, mask, self.width)
        scores = row_scores(backend, signals, self._group_size, self._p)
        if self._within_count is None:
            groups = backend.top_mask(scores, self._max_count)
        else:
            order = backend.top_indices(scores, self._max_count)
            within = self._within_count
            groups = scatter(backend, within, order, within, scores.shape[1])
        kept, mask = _kept(backend, signals, groups, self._group_size)
        return Projection(kept, mask, self.width)

    def _feasible(self, signals: Array) -> Array:
        return at_least(self._backend, signals, 0.0) if self._nonnegative else signals
