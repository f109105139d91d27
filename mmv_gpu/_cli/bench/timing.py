"""Timing one workload on each device, and comparing the answers."""

import time
from statistics import median
from typing import NamedTuple

import numpy as np

from mmv_gpu import Result, solve
from mmv_gpu._cli.bench.fourier import PartialFourier
from mmv_gpu._cli.bench.workloads import Workload
from mmv_gpu._devices import to_numpy
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu.backend import Backend

_VALUE_TOLERANCE = 1e-6
# A GPU rounds differently, so where noise makes two choices of rows nearly tie, it may take the
# other one. At most this share of a batch may.
_SHARE_WITH_OTHER_ROWS = 0.01
# Signals that are not sparse have many choices of rows that fit about as well.
_RESIDUAL_TOLERANCE = 0.01


class Column(NamedTuple):
    """A way to run the workloads: where the work is done, and where the data is."""

    name: str
    worker: Backend
    home: Backend


class Timing(NamedTuple):
    seconds: float
    speed_up: float
    difference: str | None
    """How the answers differ from the CPU's, if they do."""


def measure(workload: Workload, columns: list[Column], seconds: float) -> dict[str, Timing]:
    """By each column's name. The first is the CPU's. Each repeats its solve for `seconds`."""
    phi, y = workload.draw()
    runs = {column.name: _run(workload, column, phi, y, seconds) for column in columns}
    cpu_time, cpu_result = runs[columns[0].name]
    return {
        name: Timing(taken, cpu_time / taken, difference(result, cpu_result, workload.is_sparse))
        for name, (taken, result) in runs.items()
    }


def _run(
    workload: Workload,
    column: Column,
    phi: HostArray | PartialFourier,
    y: HostArray,
    seconds: float,
) -> tuple[float, Result]:
    """The median time, after a first solve that loads libraries and compiles kernels."""
    # An operator cannot be moved by the solve, so it is always made where the work is done.
    phi = phi.on(column.worker) if isinstance(phi, PartialFourier) else column.home.asarray(phi)
    y = column.home.asarray(y)
    times: list[float] = []
    while len(times) < 2 or sum(times[1:]) < seconds:
        column.worker.synchronize()
        start = time.perf_counter()
        result = solve(phi, y, device=column.worker.label, **workload.options)
        column.worker.synchronize()
        times.append(time.perf_counter() - start)
    return median(times[1:]), result


def difference(found: Result, expected: Result, is_sparse: bool = True) -> str | None:
    """What tells two answers to a batch apart, if anything does."""
    width = max(found.rows.shape[1], expected.rows.shape[1])
    rows, values = _padded(found, width)
    expected_rows, expected_values = _padded(expected, width)
    same_rows = (rows == expected_rows).all(axis=1)
    others = np.count_nonzero(~same_rows)
    if is_sparse and others > _SHARE_WITH_OTHER_ROWS * len(rows):
        return f"{others} of {len(rows)} problems have other rows"
    if not is_sparse:
        ratio = to_numpy(found.residual).mean() / to_numpy(expected.residual).mean()
        if not abs(ratio - 1) <= _RESIDUAL_TOLERANCE:
            return f"the mean residual is {ratio:.3g} times the CPU's"
    errors = np.linalg.matrix_norm(values - expected_values)
    close = errors <= _VALUE_TOLERANCE * np.linalg.matrix_norm(expected_values)
    if wrong := np.count_nonzero((same_rows & ~close) | ~np.isfinite(errors)):
        return f"{wrong} of {len(rows)} problems have other values"
    return None


def _padded(result: Result, width: int) -> tuple[HostArray, HostArray]:
    """The rows (B, `width`) and values (B, `width`, J), on the host."""
    padding = [(0, 0), (0, width - result.rows.shape[1])]
    rows = np.pad(to_numpy(result.rows), padding, constant_values=-1)
    return rows, np.pad(to_numpy(result.values), [*padding, (0, 0)])
