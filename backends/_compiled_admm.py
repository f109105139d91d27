"""The steps of the ADMM kernel in compiled code. Each passes through the iterates once."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mmv_gpu.backend import Array, Backend

from ._native import run, threads_for

_BAND = 192
"""Measurements. The chosen columns are gathered so many entries at a time, to stay in the cache."""
_WORK_FOR_AN_ENTRY = 8
"""Moving an entry through memory takes as long as so many multiplications."""


def _strongest_rows(
    definition: Callable[..., Any], backend: Backend, signals: Array, count: int, size: int
) -> tuple[Array, Array]:
    signals = backend.to_host(signals)
    batch, channels, columns, n = signals.shape
    kept = np.empty(signals.shape, signals.dtype)
    mask = np.empty((batch, n), bool)
    fields = {
        "batch": batch,
        "signals": signals,
        "kept": kept,
        "mask": mask,
        "columns": channels * columns,
        "n": n,
        "size": size,
        "count": count,
    }
    threads = threads_for(backend, batch, _WORK_FOR_AN_ENTRY * kept.size)
    run(backend, "strongest_rows", kept.dtype, fields, threads)
    return backend.asarray(kept), backend.asarray(mask)


def _sparse_product(
    definition: Callable[..., Any],
    backend: Backend,
    phi: Any,
    signals: Array,
    mask: Array,
    width: int,
) -> Array:
    m, n = phi.shape
    if phi.matrix.shape[:2] != (1, 1) or signals.dtype != phi.dtype or 2 * width > n:
        return definition(backend, phi, signals, mask, width)
    columns = backend.to_host(phi.transpose)[0, 0]
    is_transposed = columns.flags.c_contiguous
    matrix = columns if is_transposed else columns.T
    batch, _, count, _ = signals.shape
    # A large Φ is not copied, and picking from its rows for many problems would read it too often.
    if not is_transposed and (batch * width > n // 4 or not matrix.flags.c_contiguous):
        return definition(backend, phi, signals, mask, width)
    out = np.empty((batch, 1, count, m), matrix.dtype)
    items = batch * math.ceil(m / _BAND)
    fields = {
        "batch": items,
        "signals": signals,
        "mask": mask,
        "matrix": matrix,
        "out": out,
        "count": count,
        "m": m,
        "n": n,
        "band": min(_BAND, m),
        "is_transposed": is_transposed,
    }
    threads = threads_for(backend, items, batch * m * width * (count + _WORK_FOR_AN_ENTRY) // 4)
    run(backend, "sparse_product", out.dtype, fields, threads)
    return backend.asarray(out)


def _admm_split(
    definition: Callable[..., Any],
    backend: Backend,
    b: Array,
    v: Array,
    correction: Array,
    multiplier: Array,
) -> tuple[Array, Array, Array]:
    next_v = np.ascontiguousarray(backend.to_host(correction))
    next_multiplier = np.ascontiguousarray(backend.to_host(multiplier))
    batch = len(next_v)
    squares = np.empty((batch, 3), next_v.real.dtype)
    fields = {
        "batch": batch,
        "b": b,
        "v": v,
        "correction": next_v,
        "multiplier": next_multiplier,
        "squares": squares,
        "length": next_v.size // batch,
    }
    threads = threads_for(backend, batch, _WORK_FOR_AN_ENTRY * next_v.size)
    run(backend, "admm_split", next_v.dtype, fields, threads)
    return backend.asarray(next_v), backend.asarray(next_multiplier), backend.asarray(squares)


def _latch(
    definition: Callable[..., Any],
    backend: Backend,
    latched: Array | None,
    counts: Array,
    running: Array,
    *others: Array,
) -> Any:
    """The host sees at no cost that no problem has stopped, and that there is nothing to keep."""
    if backend.to_host(running).all():
        latched = None
    return definition(backend, latched, counts, running, *others)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "strongest_rows": _strongest_rows,
    "sparse_product": _sparse_product,
    "admm_split": _admm_split,
    "latch": _latch,
}
