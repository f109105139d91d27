"""Forward selection and the exchange on CuPy, with one block for each problem."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cupy
import numpy as np

from mmv_gpu.backend import Array, Backend

from .. import _tasks
from .._fields import Values
from . import selection_examples as examples
from .blocks import BlockKernel, arena_bytes, launch_blocks, suits_blocks, team_size
from .fused import Fused
from .kernel import SHARED_BYTES, power_of_two

_MOST_THREADS = 512  # as kForwardThreads in forward_selection.cu
_TABLE_BYTES = 80 * 4
"""Of a thread's 128 registers, those that the compiler leaves for the table."""
_RUN = 4  # as kRun in forward_table.cuh
_FEW_ROWS = 16
"""A table of up to so many gets a kernel with fewer registers, of which more blocks run at once."""

_forward_kernel = BlockKernel("forward_selection", task="selection")
_stepwise_kernel = BlockKernel("stepwise", task="selection")


class Registers(NamedTuple):
    """What a thread of forward selection has room for. Each is compiled, so there are few."""

    columns: int
    signals: int  # in each column
    rows: int  # likewise


def registers_for(columns: Any, start: Any, rules: Any) -> Registers | None:
    """None unless the rows are single, and a thread can hold its columns' correlations."""
    if not _has_single_rows(columns):
        return None
    signals = start.residual.shape[2]
    n = columns.matrix.shape[-1]
    own_columns = power_of_two(math.ceil(n / _MOST_THREADS), 1, n)
    own_signals = power_of_two(signals, 1, 2 * signals)
    entries = _TABLE_BYTES // (own_columns * columns.matrix.itemsize)
    rows = (entries - own_signals - 1) // _RUN * _RUN  # one entry is the column's distance
    if _rows(start, rules) <= _FEW_ROWS:
        rows = min(rows, _FEW_ROWS)
    return Registers(own_columns, own_signals, rows) if rows > 0 else None


def _has_single_rows(columns: Any) -> bool:
    _, channels, _, size, _ = columns.blocks.shape
    return bool(channels == size == 1)


def _rows(start: Any, rules: Any) -> int:
    """The most that forward selection may add."""
    return int(max(start.groups.shape[2], rules.max_count.max(), 1))


def _is_mostly_on_chip(columns: Any, start: Any, rules: Any, registers: Registers) -> bool:
    """Whether registers and shared memory hold at least half of the table at its largest.

    A row is read once for each later one, so the last half of the rows has a quarter of the reads.
    """
    in_shared = SHARED_BYTES // (columns.matrix.shape[-1] * columns.matrix.itemsize)
    return bool(2 * (registers.rows + in_shared) >= _rows(start, rules))


def _launch_forward(
    fields: Values, is_final: Array | None, registers: Registers, shared: int = SHARED_BYTES
) -> None:
    matrix = fields["columns"]["matrix"]
    n = matrix.shape[-1]
    later_rows = max(max(fields["width"], fields["start_width"]) - registers.rows, 0)
    # As ForwardTable's constructor takes it; it splits the later rows in two.
    parts = [later_rows * matrix.itemsize, later_rows * n * matrix.itemsize, later_rows > 0]
    launch_blocks(
        _forward_kernel,
        (matrix.dtype, *registers),
        {"batch": fields["batch"], "search": fields, "is_final": is_final},
        workspace=arena_bytes(*parts),
        threads=math.ceil(n / registers.columns),
        shared=shared,
    )


def _launch_exchange(fields: Values, is_final: Array | None) -> None:
    launch_blocks(
        _stepwise_kernel,
        (fields["columns"]["matrix"].dtype,),
        {"batch": fields["batch"], "search": fields, "is_final": is_final},
        workspace=_tableau_bytes(fields["columns"]),
        threads=team_size(fields["columns"]["n"]),
    )


