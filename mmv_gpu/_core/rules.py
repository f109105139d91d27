"""What stepwise regression is given, and what it hands back."""

from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._core.columns import Columns
from mmv_gpu._core.fit import rows_in_use
from mmv_gpu._linalg.arrays import HostArray, cast, padded, scatter, upload
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu.backend import Array, Backend


class Start(NamedTuple):
    """Where the exchange begins: S sets of groups for each problem, and one residual."""

    groups: Array  # (B or 1, S, W), −1 in empty slots; none twice
    coefficients: Array | None  # (B, C, J, W·g), for S = 1: any at all; None for zeros
    residual: Array  # (B, C, J, M): theirs, in the device's best precision
    misfit: Array  # (B,): theirs
    ridge: Array | None  # (B or 1, N): on them

    def correlations(self, backend: Backend, columns: Columns) -> Array:
        """(B, C, J, N): of the columns with the residual."""
        residual = cast(backend, self.residual, columns.matrix.dtype)
        return DenseSensing(backend, columns.matrix).adjoint(residual)

    def less_ridge(self, backend: Backend, correlations: Array, group_size: int) -> Array:
        """The misfit's direction of descent: the `correlations` less ridge × coefficients."""
        if self.coefficients is None or self.ridge is None:
            return correlations
        xp = backend.xp
        rows, is_live = rows_in_use(backend, self.groups[:, 0, :], group_size)
        by_row = xp.moveaxis(self.coefficients, -1, 1)
        dense = scatter(backend, by_row, rows, is_live[:, 0, 0, :], correlations.shape[-1])
        penalty = xp.moveaxis(dense, 1, -1) * self.ridge[:, None, None, :]
        return correlations - cast(backend, penalty, correlations.dtype)

    def groups_of_each(self, backend: Backend) -> Array:
        """(B·S, W): each problem's starts in a row."""
        _, starts, width = self.groups.shape
        batch = self.residual.shape[0]
        groups = backend.xp.broadcast_to(self.groups, (batch, starts, width))
        return backend.xp.reshape(groups, (batch * starts, width))


class Rules(NamedTuple):
    """Row k + 1 is worth having if k < max_count and it gains over prices[kind, k] times a level.

    The level is `noise` where that is above zero, and else the misfit without the row.
    """

    max_count: HostArray  # (B or 1,)
    kind: HostArray  # (B or 1,)
    noise: HostArray  # (B or 1,)
    lookahead: HostArray  # (B or 1, S): the worthless rows in a run that forward selection takes
    prices: Array | None  # (kinds, above the largest `max_count`); None where rows are free
    target_misfit: float  # the misfit at which no further row is wanted
    resolution: float  # and likewise, as a share of the misfit at the start
    least_gain: float  # the share of the misfit that a swap must win
    clear_gap: float  # a full fit looks no further if each row gains so many times the best other
    fixed: int  # the first so many slots stay
    nonnegative: bool
    rounds: int  # of selection, elimination and swaps
    swaps: int  # at most, in a round
    path: bool  # whether to pass through every count, and keep the best fit of each

    @property
    def width(self) -> int:
        """The slots of a `Selection`."""
        return max(int(self.max_count.max()), 1)

    def on_device(self, backend: Backend, start: Start) -> "Thresholds":
        """The rules that differ between the problems, written out for each of the B·S starts."""
        xp = backend.xp
        shape = (start.residual.shape[0], start.groups.shape[1])

        def for_each(values: HostArray, dtype: Any = xp.int64) -> Array:
            if values.size == 1:  # PyTorch waits for the device in an upload
                value = values.item()
                return xp.full((shape[0] * shape[1],), value, dtype=dtype, device=backend.device)
            each = np.broadcast_to(values.reshape(len(values), -1), shape).ravel()
            if dtype == xp.int64:
                return backend.asarray(each.astype(np.int64))
            return upload(backend, each, start.misfit)

        price_width = 0 if self.prices is None else self.prices.shape[1]
        resolved = self.resolution * start.misfit
        target_misfit = xp.where(resolved > self.target_misfit, resolved, self.target_misfit)
        return Thresholds(
            max_count=for_each(self.max_count),
            first_price=for_each(self.kind * price_width),
            lookahead=for_each(self.lookahead),
            noise=for_each(self.noise, start.misfit.dtype),
            target_misfit=xp.reshape(xp.broadcast_to(target_misfit[:, None], shape), (-1,)),
        )

    def least_gains(
        self, backend: Backend, thresholds: "Thresholds", counts: Array, misfits: Array
    ) -> Array | float:
        """(..., B): what a row must gain, beside `counts` rows that leave these `misfits`."""
        if self.prices is None:
            return 0.0
        xp = backend.xp
        within_table = xp.where(counts < 0, 0, xp.minimum(counts, thresholds.max_count))
        places = xp.reshape(thresholds.first_price + within_table, (-1,))
        prices = xp.reshape(backend.take(xp.reshape(self.prices, (-1,)), places), counts.shape)
        return prices * xp.where(thresholds.noise > 0, thresholds.noise, misfits)


class Thresholds(NamedTuple):
    """Each is (B,) on the device. `Rules` explains them."""

    max_count: Array
    first_price: Array  # where the problem's prices begin in the flattened table
    lookahead: Array
    noise: Array
    target_misfit: Array


class Selection(NamedTuple):
    """The second axis is that of the starts; or along a path, of the counts 0 to `max_count`."""

    groups: Array  # (B, S, W): those chosen, and then −1
    counts: Array  # (B, S)
    misfit: Array  # (B, S); ∞ for a count that the path did not reach
    gain: Array  # (B, S): of the best group left out


def packed(backend: Backend, groups: Array, width: int) -> Array:
    """(B, ·) `groups` → (B, `width`), in their order and with the empty slots last."""
    xp = backend.xp
    groups = padded(backend, groups, width, fill=-1)
    order = xp.argsort(xp.astype(groups < 0, xp.int8), axis=1, stable=True)
    return backend.take_along(groups, order[:, :width])
