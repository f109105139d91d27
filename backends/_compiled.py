"""The hot operations in compiled code, for any backend whose arrays are in the host's memory."""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Array, Backend

from . import _threads
from ._tasks import LARGEST_GROUP, least_squares_task, soft_projection_task, stepwise_task

_WORK_FOR_A_THREAD = 2**20
"""Multiplications that repay starting one."""
_LARGEST_FIT = 160
"""With more rows than this, BLAS's blocked routines are quicker."""
_MOST_SIGNALS_IN_A_FIT = 64
"""Likewise."""
_THIN_ROWS = range(2, 17)
"""BLAS does one row well, and from more than these on its repacking is repaid."""
_ENTRIES_IN_A_CORES_CACHE = 2**17
_CACHED_ENTRIES = 2**22
"""BLAS repacks a matrix even for a few rows, which is dear once it is larger than this."""
_STRIP_BYTES = 2**13
_SIGNALS_IN_A_BLOCK = 128
"""Threads share out one non-negative fit in such blocks."""


@cache
def native_module() -> ModuleType | None:
    """The build for this processor, or None if there is none or MMV_GPU_COMPILED is 0."""
    module = None
    if os.environ.get("MMV_GPU_COMPILED") != "0":
        try:
            module = import_module(f"{__package__}._native_baseline")
            if module.has_avx2():
                module = import_module(f"{__package__}._native_avx2")
        except ImportError:
            pass
    return module


def host_operations(threads: Callable[[], int]) -> Mapping[str, Callable[..., Any]]:
    """For `Backend._operations`; `threads` tells how many may be used at the moment."""
    if native_module() is None:
        return {}
    return {name: partial(function, threads) for name, function in _OPERATIONS.items()}


def _run(
    name: str,
    fields: list[Any],
    dtype: np.dtype[Any],
    threads: Callable[[], int],
    work: int,
    pulse: Callable[[], None] = lambda: None,
) -> None:
    """The first of the `fields` is the number of problems, and `work` that of multiplications."""
    worthwhile = min(fields[0], work // _WORK_FOR_A_THREAD)
    count = min(_threads.reserved_threads.get() or threads(), worthwhile) if worthwhile > 1 else 1
    getattr(native_module(), name)(fields, dtype.char, count, pulse)


def _on_host(backend: Backend, array: Array) -> NDArray[Any]:
    array = array if isinstance(array, np.ndarray) else backend.to_host(array)
    return array if array.flags.c_contiguous and array.flags.aligned else np.array(array, order="C")


def _stepwise(
    threads: Callable[[], int],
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
    _run("stepwise", fields, dtype, threads, work, pulse)
    return found


def _least_squares(
    threads: Callable[[], int],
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
    if count > _LARGEST_FIT or signals > _MOST_SIGNALS_IN_A_FIT:
        return definition(backend, unit, y, rows, used, ridge, rounding)
    table, places = unit.column_table(rows)
    table, y, size = _on_host(backend, table), _on_host(backend, y), count // width
    places = None if places is None else np.ascontiguousarray(backend.to_host(places), np.int64)
    used = np.array(backend.to_host(used), order="C")
    fields, found = least_squares_task(table, places, y, used, size, ridge, rounding, np.empty)
    work = batch * channels * (m + 32) * count * (count + 4 * signals)
    _run("least_squares", fields, y.dtype, threads, work)
    return tuple(map(backend.asarray, found))


def _active_set(
    threads: Callable[[], int],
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
    fields = [math.prod(systems) * -(-signals // _SIGNALS_IN_A_BLOCK), *arrays, answer, gains]
    fields += [signals, _SIGNALS_IN_A_BLOCK, rows, is_stationary, system.most_steps]
    fields += [float(system.rounding)]
    _run("active_set", fields, answer.dtype, threads, answer.size * (rows + 128))
    return backend.asarray(answer), backend.asarray(gains)


def _soft_projection(
    threads: Callable[[], int],
    definition: Callable[..., Any],
    backend: Backend,
    v: Array,
    now: Any,
    model: Any,
) -> Any:
    fields, following = soft_projection_task(v, now, model, partial(_on_host, backend), np.empty)
    _run("soft_projection", fields, following[0].dtype, threads, 16 * following[0].size)
    return type(now)(*map(backend.asarray, following))


def _shared_cores(
    threads: Callable[[], int], definition: Callable[..., Any], backend: Backend
) -> AbstractContextManager[None]:
    return _threads.reserving(backend, threads())


def _product(
    threads: Callable[[], int],
    definition: Callable[..., Any],
    backend: Backend,
    rows: Array,
    matrix: Array,
) -> Array:
    (count, m), n = rows.shape, matrix.shape[1]
    if m * n > _CACHED_ENTRIES and count in _THIN_ROWS:
        return _thin_product(threads, definition, backend, rows, matrix)
    if (team := _threads.threads_for(count * m * n)) == 1 or rows.dtype != matrix.dtype:
        return definition(backend, rows, matrix)
    return backend.asarray(_threads.product(backend.to_host(rows), backend.to_host(matrix), team))


def _column_gram(
    threads: Callable[[], int], definition: Callable[..., Any], backend: Backend, matrices: Array
) -> Array:
    m, n = matrices.shape[2:]
    if matrices.shape[:2] != (1, 1):
        return definition(backend, matrices)
    gram = _threads.column_gram(backend.to_host(matrices)[0, 0], _threads.threads_for(m * n * n))
    return backend.asarray(gram[None, None])


def _thin_product(
    threads: Callable[[], int],
    definition: Callable[..., Any],
    backend: Backend,
    rows: Array,
    matrix: Array,
) -> Array:
    host, (count, m), n = backend.to_host(matrix), rows.shape, matrix.shape[1]
    suits = host.dtype.kind == "f" and rows.dtype == matrix.dtype
    if not (suits and host.flags.c_contiguous and host.flags.aligned):
        return definition(backend, rows, matrix)
    out, strip = np.empty((count, n), host.dtype), _STRIP_BYTES // host.itemsize
    fields = [-(-n // strip), _on_host(backend, rows), host, out, count, m, n, strip]
    _run("thin_product", fields, host.dtype, threads, count * m * n)
    return backend.asarray(out)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "stepwise": _stepwise,
    "least_squares": _least_squares,
    "active_set": _active_set,
    "soft_projection": _soft_projection,
    "shared_cores": _shared_cores,
    "product": _product,
    "column_gram": _column_gram,
}
