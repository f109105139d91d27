"""The solver's hot operations in one launch each, for `Backend._operations`."""

import math
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from mmv_gpu.backend import Array, Backend

from .. import _tasks
from . import examples, selection
from .blocks import BlockKernel, arena_bytes, launch_blocks, suits_blocks, team_size
from .fused import Fused
from .streams import hold_while_in_use

_LARGEST_FIT = 160
"""Rows. A block factors more of them, and sorts them, too slowly."""

_soft_projection_kernel = BlockKernel("soft_projection")
_least_squares_kernel = BlockKernel("least_squares")
_restore_rows_kernel = BlockKernel("restore_rows")


def _launch_soft_projection(v: Array, now: Any, model: Any) -> Any:
    fields, following = _tasks.soft_projection_task(cupy, v.dtype, v, now, model)
    _, channels, signals, n = v.shape
    real = now.slab.itemsize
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


def _soft_projection(
    definition: Callable[..., Any], backend: Backend, v: Array, now: Any, model: Any
) -> Any:
    if not (suits_blocks(len(v), math.prod(v.shape[1:])) and SOFT_PROJECTION.works(v.dtype)):
        return definition(backend, v, now, model)
    return SOFT_PROJECTION.launch(v, now, model)


def _least_squares(
    definition: Callable[..., Any], backend: Backend, unit: Any, y: Array, groups: Array, terms: Any
) -> Any:
    batch, channels, signals, m = y.shape
    rows = groups.shape[1] * terms.size
    suits = rows <= _LARGEST_FIT and terms.size <= _tasks.LARGEST_GROUP
    suits = suits and suits_blocks(batch, channels * m * (rows + signals))
    if not (suits and LEAST_SQUARES.works(y.dtype)):
        return definition(backend, unit, y, groups, terms)
    return LEAST_SQUARES.launch(*unit.column_table(groups, terms.size), y, groups, terms)


def _restore_rows(
    definition: Callable[..., Any],
    backend: Backend,
    groups: Array,
    answer: Array,
    column_scale: Array,
    y_scale: Array,
    dtype: Any,
) -> Any:
    suits = groups.shape[1] <= _LARGEST_FIT and suits_blocks(len(answer), answer[0].size)
    if suits and RESTORE_ROWS.works(np.dtype(dtype)):
        restored = RESTORE_ROWS.launch(groups, answer, column_scale, y_scale, dtype)
    else:
        restored = definition(backend, groups, answer, column_scale, y_scale, dtype)
    hold_while_in_use(column_scale)  # no wait follows, and the Solver that owns it may be deleted
    return restored


OPERATIONS: dict[str, Callable[..., Any]] = {
    "forward_selection": selection.forward_selection,
    "stepwise": selection.stepwise,
    "soft_projection": _soft_projection,
    "least_squares": _least_squares,
    "restore_rows": _restore_rows,
    "suits_one_team": lambda _definition, _backend, *sizes: suits_blocks(*sizes),
}