def _tableau_bytes(columns: Values) -> int:
    """As Tableau's constructor takes them, for the fields of a Columns."""
    channels = columns["channels"]
    signals = columns["signals"]
    size = columns["size"]
    slots = columns["capacity"]
    rows = slots * size
    stride = math.ceil((columns["n"] + rows) / 32) * 32 + 16
    heights = [channels * (signals + rows), channels * size, signals + size, size, 1]
    scalars = [columns["m"], *(height * stride for height in heights)]
    reals = [columns["n"], stride, stride, slots]
    dtype = columns["matrix"].dtype
    return arena_bytes(
        *(count * dtype.itemsize for count in scalars),
        *(count * np.finfo(dtype).dtype.itemsize for count in reals),
        8 * slots,
        8 * rows,
    )


def _select_forward(
    columns: Any,
    start: Any,
    rules: Any,
    correlations: Array,
    registers: Registers,
    shared: int = SHARED_BYTES,
) -> Any:
    fields, found = _tasks.stepwise_task(cupy, columns, start, rules, correlations)
    _launch_forward(fields, None, registers, shared)
    return found


def _exchange(
    columns: Any, start: Any, rules: Any, correlations: Array, opening: Registers | None = None
) -> Any:
    """With an `opening` by forward selection, only the problems that it leaves in doubt go on."""
    fields, found = _tasks.stepwise_task(cupy, columns, start, rules, correlations)
    is_final = None
    if opening is not None:
        for name in ("max_count", "kind", "noise", "lookahead"):  # once for both launches
            fields[name] = cupy.asarray(fields[name])
        is_final = cupy.empty(fields["batch"], bool)
        _launch_forward(fields, is_final, opening)
    _launch_exchange(fields, is_final)
    return found


FORWARD_SELECTION = Fused(
    "forward_selection",
    _select_forward,
    examples.defined_forward_selection,
    examples.selections,
    examples.in_any_slots,
)
STEPWISE = Fused(
    "stepwise", _exchange, examples.defined_stepwise, examples.exchanges, examples.in_any_slots
)


def _suits_blocks(columns: Any, start: Any, rules: Any) -> bool:
    batch, channels, signals, m = start.residual.shape
    size = columns.blocks.shape[-1]
    slots = _rows(start, rules) if rules.prices is None else start.groups.shape[2]
    # A move goes through the table, and without the Gram matrix through Φ too.
    height = signals + slots * size + (m if columns.gram is None else 0)
    entries = channels * height * columns.matrix.shape[-1]
    return size <= _tasks.LARGEST_GROUP and suits_blocks(batch, entries)


def forward_selection(
    definition: Callable[..., Any],
    backend: Backend,
    columns: Any,
    start: Any,
    rules: Any,
    pulse: Callable[[], None],
) -> Any:
    if not _has_single_rows(columns):  # the exchange's kernel knows groups and channels
        return stepwise(definition, backend, columns, start, _tasks.forward_only(rules), pulse)
    registers = registers_for(columns, start, rules)
    if not (
        registers is not None
        and _suits_blocks(columns, start, rules)
        and _is_mostly_on_chip(columns, start, rules, registers)
        and FORWARD_SELECTION.works(columns.matrix.dtype, registers)
    ):
        return definition(backend, columns, start, rules, pulse)
    pulse()
    correlations = start.less_ridge(backend, start.correlations(backend, columns), 1)
    return FORWARD_SELECTION.launch(columns, start, rules, correlations, registers)


def stepwise(
    definition: Callable[..., Any],
    backend: Backend,
    columns: Any,
    start: Any,
    rules: Any,
    pulse: Callable[[], None],
) -> Any:
    dtype = columns.matrix.dtype
    if not (_suits_blocks(columns, start, rules) and STEPWISE.works(dtype)):
        return definition(backend, columns, start, rules, pulse)
    is_from_nothing = start.coefficients is None and start.groups.shape[1:] == (1, rules.fixed)
    opening = registers_for(columns, start, rules) if is_from_nothing and not rules.path else None
    if opening is not None and not FORWARD_SELECTION.works(dtype, opening):
        opening = None
    pulse()
    return STEPWISE.launch(columns, start, rules, start.correlations(backend, columns), opening)
