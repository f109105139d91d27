"""The fields of the tasks that the CPU and CuPy share. Their structs are in `native/`.

Each function allocates the task's outputs with `xp`, which is NumPy or CuPy, and `dtype` is the
task's Scalar. It returns the fields, and the outputs as the operation's definition gives them.
"""

from typing import Any

import numpy as np

from mmv_gpu.backend import Array

from ._fields import Values

LARGEST_GROUP = 8
"""As kLargestGroup in native/explained_energy.h."""


def columns_fields(columns: Any, signals: int, capacity: int, nonnegative: bool) -> Values:
    """Those of a Columns, for a tableau of `capacity` slots."""
    problems, channels, m, n = columns.matrix.shape
    return {
        "matrix": columns.matrix,
        "gram": columns.gram,
        "blocks": columns.blocks,
        "own": problems > 1,
        "channels": channels,
        "m": m,
        "n": n,
        "size": columns.blocks.shape[-1],
        "signals": signals,
        "capacity": capacity,
        "nonnegative": bool(nonnegative),
        "least_pivot": float(columns.least_pivot),
        "least_distance": float(columns.least_distance),
    }


def forward_only(rules: Any) -> Any:
    """The rules by which a stepwise task is forward selection alone."""
    lookahead = rules.lookahead if rules.prices is not None else 0 * rules.lookahead
    return rules._replace(rounds=0, lookahead=lookahead)


def stepwise_task(
    xp: Any, columns: Any, start: Any, rules: Any, correlations: Array | None
) -> tuple[Values, tuple[Array, ...]]:
    """Without the residual's `correlations` the task finds them itself."""
    batch, _, signals, _ = start.residual.shape
    _, starts, start_width = start.groups.shape
    # On a few entries, `argmax` is several times quicker than `max`.
    width = int(rules.max_count[rules.max_count.argmax()]) or 1
    lookahead = int(rules.lookahead.flat[rules.lookahead.argmax()])
    all_groups = columns.blocks.shape[2]
    # A swap holds one slot more for a moment.
    capacity = min(max(width, start_width) + lookahead, all_groups) + 1
    entries = width + 1 if rules.path else starts
    groups = xp.empty((batch, entries, width), np.int64)
    counts = xp.empty((batch, entries), np.int64)
    misfit, gain = xp.empty((2, batch, entries))
    if rules.path:  # which leaves the counts that it does not reach as they are
        groups.fill(-1)
        counts.fill(0)
        misfit.fill(np.inf)
        gain.fill(0)
    fields = {
        "batch": batch,
        "problems": batch,
        "run": 1,
        "columns": columns_fields(columns, signals, capacity, rules.nonnegative),
        "residual": start.residual,
        "correlations": correlations,
        "coefficients": start.coefficients,
        "start_misfit": start.misfit,
        "starts": start.groups,
        "lookahead": rules.lookahead,
        "max_count": rules.max_count,
        "kind": rules.kind,
        "noise": rules.noise,
        "ridge": start.ridge,
        "prices": rules.prices,
        "start_count": starts,
        "start_width": start_width,
        "price_width": 0 if rules.prices is None else rules.prices.shape[1],
        "fixed": rules.fixed,
        "rounds": rules.rounds,
        "swaps": rules.swaps,
        "path": bool(rules.path),
        "target_misfit": float(rules.target_misfit),
        "resolution": float(rules.resolution),
        "least_gain": float(rules.least_gain),
        "clear_gap": float(rules.clear_gap),
        "groups": groups,
        "count": counts,
        "misfit": misfit,
        "gain": gain,
        "entries": entries,
        "width": width,
    }
    return fields, (groups, counts, misfit, gain)


def soft_projection_task(
    xp: Any, dtype: Any, v: Array, now: Any, model: Any
) -> tuple[Values, tuple[Array, ...]]:
    batch, channels, signals, n = v.shape
    real = np.finfo(dtype).dtype
    following = {
        "anchor": xp.empty(v.shape, dtype),
        "anchor_error": xp.empty((batch, channels, signals, 1), real),
        "slab": xp.empty((batch, channels, signals, 1), real),
        "rate": xp.empty((batch, 1), real),
        "odds": xp.empty((batch, n // model.group_size), real),
        "error": xp.empty(batch, real),
        "progress": xp.empty(batch, real),
    }
    fields = {
        "batch": batch,
        "v": v,
        "now": {
            "anchor": now.anchor,
            "anchor_error": now.anchor_error,
            "slab": now.slab,
            "rate": now.rate,
            "error": now.error,
            "progress": now.progress,
        },
        "next": following,
        "signals": channels * signals,
        "n": n,
        "size": model.group_size,
        "nonnegative": bool(model.nonnegative),
        "learns_rate": bool(model.learns_rate),
        "measured_share": float(model.measured_share),
        "damping": float(model.damping),
    }
    return fields, type(now)(**following)


def least_squares_task(
    xp: Any, dtype: Any, table: Array, is_own: bool, y: Array, groups: Array, terms: Any
) -> tuple[Values, tuple[Array, ...]]:
    """The outputs are the fields of a `Fit`, and then the inverse blocks.

    The `table` holds Φ's columns as rows; if it `is_own`, only those in each problem's slots.
    """
    batch, channels, signals, m = y.shape
    width = groups.shape[1]
    size = terms.size
    kept = xp.empty((batch, width), np.int64)
    counts = xp.empty(batch, np.int64)
    answer = xp.empty((batch, channels, signals, width * size), dtype)
    residual = xp.empty(y.shape, dtype)
    blocks = xp.empty((batch, channels, width, size, size), dtype)
    losses = xp.empty((batch, width))
    misfit, weakest, total, spread = xp.empty((4, batch))
    fields = {
        "batch": batch,
        "columns": table,
        "own": is_own,
        "table_rows": table.shape[2],
        "y": y,
        "chosen": groups,
        "ridge": terms.ridge,
        "ridge_step": 0 if terms.ridge is None or terms.ridge.ndim == 1 else terms.ridge.shape[1],
        "outside": terms.outside,
        "channels": channels,
        "signals": signals,
        "m": m,
        "width": width,
        "size": size,
        "fixed": terms.fixed,
        "measures_spread": bool(terms.measures_spread),
        "least_pivot": float(terms.least_pivot),
        "groups": kept,
        "count": counts,
        "coefficients": answer,
        "residual": residual,
        "inverse_blocks": blocks,
        "losses": losses,
        "misfit": misfit,
        "weakest": weakest,
        "total": total,
        "spread": spread,
    }
    return fields, (kept, answer, residual, losses, counts, misfit, weakest, total, spread, blocks)


def restore_rows_task(
    xp: Any, dtype: Any, groups: Array, answer: Array, column_scale: Array, y_scale: Array
) -> tuple[Values, tuple[Array, ...]]:
    batch, channels, signals, count = answer.shape
    width = groups.shape[1]
    rows = xp.empty((batch, count), np.int64)
    values = xp.empty((batch, count, channels * signals), dtype)
    fields = {
        "batch": batch,
        "groups": groups,
        "coefficients": answer,
        "column_scale": column_scale,
        "y_scale": y_scale,
        "channels": channels,
        "signals": signals,
        "n": column_scale.shape[-1],
        "width": width,
        "size": count // width,
        "rows": rows,
        "values": values,
    }
    return fields, (rows, values)
