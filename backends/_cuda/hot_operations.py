"""The solver's hot operations in one launch each, for `Backend._operations`."""

import math
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from mmv_gpu.backend import Array, Backend

from .. import _tasks
from . import examples
from .blocks import BlockKernel, arena_bytes, launch_blocks, suits_blocks, team_size
from .fused import Fused

_LARGEST_FIT = 160
"""Rows. A block factors more of them, and sorts them, too slowly."""

_stepwise_kernel = BlockKernel("stepwise", task="selection")
_soft_projection_kernel = BlockKernel("soft_projection")
_least_squares_kernel = BlockKernel("least_squares")
_restore_rows_kernel = BlockKernel("restore_rows")


def _launch_stepwise(columns: Any, start: Any, rules: Any, correlations: Array) -> Any:
    fields, found = _tasks.stepwise_task(cupy, columns, start, rules, correlations)
    capacity = fields["columns"]["capacity"]
    (_, channels, m, n), size = columns.matrix.shape, columns.blocks.shape[-1]
    signals, rows, scalar = start.residual.shape[2], capacity * size, columns.matrix.itemsize
    real, line = np.finfo(columns.matrix.dtype).dtype.itemsize, (n + rows + 31) // 32 * 32 + 16
    heights = channels * (signals + rows), channels * size, signals + size, size, 1
    workspace = arena_bytes(  # as Tableau's constructor takes it
        *(height * line * scalar for height in heights),
        *(length * real for length in (n, line, line, capacity)),
        *(8 * capacity, 8 * rows, m * scalar),
    )
    task = {"batch": fields["batch"], "search": fields, "is_final": None}
    launch_blocks(_stepwise_kernel, (columns.matrix.dtype,), task, workspace, team_size(n))
    return found


def _launch_soft_projection(v: Array, now: Any, model: Any) -> Any:
    fields, following = _tasks.soft_projection_task(cupy, v.dtype, v, now, model)
    (_, channels, signals, n), real = v.shape, now.slab.itemsize
    workspace = arena_bytes(n * real, channels * signals * real)
    launch_blocks(_soft_projection_kernel, (v.dtype,), fields, workspace, team_size(n))
    return following


def _launch_least_squares(table: Array, is_own: bool, y: Array, groups: Array, terms: Any) -> Any:
    fields, found = _tasks.least_squares_task(cupy, y.dtype, table, is_own, y, groups, terms)
    signals, m = y.shape[2:]
    rows = groups.shape[1] * terms.size
    narrow = np.dtype(np.complex64 if y.dtype.kind == "c" else np.float32)
    launch_blocks(
        _least_squares_kernel,
        (y.dtype, narrow),
        fields,
        workspace=_fit_bytes(rows, signals, m, y.dtype),
        threads=team_size(rows * max(rows, signals) // 4),
        shared=_fit_bytes(rows, signals, m, narrow),  # few fits need a factor in double
    )
    return found[:-1], found[-1]


def _fit_bytes(rows: int, signals: int, m: int, factor: np.dtype[Any]) -> int:
    """As the constructors of LeastSquares and RefinedFit take them."""
    scalars = [rows, rows * rows, signals * rows, signals * rows, m * (rows | 1), signals * m]
    sizes = (rows + signals) * np.finfo(factor).dtype.itemsize
    others = [8 * rows, 8 * rows, rows, 16 * signals, sizes]
    return arena_bytes(*others, *(count * factor.itemsize for count in scalars))


def _launch_restore_rows(
    groups: Array, answer: Array, column_scale: Array, y_scale: Array, dtype: Any
) -> Any:
    fields, found = _tasks.restore_rows_task(cupy, dtype, groups, answer, column_scale, y_scale)
    launch_blocks(
        _restore_rows_kernel, (np.dtype(dtype),), fields, 0, team_size(2 * groups.shape[1])
    )
    return found


STEPWISE = Fused(
    "stepwise",
    _launch_stepwise,
    examples.defined_stepwise,
    examples.exchanges,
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
    examples.with_single_measures,
)
RESTORE_ROWS = Fused(
    "restore_rows", _launch_restore_rows, examples.defined_restore_rows, examples.choices
)


def _stepwise(
    definition: Callable[..., Any],
    backend: Backend,
    columns: Any,
    start: Any,
    rules: Any,
    pulse: Callable[[], None],
) -> Any:
    (batch, channels, signals, m), size = start.residual.shape, columns.blocks.shape[-1]
    slots = max(start.groups.shape[2], int(rules.most.max()) if rules.prices is None else 0)
    # A move goes through the table, and without the Gram matrix through Φ too.
    height = signals + slots * size + (m if columns.gram is None else 0)
    suits = suits_blocks(batch, channels * height * columns.matrix.shape[-1])
    if not (suits and size <= _tasks.LARGEST_GROUP and STEPWISE.works(columns.matrix.dtype)):
        return definition(backend, columns, start, rules, pulse)
    pulse()
    return STEPWISE.launch(columns, start, rules, start.correlations(backend, columns))


def _soft_projection(
    definition: Callable[..., Any], backend: Backend, v: Array, now: Any, model: Any
) -> Any:
    if not (suits_blocks(len(v), math.prod(v.shape[1:])) and SOFT_PROJECTION.works(v.dtype)):
        return definition(backend, v, now, model)
    return SOFT_PROJECTION.launch(v, now, model)


def _least_squares(
    definition: Callable[..., Any], backend: Backend, unit: Any, y: Array, groups: Array, terms: Any
) -> Any:
    (batch, channels, signals, m), rows = y.shape, groups.shape[1] * terms.size
    suits = rows <= _LARGEST_FIT and terms.size <= _tasks.LARGEST_GROUP
    suits = suits and suits_blocks(batch, channels * m * (rows + signals))
    if not (suits and LEAST_SQUARES.works(y.dtype)):
        return definition(backend, unit, y, groups, terms)
    return LEAST_SQUARES.launch(*unit.column_table(groups, terms.size), y, groups, terms)


def _restore_rows(
    definition: Callable[..., Any], backend: Backend, groups: Array, answer: Array, *others: Any
) -> Any:
    suits = groups.shape[1] <= _LARGEST_FIT and suits_blocks(len(answer), answer[0].size)
    if not (suits and RESTORE_ROWS.works(np.dtype(others[-1]))):
        return definition(backend, groups, answer, *others)
    return RESTORE_ROWS.launch(groups, answer, *others)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "stepwise": _stepwise,
    "soft_projection": _soft_projection,
    "least_squares": _least_squares,
    "restore_rows": _restore_rows,
    "suits_one_team": lambda _definition, _backend, *sizes: suits_blocks(*sizes),
}
