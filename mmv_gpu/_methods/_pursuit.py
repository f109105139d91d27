"""The loop of the greedy methods: add a row, and project its column out of everything."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.fit import rounding_ridge
from mmv_gpu._core.iterate import CHECK_EVERY
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import (
    HostArray,
    abs2,
    at_least,
    download,
    energy,
    hermitian,
    per_problem,
    upload,
)
from mmv_gpu._methods._noise import noise_misfits
from mmv_gpu.backend import Array, Backend


class Remainder(NamedTuple):
    """What is left outside the span of the chosen columns."""

    residual: Array  # R: (B, 1, J, M)
    correlations: Array  # ΦᴴR: (B, 1, J, N)
    lengths: Array  # the squared norm of what is left of each column: (B or 1, N)


class Path(NamedTuple):
    rows: Array  # (B, W), in the order chosen
    used: Array  # (B, W)
    iterations: HostArray  # (B,)
    stopped: HostArray  # (B,)


def pursue(
    unit: ScaledProblem,
    monitor: Monitor,
    merit: Callable[[Remainder], Array],
    max_iter: int | None,
    tol: float,
) -> Path:
    """Add the row of highest (B, N) `merit` until the sparsity, `tol` or the noise is reached.

    A step costs one product with Φ of a single vector, whatever J is.
    """
    assert unit.sparsity is not None
    backend = unit.backend
    xp = unit.backend.xp
    sensing = unit.sensing
    steps = max(int(unit.sparsity.max()), 1)
    steps = min(steps, max_iter or steps)
    targets = np.maximum(noise_misfits(unit, steps), max(tol, unit.precision) ** 2)
    targets[np.arange(steps + 1) >= unit.sparsity[:, None]] = np.inf
    good_enough = upload(backend, targets, unit.size)
    shortest = 64 * rounding_ridge(unit)  # below this, the final fit takes a column as dependent

    left = Remainder(unit.y, sensing.adjoint(unit.y), sensing.column_norms()[:, 0, 0, :] ** 2)
    basis = unit.y[:, :, :0, :]
    running = unit.size > good_enough[:, 0]
    rows = []
    used = []
    for step in range(1, steps + 1):
        monitor.pulse()
        scores = xp.where(left.lengths > shortest, merit(left), 0.0)
        row = xp.argmax(scores, axis=-1, keepdims=True)
        running = running & (backend.take_along(scores, row)[:, 0] > 0)
        rows.append(row)
        used.append(running)

        direction = _orthonormalised(backend, sensing.columns(row), basis, shortest)
        direction = xp.where(per_problem(running), direction, 0.0)
        basis = xp.concat([basis, direction], axis=2)
        left = _without(unit, left, direction)
        misfit = energy(backend, left.residual) + unit.outside
        running = running & (misfit > good_enough[:, step])
        if monitor.recording:
            monitor.record(unit.positions, residual=xp.sqrt(misfit))
        if step % CHECK_EVERY == 0:
            finished = int(np.count_nonzero(~backend.to_host(running)))
            monitor.report(finished, f"row {step}")
            if finished == unit.batch:
                break

    taken = xp.stack(used, axis=-1)
    counts, unfinished = download(backend, xp.sum(xp.astype(taken, xp.float32), axis=-1), running)
    return Path(xp.concat(rows, axis=-1), taken, counts.astype(int), unfinished == 0)


def _orthonormalised(backend: Backend, column: Array, basis: Array, shortest: float) -> Array:
    """The unit (B, 1, 1, M) direction that `column` adds to the orthonormal rows of `basis`."""
    for _ in range(2):  # once is not enough for a column close to the span
        column = column - hermitian(backend, basis @ hermitian(backend, column)) @ basis
    length = at_least(backend, energy(backend, column), shortest**2)
    return column / per_problem(backend.xp.sqrt(length))


def _without(unit: ScaledProblem, left: Remainder, direction: Array) -> Remainder:
    backend = unit.backend
    along = left.residual @ hermitian(backend, direction)
    overlaps = unit.sensing.adjoint(direction)
    return Remainder(
        left.residual - along * direction,
        left.correlations - along * overlaps,
        left.lengths - abs2(backend, overlaps)[:, 0, 0, :],
    )
