"""The hot operations in compiled code, for any backend whose arrays are in the host's memory."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Array, Backend

from . import _compiled_admm
from ._namespace import xp as numpy_namespace
from ._native import Reservation, native_module, reserved_threads, run, threads_for
from ._nonnegative import active_set, trial_fits
from ._tasks import (
    LARGEST_GROUP,
    forward_only,
    least_squares_task,
    restore_rows_task,
    soft_projection_task,
    stepwise_task,
)

_LARGEST_FIT = 160
"""With more rows than this, BLAS's blocked routines are quicker."""
_MOST_ENTRIES_IN_A_FIT = 2**18
"""Of Y; likewise."""
_THIN_ROWS = range(2, 17)
"""BLAS does one row well, and from more than these on its repacking is repaid."""
_ENTRIES_IN_A_CORES_CACHE = 2**17
_THIN_PRODUCT_ENTRIES = 2**15
"""With more, BLAS would repack the matrix, and wake threads that then spin against ours."""
_SHARED_PRODUCT = 2**21
"""Multiplications; with fewer, one thread of BLAS is as quick."""
_STRIP_BYTES = 2**13
_BAND = 48
"""Threads share out a product in bands of so many rows."""
_SIGNALS_IN_A_RUN = 48
"""Problems are correlated with Φ in runs of about so many signals."""
_FEWEST_RUNS = 16
"""So that every thread has several."""


def host_operations() -> Mapping[str, Callable[..., Any]]:
    """For `Backend._operations`."""
    return {} if native_module() is None else _OPERATIONS


def _host_dtype(backend: Backend, dtype: Any) -> Any:
    if backend.xp is numpy_namespace:
        return np.dtype(dtype)
    return backend.to_host(backend.xp.empty(0, dtype=dtype)).dtype


def _for_backend(backend: Backend, outputs: tuple[Array, ...]) -> tuple[Array, ...]:
    return outputs if backend.xp is numpy_namespace else tuple(map(backend.asarray, outputs))


