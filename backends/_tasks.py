"""The arguments of the compiled operations, in the order of the structs in `native/`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mmv_gpu.backend import Array

LARGEST_GROUP = 8
"""As kLargestGroup in native/tableau.h."""


def stepwise_task(
    columns: Any,
    start: Any,
    rules: Any,
    place: Callable[[Array], Array],
    correlations: Array | None = None,
) -> tuple[list[Any], tuple[Array, Array, Array], int]:
    """The fields of a StepwiseTask, those that receive the groups, misfit and gain, and its slots.

    `place` gives any array as a contiguous one in the memory where the work is done. The
    residual must be in double precision; without its `correlations`, the task finds them itself.
    """
    batch, channels, signals, _ = start.residual.shape
    problems, _, m, n = columns.matrix.shape
    size, width = columns.blocks.shape[-1], max(int(rules.most.max()), 1)
    # A swap holds one slot more for a moment.
    capacity = max(int(rules.most.max()), start.groups.shape[1]) + int(rules.lookahead.max()) + 1
    capacity = min(capacity, n // size + 1)
    entries = (batch, width + 1) if rules.path else (batch,)
    found = np.full((*entries, width), -1, np.int64), np.full(entries, np.inf), np.zeros(batch)
    groups, misfit, gain = map(place, found)
    arrays = (*columns[:3], start.coefficients, start.residual, correlations)
    given = [None if one is None else place(one) for one in arrays]
    whole = (start.groups, rules.most, rules.kind, rules.lookahead)
    real = (start.factor, start.misfit, rules.prices, rules.noise, rules.enough)
    fields = [
        batch,
        *given[:3], problems > 1, channels, m, n, size, signals, capacity,
        rules.nonnegative, float(columns.ridge), float(columns.least_distance),
        *given[3:],
        *(place(np.asarray(one, np.int64)) for one in whole),
        *(place(np.asarray(one, np.float64)) for one in real),
        groups, misfit, gain,
        start.groups.shape[1], rules.prices.shape[1], width, width + 1,
        rules.fixed, rules.rounds, rules.swaps, rules.path,
        float(rules.least_gain), float(start.penalty),
    ]  # fmt: skip
    return fields, (groups, misfit, gain), capacity


def soft_projection_task(
    v: Array, now: Any, model: Any, place: Callable[[Array], Array], empty: Callable[..., Array]
) -> tuple[list[Any], list[Array]]:
    """The fields of a SoftProjectionTask, and the next belief's arrays, made by `empty`."""
    v, now = place(v), [place(array) for array in now]
    (batch, channels, signals, n), size = v.shape, model.group_size
    shapes = [array.shape for array in now]
    shapes[4] = (batch, n // size)  # a first belief has no odds yet
    following = [empty(shape, array.dtype) for shape, array in zip(shapes, now, strict=True)]
    fields = [batch, v, *now, *following, channels * signals, n, size]
    fields += [model.nonnegative, model.learns_rate, model.measured_share, model.damping]
    return fields, following


def least_squares_task(
    table: Array,
    places: Array | None,
    y: Array,
    used: Array,
    size: int,
    ridge: float,
    rounding: float,
    empty: Callable[..., Array],
) -> tuple[list[Any], tuple[Array, ...]]:
    """The fields of a LeastSquaresTask on contiguous arrays, and those that receive its answer.

    `used` is one of them, and is overwritten.
    """
    (batch, channels, signals, m), width = y.shape, used.shape[1]
    coefficients = empty((batch, channels, signals, width * size), y.dtype)
    residual, blocks = empty(y.shape, y.dtype), empty((batch, channels, width, size, size), y.dtype)
    fields = [batch, table, y, places, used, coefficients, residual, blocks, table.shape[2]]
    fields += [channels, signals, m, width, size, float(ridge), float(rounding)]
    return fields, (coefficients, residual, blocks, used)
