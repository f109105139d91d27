"""Batched non-negative least squares."""

from mmv_gpu._linalg.arrays import at_least, identity, spans
from mmv_gpu.backend import Array, Backend

_FULL_EXCHANGES = 3
_ENTRIES_EACH = 2**20


def pivoting_workspace(rows: int, columns: int) -> int:
    """Entries that one problem needs: every signal has its own free set, and so its own system."""
    return _system_entries(rows) * min(columns, _signals_at_once(rows))


def _system_entries(rows: int) -> int:
    return 4 * rows * rows


def _signals_at_once(rows: int) -> int:
    return max(_ENTRIES_EACH // max(_system_entries(rows), 1), 1)


def nonnegative_least_squares(
    backend: Backend, atoms: Array, y: Array, unconstrained: Array, ridge: float
) -> Array:
    """X ≥ 0 (B, C, J, R) that minimises ‖y − X @ atoms‖, given the `unconstrained` minimiser."""
    columns, rows = unconstrained.shape[2:]
    parts = [
        _pivot(backend, atoms, y[:, :, span, :], unconstrained[:, :, span, :], ridge)
        for span in spans(columns, _signals_at_once(rows))
    ]
    return backend.xp.concat(parts, axis=2)


def _pivot(backend: Backend, atoms: Array, y: Array, x: Array, ridge: float) -> Array:
    """Block principal pivoting (Júdice and Pires), with Murty's rule against cycling."""
    xp = backend.xp
    rows = x.shape[-1]
    unit = identity(backend, rows, x.dtype)
    gram = (atoms @ atoms.mT + ridge * unit)[:, :, None, ...]
    slack = ridge * xp.sqrt(backend.sum_squares(y, -1))[..., None]
    place = xp.arange(1, rows + 1, device=backend.device)

    free = xp.ones_like(x, dtype=xp.bool)
    descent = xp.zeros_like(x)
    fewest = xp.zeros_like(slack) + (rows + 1)
    patience = xp.zeros_like(slack)
    for _ in range(50 + 10 * rows):
        wrong = xp.where(free, x < -slack, descent > slack)
        if not backend.to_host(xp.any(wrong)):
            break
        count = xp.sum(xp.astype(wrong, x.dtype), axis=-1, keepdims=True)
        patience = xp.where(count < fewest, float(_FULL_EXCHANGES), patience - 1)
        fewest = xp.where(count < fewest, count, fewest)
        last = place == xp.max(xp.where(wrong, place, 0), axis=-1, keepdims=True)
        free = free ^ xp.where(patience >= 0, wrong, last)

        root = backend.inverse_cholesky(xp.where(free[..., None] & free[..., None, :], gram, unit))
        x, descent = xp.zeros_like(x), y @ atoms.mT
        for _ in range(2):  # the second pass refines
            x = x + (xp.where(free, descent, 0.0)[..., None, :] @ root.mT @ root)[..., 0, :]
            descent = (y - x @ atoms) @ atoms.mT
    return at_least(backend, x, 0.0)