def _stepwise(
    definition: Callable[..., Any],
    backend: Backend,
    columns: Any,
    start: Any,
    rules: Any,
    pulse: Callable[[], None],
) -> Any:
    if columns.blocks.shape[-1] > LARGEST_GROUP:
        return definition(backend, columns, start, rules, pulse)
    problems, _, m, n = columns.matrix.shape
    batch, channels, signals, _ = start.residual.shape
    # A larger Φ is read once for all of a few signals. Many are taken in runs, which repay reading
    # it again, so that their correlations never leave the cache.
    has_runs = channels == 1 and batch * signals >= _FEWEST_RUNS * _SIGNALS_IN_A_RUN
    by_blas = problems == 1 and m * n > _ENTRIES_IN_A_CORES_CACHE and not has_runs
    correlations = start.correlations(backend, columns) if by_blas else None
    fields, found = stepwise_task(np, columns, start, rules, correlations)
    work = batch * fields["start_count"] * fields["width"] * n * (channels * signals + 8)
    threads = threads_for(backend, batch, work)
    if batch > 1 and problems == channels == 1:
        in_a_run = max(min(_SIGNALS_IN_A_RUN // signals, batch // (8 * threads)), 1)
        fields["run"] = in_a_run
        fields["batch"] = math.ceil(batch / in_a_run)
    run(backend, "stepwise", _host_dtype(backend, columns.blocks.dtype), fields, threads, pulse)
    return _for_backend(backend, found)


def _forward_selection(
    definition: Callable[..., Any],
    backend: Backend,
    columns: Any,
    start: Any,
    rules: Any,
    pulse: Callable[[], None],
) -> Any:
    return _stepwise(definition, backend, columns, start, forward_only(rules), pulse)


def _row_chances(
    definition: Callable[..., Any],
    backend: Backend,
    columns: Any,
    correlations: Array,
    groups: Array,
    model: Any,
    shared: Any,
    pulse: Callable[[], None],
) -> Any:
    if shared.size > LARGEST_GROUP:
        return definition(backend, columns, correlations, groups, model, shared, pulse)
    batch, channels, signals, n = correlations.shape
    dtype = _host_dtype(backend, correlations.dtype)
    chances = np.empty((batch, n // shared.size), np.finfo(dtype).dtype)
    fields = {
        "batch": batch,
        **columns._asdict(),
        "own": columns.matrix.shape[0] > 1,
        "channels": channels,
        "signals": signals,
        "m": columns.matrix.shape[2],
        "n": n,
        "width": groups.shape[1],
        "correlations": correlations,
        "groups": groups,
        "models": model._asdict(),
        **shared._asdict(),
        "chances": chances,
    }
    work = batch * groups.shape[1] * n * (channels * signals + 8)
    run(backend, "row_chances", dtype, fields, threads_for(backend, batch, work), pulse)
    return backend.asarray(chances)


def _least_squares(
    definition: Callable[..., Any], backend: Backend, unit: Any, y: Array, groups: Array, terms: Any
) -> Any:
    batch, channels, signals, m = y.shape
    count = groups.shape[1] * terms.size
    if count > _LARGEST_FIT or signals * m > _MOST_ENTRIES_IN_A_FIT or terms.size > LARGEST_GROUP:
        return definition(backend, unit, y, groups, terms)
    table, is_own = unit.column_table(groups, terms.size)
    dtype = _host_dtype(backend, y.dtype)
    fields, found = least_squares_task(np, dtype, table, is_own, y, groups, terms)
    work = batch * channels * (m + 32) * count * (count + 4 * signals)
    run(backend, "least_squares", dtype, fields, threads_for(backend, batch, work))
    found = _for_backend(backend, found)
    return found[:-1], found[-1]


def _restore_rows(
    definition: Callable[..., Any],
    backend: Backend,
    groups: Array,
    answer: Array,
    column_scale: Array,
    y_scale: Array,
    dtype: Any,
) -> Any:
    batch, width = groups.shape
    if width > _LARGEST_FIT:  # its sort takes W² steps
        return definition(backend, groups, answer, column_scale, y_scale, dtype)
    dtype = _host_dtype(backend, dtype)
    fields, found = restore_rows_task(np, dtype, groups, answer, column_scale, y_scale)
    work = 16 * fields["values"].size
    run(backend, "restore_rows", dtype, fields, threads_for(backend, batch, work))
    return _for_backend(backend, found)


def _soft_projection(
    definition: Callable[..., Any], backend: Backend, v: Array, now: Any, model: Any
) -> Any:
    dtype = _host_dtype(backend, v.dtype)
    fields, following = soft_projection_task(np, dtype, v, now, model)
    threads = threads_for(backend, v.shape[0], 16 * math.prod(v.shape))
    run(backend, "soft_projection", dtype, fields, threads)
    return type(now)(*_for_backend(backend, following))


def _is_definite(definition: Callable[..., Any], backend: Backend, matrices: Array) -> bool:
    try:
        np.linalg.cholesky(backend.to_host(matrices))
    except np.linalg.LinAlgError:
        return False
    return True


def _shared_cores(definition: Callable[..., Any], backend: Backend) -> Reservation:
    return Reservation(backend)


def _product(definition: Callable[..., Any], backend: Backend, rows: Array, matrix: Array) -> Array:
    count, m = rows.shape
    n = matrix.shape[1]
    if count in _THIN_ROWS and m * n > _THIN_PRODUCT_ENTRIES and rows.dtype == matrix.dtype:
        host = backend.to_host(matrix)
        needs_no_large_copy = host.flags.c_contiguous or m * n <= _ENTRIES_IN_A_CORES_CACHE
        if host.dtype.kind == "f" and needs_no_large_copy:
            return _thin_product(backend, rows, host)
    is_worth_sharing = count > _BAND and count * m * n >= _SHARED_PRODUCT
    if not is_worth_sharing or reserved_threads.get() < 2 or rows.dtype != matrix.dtype:
        return definition(backend, rows, matrix)
    return _band_product(backend, backend.to_host(rows), matrix)


def _column_gram(definition: Callable[..., Any], backend: Backend, matrices: Array) -> Array:
    if matrices.shape[:2] != (1, 1):
        return definition(backend, matrices)
    m, n = matrices.shape[2:]
    bands = math.ceil(n / _BAND)
    gram = np.empty((1, 1, n, n), _host_dtype(backend, matrices.dtype))
    fields = {"batch": bands, "matrix": matrices, "gram": gram, "m": m, "n": n, "band": _BAND}
    run(backend, "column_gram", gram.dtype, fields, threads_for(backend, bands, m * n * n // 8))
    return backend.asarray(gram)


def _unit_columns(
    definition: Callable[..., Any], backend: Backend, matrices: Array, scale: Array
) -> Array:
    if matrices.shape[:2] != (1, 1) or not backend.to_host(matrices).flags.c_contiguous:
        return definition(backend, matrices, scale)
    m, n = matrices.shape[2:]
    bands = math.ceil(n / _BAND)
    columns = np.empty((1, 1, n, m), _host_dtype(backend, matrices.dtype))
    fields = {
        "batch": bands,
        "matrix": matrices,
        "scale": scale,
        "columns": columns,
        "m": m,
        "n": n,
        "band": _BAND,
    }
    run(backend, "unit_columns", columns.dtype, fields, threads_for(backend, bands, 8 * m * n))
    return backend.asarray(columns)


def _band_product(backend: Backend, rows: NDArray[Any], matrix: Array) -> Array:
    count, m = rows.shape
    n = matrix.shape[1]
    bands = math.ceil(count / _BAND)
    is_transposed = not rows.flags.c_contiguous
    out = np.empty((count, n), rows.dtype)
    fields = {
        "batch": bands,
        "rows": rows.T if is_transposed else rows,
        "matrix": matrix,
        "out": out,
        "count": count,
        "m": m,
        "n": n,
        "band": _BAND,
        "is_transposed": is_transposed,
    }
    threads = threads_for(backend, bands, count * m * n // 8)
    run(backend, "band_product", out.dtype, fields, threads)
    return backend.asarray(out)


def _thin_product(backend: Backend, rows: Array, matrix: NDArray[Any]) -> Array:
    count, m = rows.shape
    n = matrix.shape[1]
    threads = threads_for(backend, n // 64, count * m * n // 4)
    strip = min(_STRIP_BYTES // matrix.itemsize, math.ceil(n / (16 * threads)) * 16)
    out = np.empty((count, n), matrix.dtype)
    fields = {
        "batch": math.ceil(n / strip),
        "rows": rows,
        "matrix": matrix,
        "out": out,
        "count": count,
        "m": m,
        "n": n,
        "strip": strip,
    }
    run(backend, "thin_product", out.dtype, fields, threads)
    return backend.asarray(out)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "stepwise": _stepwise,
    "forward_selection": _forward_selection,
    "row_chances": _row_chances,
    "least_squares": _least_squares,
    "restore_rows": _restore_rows,
    "active_set": active_set,
    "trial_fits": trial_fits,
    "soft_projection": _soft_projection,
    "is_definite": _is_definite,
    "shared_cores": _shared_cores,
    "product": _product,
    **_compiled_admm.OPERATIONS,
    "unit_columns": _unit_columns,
    "column_gram": _column_gram,
}
