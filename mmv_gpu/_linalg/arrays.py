"""Small array operations that the whole solver shares.

Signals are stored as (B, C, J, length): problems, channels, signals, entries. Each channel has a
sensing matrix of its own, so an ordinary problem has C = 1 and a JSM-2 problem has J = 1. Signals
are row vectors, which lets a batch with one Φ flatten into a single matrix product.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from mmv_gpu._linalg.operations import elementwise, operation
from mmv_gpu.backend import Array, Backend

HostArray: TypeAlias = NDArray[Any]
"""A NumPy array of bookkeeping, as opposed to an `Array` on the device."""

Record = TypeVar("Record", bound=tuple[Any, ...])


def is_complex(backend: Backend, dtype: Any) -> bool:
    xp = backend.xp
    return bool(dtype == xp.complex128 or dtype == xp.complex64)


def is_double(backend: Backend, dtype: Any) -> bool:
    xp = backend.xp
    return bool(dtype == xp.float64 or dtype == xp.complex128)


def dtype_for(backend: Backend, *, double: bool, complex_: bool) -> Any:
    xp = backend.xp
    if complex_:
        return xp.complex128 if double else xp.complex64
    return xp.float64 if double else xp.float32


def real_dtype(backend: Backend, dtype: Any) -> Any:
    return dtype_for(backend, double=is_double(backend, dtype), complex_=False)


def widest_dtype(backend: Backend, dtype: Any) -> Any:
    """`dtype` in the best precision that the device has."""
    return dtype_for(backend, double=backend.has_double, complex_=is_complex(backend, dtype))


def item_bytes(backend: Backend, dtype: Any) -> int:
    return 4 * (1 + is_double(backend, dtype)) * (1 + is_complex(backend, dtype))


def epsilon(backend: Backend, dtype: Any) -> float:
    return 2.0**-52 if is_double(backend, dtype) else 2.0**-23


def cast(backend: Backend, array: Array, dtype: Any) -> Array:
    """`array` as `dtype`, without a copy if it already is."""
    return array if array.dtype == dtype else backend.xp.astype(array, dtype)


def contiguous(backend: Backend, array: Array) -> Array:
    """`array` in row-major order. The standard has no word for it, but flattening does it."""
    return backend.xp.reshape(backend.xp.reshape(array, (-1,)), array.shape)


def upload(backend: Backend, values: HostArray, like: Array) -> Array:
    """Real host values on the device, in the precision of `like`."""
    double = is_double(backend, like.dtype)
    return backend.asarray(np.asarray(values, np.float64 if double else np.float32))


def download(backend: Backend, *values: Array) -> HostArray:
    """Several (B,) arrays as one float64 (count, B) on the host, for the price of one wait.

    The first must be real floating; the others are cast to it.
    """
    stacked = backend.xp.stack([cast(backend, one, values[0].dtype) for one in values])
    return backend.to_host(stacked).astype(np.float64)


def conj(backend: Backend, array: Array) -> Array:
    return backend.xp.conj(array) if is_complex(backend, array.dtype) else array


def real(backend: Backend, array: Array) -> Array:
    return backend.xp.real(array) if is_complex(backend, array.dtype) else array


def interleaved_parts(backend: Backend, array: Array) -> Array:
    """Complex (..., N) → real (..., 2N), with each real part before its imaginary part."""
    xp = backend.xp
    pairs = xp.stack([xp.real(array), xp.imag(array)], axis=-1)
    return xp.reshape(pairs, (*array.shape[:-1], 2 * array.shape[-1]))


def hermitian(backend: Backend, matrices: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return conj(backend, matrices).mT


def abs2(backend: Backend, array: Array) -> Array:
    if is_complex(backend, array.dtype):
        return backend.xp.real(array) ** 2 + backend.xp.imag(array) ** 2
    return array * array


@operation
@elementwise
def at_least(xp: Any, array: Array, floor: Array | float) -> Array:
    """max(array, floor). The standard's `clip` and `maximum` with a scalar wait for a GPU."""
    return xp.where(array < floor, floor, array)


@operation
@elementwise
def at_most(xp: Any, array: Array, ceiling: Array | float) -> Array:
    return xp.where(array > ceiling, ceiling, array)


@elementwise
def nonzero_or_one(xp: Any, array: Array) -> Array:
    """A safe divisor for a non-negative `array`."""
    return xp.where(array > 0, array, 1.0)


def identity(backend: Backend, order: int, dtype: Any) -> Array:
    return backend.xp.eye(order, dtype=dtype, device=backend.device)


def per_problem(values: Array) -> Array:
    """(B,) → (B, 1, 1, 1), to scale signals by."""
    return values[:, None, None, None]


def energy(backend: Backend, signals: Array) -> Array:
    """(B, ...) → (B,): each problem's squared Frobenius norm."""
    flat = backend.xp.reshape(signals, (signals.shape[0], math.prod(signals.shape[1:])))
    return backend.sum_squares(flat, -1)


def ordinary_norms(backend: Backend, array: Array, axis: int) -> Array | None:
    """The 2-norms over `axis`, if none is near overflow or zero; then every entry is finite."""
    norms, is_ordinary = _roots(backend, backend.sum_squares(array, axis))
    return norms if backend.to_host(backend.xp.all(is_ordinary)) else None


