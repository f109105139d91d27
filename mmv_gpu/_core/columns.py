"""Φ as stepwise regression reads it: unit columns, and their products with each other."""

from typing import NamedTuple

from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu.backend import Array, Backend


class Columns(NamedTuple):
    """Unit columns, as the exchange sees them. P is B, or 1 where the batch shares them."""

    matrix: Array  # (P, C, M, N)
    gram: Array | None  # (P, C, N, N), where enough rows of it are needed to repay it
    blocks: Array  # (P, C, groups, g, g): the Gram matrix of each group, with the ridge
    least_pivot: float  # a part of that ridge, which keeps dependent columns' entries finite
    least_distance: float  # a column nearer to the span is priced as if this far

    def gram_rows(self, backend: Backend, rows: Array) -> Array:
        """(B, R) → (B, C, R, N), with the ridge."""
        xp = backend.xp
        if self.gram is None:
            sensing = DenseSensing(backend, self.matrix)
            products = sensing.adjoint(sensing.columns(rows))
        else:
            problems, channels, n, _ = self.gram.shape
            firsts = xp.arange(0, problems * channels * n, n, device=backend.device)
            places = xp.reshape(firsts, (problems, channels, 1)) + rows[:, None, :]
            products = backend.take(xp.reshape(self.gram, (-1, n)), xp.reshape(places, (-1,)))
            products = xp.reshape(products, (rows.shape[0], channels, -1, n))
        numbers = xp.arange(products.shape[-1], device=backend.device)
        is_own = numbers == rows[:, None, :, None]
        diagonal = xp.reshape(xp.linalg.diagonal(self.blocks), (*self.blocks.shape[:2], 1, -1))
        return xp.where(is_own, diagonal, products)

    def take(self, backend: Backend, places: Array) -> "Columns":
        """Those of some problems."""

        def taken(array: Array) -> Array:
            is_shared = array is None or array.shape[0] == 1
            return array if is_shared else backend.take(array, places)

        return self._replace(
            matrix=taken(self.matrix), gram=taken(self.gram), blocks=taken(self.blocks)
        )
