"""The non-negative fits in compiled code. `_compiled.py` lists them among the operations."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mmv_gpu.backend import Array, Backend

from ._fields import Values
from ._native import run, threads_for

_SIGNALS_IN_A_BLOCK = 128
"""Threads share out one problem's signals in such blocks."""


def _systems(system: Any, shape: tuple[int, ...]) -> tuple[Values, int]:
    """The fields of a Systems for (B, C, J, R) fits, and the number of their blocks."""
    batch, channels, signals, rows = shape
    fields = {
        "gram": system.gram,
        "weights": system.weights,
        "totals": system.totals,
        "channels": channels,
        "signals": signals,
        "block": _SIGNALS_IN_A_BLOCK,
        "rows": rows,
        "most_steps": system.most_steps,
        "rounding": float(system.rounding),
    }
    return fields, batch * channels * math.ceil(signals / _SIGNALS_IN_A_BLOCK)


def active_set(
    definition: Callable[..., Any],
    backend: Backend,
    system: Any,
    start: Array | None,
    descent: Array,
    slack: Array,
    most_free: int,
) -> Array:
    answer = np.empty(descent.shape, backend.to_host(slack).dtype)
    systems, blocks = _systems(system, answer.shape)
    fields = {
        "batch": blocks,
        "systems": systems,
        "start": start,
        "descent": descent,
        "slack": slack,
        "most_free": most_free,
        "answer": answer,
    }
    threads = threads_for(backend, blocks, answer.size * (most_free + 128))
    run(backend, "active_set", answer.dtype, fields, threads)
    return backend.asarray(answer)


def trial_fits(
    definition: Callable[..., Any],
    backend: Backend,
    system: Any,
    optimum: Any,
    is_allowed: Array,
    candidates: Any,
) -> tuple[Array, Array | None]:
    batch, trials, rows = is_allowed.shape
    dtype = backend.to_host(optimum.slack).dtype
    systems, blocks = _systems(system, optimum.x.shape)
    n = 0 if candidates is None else candidates.products.shape[-1]
    falls = np.empty((batch, blocks // batch, trials), dtype)
    gains = np.empty((*falls.shape, n), dtype)
    names = ("correlations", "products", "lengths", "weights")
    fields = {
        "batch": blocks,
        "systems": systems,
        "start": optimum.x,
        "descent": optimum.descent,
        "slack": optimum.slack,
        "is_allowed": is_allowed,
        "trials": trials,
        "candidates": n,
        **(dict.fromkeys(names) if candidates is None else candidates._asdict()),
        "falls": falls,
        "gains": gains,
    }
    work = math.prod(optimum.x.shape) * trials * (rows + n + 32)
    run(backend, "trial_fits", dtype, fields, threads_for(backend, blocks, work))

    def over_blocks(array: Array) -> Array:
        return backend.asarray(array[:, 0] if blocks == batch else array.sum(axis=1))

    return over_blocks(falls), None if candidates is None else over_blocks(gains)