@elementwise
def _roots(xp: Any, squares: Array) -> tuple[Array, Array]:
    return xp.sqrt(squares), (squares > 1e-24) & (squares < 1e24)


def safe_norms(backend: Backend, array: Array, axis: int) -> Array:
    """The 2-norms over `axis` (-1 or -2), also where the squares would overflow or vanish."""
    xp = backend.xp
    peak = nonzero_or_one(backend, xp.max(xp.abs(array), axis=axis, keepdims=True))
    return xp.squeeze(peak, axis=axis) * xp.sqrt(backend.sum_squares(array / peak, axis))


def sum_groups(backend: Backend, values: Array, group_size: int) -> Array:
    """(B, C, N) → (B, N / group_size): the sum over channels and over each group's rows."""
    batch, channels, length = values.shape
    if channels == 1 and group_size == 1:
        return values[:, 0, :]
    grouped = backend.xp.reshape(values, (batch, channels, length // group_size, group_size))
    return backend.xp.sum(grouped, axis=(1, 3))


def spread_groups(backend: Backend, values: Array, group_size: int) -> Array:
    """(B, G) → (B, G·group_size): each group's value on each of its rows."""
    if group_size == 1:
        return values
    xp = backend.xp
    batch, groups = values.shape
    spread = xp.broadcast_to(values[:, :, None], (batch, groups, group_size))
    return xp.reshape(spread, (batch, groups * group_size))


def rows_of(backend: Backend, groups: Array, group_size: int) -> Array:
    """(B, W) group numbers → (B, W·group_size) row numbers."""
    if group_size == 1:
        return groups
    xp = backend.xp
    within = xp.arange(group_size, dtype=groups.dtype, device=backend.device)
    return xp.reshape(groups[:, :, None] * group_size + within, (groups.shape[0], -1))


def flat_indices(backend: Backend, indices: Array, length: int) -> Array:
    """(B, W) positions within rows of `length` → (B, W) positions in the flattened (B, length)."""
    batch = indices.shape[0]
    if batch == 1:
        return indices
    starts = backend.xp.arange(
        0, batch * length, length, dtype=indices.dtype, device=backend.device
    )
    return indices + starts[:, None]


def scatter(backend: Backend, values: Array, indices: Array, used: Array, length: int) -> Array:
    """(B, length, ...) zeros, holding the (B, W, ...) `values` at the `used` (B, W) `indices`."""
    xp = backend.xp
    batch, _, *tail = values.shape
    # Unused slots all land on one extra row, which is then cut off.
    targets = xp.where(used, flat_indices(backend, indices, length), batch * length)
    dense = xp.zeros((batch * length + 1, *tail), dtype=values.dtype, device=backend.device)
    dense = backend.put(dense, xp.reshape(targets, (-1,)), xp.reshape(values, (-1, *tail)))
    return xp.reshape(dense[:-1, ...], (batch, length, *tail))


def spreader(backend: Backend, rows: Array, used: Array, length: int) -> Callable[[Array], Array]:
    """The map from (B, C, J, R) values of the `used` (B, R) `rows` to (B, C, J, length) signals."""
    xp = backend.xp
    width = rows.shape[1]
    slots = xp.broadcast_to(xp.arange(width, device=backend.device), rows.shape)
    # Every other row reads a zero after the last slot, which is cheaper than to scatter each time.
    is_chosen = scatter(backend, used, rows, used, length)
    sources = xp.where(is_chosen, scatter(backend, slots, rows, used, length), width)
    sources = sources[:, None, None, :]
    return lambda values: backend.take_along(padded(backend, values, width + 1), sources)


def rows_and_values(backend: Backend, dense: Array, used: Array) -> tuple[Array, Array]:
    """Undoes `scatter` for (B, N, J): the `used` (B, N) rows, padded with −1, and their values."""
    xp = backend.xp
    counts = backend.to_host(xp.sum(xp.astype(used, xp.int64), axis=1))
    order = xp.argsort(xp.astype(~used, xp.int32), axis=1, stable=True)
    rows = order[:, : int(counts.max(initial=0))]
    if 0 in rows.shape:
        return rows, dense[:, :0, :]
    is_used = backend.take_along(used, rows)
    values = backend.take_along(dense.mT, rows[:, None, :]).mT
    return xp.where(is_used, rows, -1), xp.where(is_used[:, :, None], values, 0.0)


def padded(backend: Backend, array: Array, length: int, axis: int = -1, fill: int = 0) -> Array:
    """`array` with `fill` appended along `axis`, up to `length`."""
    shape = list(array.shape)
    shape[axis] = length - shape[axis]
    if shape[axis] <= 0:
        return array
    more = backend.xp.full(tuple(shape), fill, dtype=array.dtype, device=backend.device)
    return backend.xp.concat([array, more], axis=axis)


def empty_slots_last(groups: HostArray) -> HostArray:
    """(B, W) `groups` in their order, with each −1 moved to the end."""
    return np.take_along_axis(groups, np.argsort(groups < 0, axis=1, stable=True), axis=1)


def spans(total: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` (and at least one) that cover `total`."""
    step = max(step, 1)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def select(backend: Backend, record: Record, keep: HostArray) -> Record:
    """A named tuple of (B, ...) arrays, cut to the problems where the boolean `keep` holds."""
    if keep.all():
        return record
    indices = backend.asarray(np.flatnonzero(keep))
    return type(record)(*(backend.take(field, indices) for field in record))
