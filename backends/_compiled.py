"""The hot operations in compiled code, for any backend whose arrays are in the host's memory."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Array, Backend

from . import _threads
from ._native import native_module, run, threads_for
from ._plain import fill_gram, plain_search
from ._tasks import LARGEST_GROUP, least_squares_task, soft_projection_task, stepwise_task

_LARGEST_FIT = 160
"""With more rows than this, BLAS's blocked routines are quicker."""
_MOST_ENTRIES_IN_A_FIT = 2**18
"""Of Y; likewise."""
_THIN_ROWS = range(2, 17)
"""BLAS does one row well, and from more than these on its repacking is repaid."""
_ENTRIES_IN_A_CORES_CACHE = 2**17
_THIN_PRODUCT_ENTRIES = 2**15
"""With more, BLAS would repack the matrix, and wake threads that then spin against ours."""
_STRIP_BYTES = 2**13
_SIGNALS_IN_A_BLOCK = 128
"""Threads share out one non-negative fit in such blocks."""


def host_operations() -> Mapping[str, Callable[..., Any]]:
    """For `Backend._operations`."""
    return {} if native_module() is None else _OPERATIONS


def _on_host(backend: Backend, array: Array) -> NDArray[Any]:
    array = array if isinstance(array, np.ndarray) else backend.to_host(array)
    return array if array.flags.c_contiguous and array.flags.aligned else np.array(array, order="C")


def _stepwise(
    definition: Callable[..., Any],
    backend: Backend,
    columns: Any,
    start: Any,
    rules: Any,
    pulse: Callable[[], None],
) -> Any:
    (problems, _, m, n), dtype = columns.matrix.shape, backend.to_host(columns.blocks).dtype
    is_double = backend.to_host(start.residual).dtype.char in "dD"
    if columns.blocks.shape[-1] > LARGEST_GROUP or not is_double:
        return definition(backend, columns, start, rules, pulse)
    # BLAS reads a larger Φ once for the whole batch.
    by_blas = problems == 1 and m * n > _ENTRIES_IN_A_CORES_CACHE
    correlations = start.correlations(backend, columns) if by_blas else None
    place = partial(_on_host, backend)
    fields, found, _ = stepwise_task(columns, start, rules, place, correlations)
    work = int(rules.most.sum()) * n * (math.prod(start.residual.shape[1:3]) + 8)
    run("stepwise", fields, dtype, threads_for(backend, fields[0], work), pulse)
    return found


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
    (batch, channels, signals, m), count, width = y.shape, rows.shape[1], used.shape[1]
    if count > _LARGEST_FIT or signals * m > _MOST_ENTRIES_IN_A_FIT:
        return definition(backend, unit, y, rows, used, ridge, rounding)
    table, places = unit.column_table(rows)
    table, y, size = _on_host(backend, table), _on_host(backend, y), count // width
    places = None if places is None else np.ascontiguousarray(backend.to_host(places), np.int64)
    used = np.array(backend.to_host(used), order="C")
    fields, found = least_squares_task(table, places, y, used, size, ridge, rounding, np.empty)
    work = batch * channels * (m + 32) * count * (count + 4 * signals)
    run("least_squares", fields, y.dtype, threads_for(backend, batch, work))
    return tuple(map(backend.asarray, found))


def _active_set(
    definition: Callable[..., Any],
    backend: Backend,
    system: Any,
    descent: Array,
    start: Array,
    slack: Array,
    is_stationary: bool,
) -> Any:
    *systems, signals, rows = start.shape
    given = (system.gram, system.weights, descent, start, slack)
    shapes = [(rows, rows), (1, rows), (signals, rows), (signals, rows), (signals, 1)]
    arrays: list[Any] = [
        None if one is None else _on_host(backend, backend.xp.broadcast_to(one, (*systems, *shape)))
        for one, shape in zip(given, shapes, strict=True)
    ]
    answer = np.empty(start.shape, arrays[0].dtype)
    gains = np.empty(answer.shape[:-1], answer.dtype)
    blocks = math.prod(systems) * -(-signals // _SIGNALS_IN_A_BLOCK)
    fields = [blocks, *arrays, answer, gains]
    fields += [signals, _SIGNALS_IN_A_BLOCK, rows, is_stationary, system.most_steps]
    fields += [float(system.rounding)]
    threads = threads_for(backend, blocks, answer.size * (rows + 128))
    run("active_set", fields, answer.dtype, threads)
    return backend.asarray(answer), backend.asarray(gains)


def _soft_projection(
    definition: Callable[..., Any],
    backend: Backend,
    v: Array,
    now: Any,
    model: Any,
) -> Any:
    fields, following = soft_projection_task(v, now, model, partial(_on_host, backend), np.empty)
    threads = threads_for(backend, fields[0], 16 * following[0].size)
    run("soft_projection", fields, following[0].dtype, threads)
    return type(now)(*map(backend.asarray, following))


def _shared_cores(definition: Callable[..., Any], backend: Backend) -> AbstractContextManager[None]:
    return _threads.reserving(backend, backend._cores())


def _product(definition: Callable[..., Any], backend: Backend, rows: Array, matrix: Array) -> Array:
    (count, m), n = rows.shape, matrix.shape[1]
    if count in _THIN_ROWS and m * n > _THIN_PRODUCT_ENTRIES and rows.dtype == matrix.dtype:
        host = backend.to_host(matrix)
        needs_no_large_copy = host.flags.c_contiguous or m * n <= _ENTRIES_IN_A_CORES_CACHE
        if host.dtype.kind == "f" and needs_no_large_copy:
            return _thin_product(backend, _on_host(backend, rows), _on_host(backend, host))
    if (team := _threads.threads_for(count * m * n)) == 1 or rows.dtype != matrix.dtype:
        return definition(backend, rows, matrix)
    return backend.asarray(_threads.product(backend.to_host(rows), backend.to_host(matrix), team))


def _column_gram(definition: Callable[..., Any], backend: Backend, matrices: Array) -> Array:
    n = matrices.shape[-1]
    if matrices.shape[:2] != (1, 1):
        return definition(backend, matrices)
    matrix = _on_host(backend, matrices)[0, 0]
    gram = np.empty((1, 1, n, n), matrix.dtype)
    fill_gram(backend, matrix, matrix.shape, matrix.dtype, gram)
    return backend.asarray(gram)


def _thin_product(backend: Backend, rows: NDArray[Any], matrix: NDArray[Any]) -> Array:
    (count, m), n = rows.shape, matrix.shape[1]
    threads = threads_for(backend, n // 64, count * m * n // 4)
    strip = min(_STRIP_BYTES // matrix.itemsize, -(-n // (16 * threads)) * 16)
    out = np.empty((count, n), matrix.dtype)
    fields = [-(-n // strip), rows, matrix, out, count, m, n, strip]
    run("thin_product", fields, matrix.dtype, threads)
    return backend.asarray(out)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "plain_search": plain_search,
    "stepwise": _stepwise,
    "least_squares": _least_squares,
    "active_set": _active_set,
    "soft_projection": _soft_projection,
    "shared_cores": _shared_cores,
    "product": _product,
    "column_gram": _column_gram,
}
