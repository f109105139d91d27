"""The norms of a piece's Y, which also show whether its entries are finite."""

from collections.abc import Callable

from mmv_gpu._linalg.arrays import ordinary_norms, safe_norms
from mmv_gpu._linalg.operations import operation
from mmv_gpu.backend import Array, Backend


@operation
def checked_norms(backend: Backend, rows: Array, check: Callable[[], None]) -> Array:
    """(B, L) → (B,). `check` raises for an entry that is not finite, and runs if there may be one.

    A backend may put it off until the host next reads from the device, or leaves its `context`.
    """
    norms = ordinary_norms(backend, rows, -1)
    if norms is None:
        check()
        norms = safe_norms(backend, rows, -1)
    return norms
