"""The solver's hot operations in one launch each, for `Backend._operations`."""

import math
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Array, Backend

from .._tasks import LARGEST_GROUP, least_squares_task, soft_projection_task, stepwise_task
from . import examples
from .blocks import arena_bytes, block_kernel, launch_blocks
from .fused import Fused, on_device

# A block is a small share of a GPU. Beyond these estimates, the Array API form's many launches over
# the whole GPU should be quicker.
_LARGEST_FIT = 160  # rows
_MOST_WORK_IN_A_FIT = 2**25  # multiplications
_MOST_PROJECTED = 2**17  # entries of a problem,
_BATCH_THAT_FILLS_A_GPU = 64  # in a batch smaller than this

_stepwise_kernel = block_kernel("stepwise")
_soft_projection_kernel = block_kernel("soft_projection")
_least_squares_kernel = block_kernel("least_squares")


def _contiguous(array: Array) -> Array:
    return cupy.ascontiguousarray(array) if isinstance(array, cupy.ndarray) else array


def _launch_stepwise(columns: Any, start: Any, rules: Any, correlations: Array | None) -> Any:
    fields, found, capacity = stepwise_task(columns, start, rules, _contiguous, correlations)
    # The many small tables go up in one piece, and those that are filled come back in one.
    given = [one for one in fields if isinstance(one, np.ndarray)]
    tables = [*found, *(one for one in given if not any(one is other for other in found))]
    words = cupy.asarray(np.concatenate([one.ravel().view(np.int64) for one in tables]))
    starts = np.cumsum([0, *(one.size for one in tables)]).tolist()
    addresses = {id(one): words.data.ptr + 8 * at for one, at in zip(tables, starts, strict=False)}
    fields = [addresses.get(id(one), one) for one in fields]
    kernel, n = _stepwise_kernel[columns.matrix.dtype], columns.matrix.shape[-1]
    launch_blocks(kernel, fields, _tableau_bytes(columns, start.residual.shape[2], capacity), n)
    filled = np.split(words[: starts[len(found)]].get(), starts[1 : len(found)])
    return tuple(_like(one, part) for one, part in zip(found, filled, strict=True))


def _like(model: NDArray[Any], words: NDArray[Any]) -> NDArray[Any]:
    return words.view(model.dtype).reshape(model.shape)


def _tableau_bytes(columns: Any, signals: int, capacity: int) -> int:
    """As Tableau's constructor in tableau.h takes them."""
    (_, channels, m, n), size = columns.matrix.shape, columns.blocks.shape[-1]
    rows, scalar = capacity * size, columns.matrix.itemsize
    real, line = np.finfo(columns.matrix.dtype).dtype.itemsize, (n + rows + 31) // 32 * 32 + 16
    heights = channels * (signals + rows), channels * size, signals + size, size, 1
    return arena_bytes(
        *(height * line * scalar for height in heights),
        *(length * real for length in (n, line, line, capacity)),
        *(8 * capacity, 8 * rows, signals * m * scalar, m * scalar),
    )


def _launch_soft_projection(v: Array, now: Any, model: Any) -> Any:
    fields, following = soft_projection_task(v, now, model, _contiguous, cupy.empty)
    (_, channels, signals, n), real = v.shape, now.slab.itemsize
    workspace = arena_bytes(n * real, channels * signals * real)
    launch_blocks(_soft_projection_kernel[v.dtype], fields, workspace, n)
    return type(now)(*following)


def _launch_least_squares(
    table: Array,
    places: Array | None,
    y: Array,
    used: Array,
    size: int,
    ridge: float,
    rounding: float,
) -> Any:
    table, places, y = map(_contiguous, (table, places, y))
    fields, found = least_squares_task(
        table, places, y, used.copy(), size, ridge, rounding, cupy.empty
    )
    (signals, m), width = y.shape[2:], used.shape[1]
    rows = width * size
    counts = m * rows, rows * rows, rows, signals * m, signals * rows, signals * rows
    scalars = (count * y.itemsize for count in counts)
    workspace = arena_bytes(width, rows, 16 * signals, 8 * (rows + signals), *scalars)
    kernel = _least_squares_kernel[y.dtype, np.dtype("F" if y.dtype.kind == "c" else "f")]
    launch_blocks(kernel, fields, workspace, rows * max(rows, signals) // 4)
    return found


def _upload_stepwise(example: tuple[Any, ...]) -> tuple[Any, ...]:
    columns, start, rules, correlations = example
    coefficients, residual = on_device((start.coefficients, start.residual))
    start = start._replace(coefficients=coefficients, residual=residual)
    return on_device(columns), start, rules, on_device(correlations)


STEPWISE = Fused(
    "stepwise",
    _launch_stepwise,
    examples.defined_stepwise,
    examples.exchanges,
    _upload_stepwise,
    examples.in_any_slots,
)
SOFT_PROJECTION = Fused(
    "soft_projection", _launch_soft_projection, examples.defined_soft_projection, examples.beliefs
)
LEAST_SQUARES = Fused(
    "least_squares",
    _launch_least_squares,
    examples.defined_least_squares,
    examples.fits,
    comparable=examples.with_single_blocks,
)


def _stepwise(
    definition: Callable[..., Any],
    backend: Backend,
    columns: Any,
    start: Any,
    rules: Any,
    pulse: Callable[[], None],
) -> Any:
    suits = columns.blocks.shape[-1] <= LARGEST_GROUP and start.residual.dtype.char in "dD"
    if not (suits and STEPWISE.works(columns.matrix.dtype)):
        return definition(backend, columns, start, rules, pulse)
    pulse()
    # cuBLAS reads a shared Φ once for the whole batch.
    correlations = start.correlations(backend, columns) if len(columns.matrix) == 1 else None
    return STEPWISE.launch(columns, start, rules, correlations)


def _soft_projection(
    definition: Callable[..., Any], backend: Backend, v: Array, now: Any, model: Any
) -> Any:
    suits = math.prod(v.shape[1:]) <= _MOST_PROJECTED or len(v) >= _BATCH_THAT_FILLS_A_GPU
    if not (suits and SOFT_PROJECTION.works(v.dtype)):
        return definition(backend, v, now, model)
    return SOFT_PROJECTION.launch(v, now, model)


def _least_squares(
    definition: Callable[..., Any],
    backend: Backend,
    unit: Any,
    y: Array,
    rows: Array,
    used: Array,
    ridge: float,
    rounding: float,
) -> Any:
    (_, channels, signals, m), count = y.shape, rows.shape[1]
    work = channels * m * count * (count + 4 * signals)
    suits = count <= _LARGEST_FIT and work <= _MOST_WORK_IN_A_FIT and y.dtype.char in "dD"
    if not (suits and LEAST_SQUARES.works(y.dtype)):
        return definition(backend, unit, y, rows, used, ridge, rounding)
    table, places = unit.column_table(rows)
    places = None if places is None else places.astype(np.int64, copy=False)
    return LEAST_SQUARES.launch(table, places, y, used, count // used.shape[1], ridge, rounding)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "stepwise": _stepwise,
    "soft_projection": _soft_projection,
    "least_squares": _least_squares,
}
