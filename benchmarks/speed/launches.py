"""What a GPU would be asked to do, counted without one. No time is measured.

PyTorch is counted on its CPU tensors, and CuPy on the stand-in for CUDA that the tests use.
"""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import mmv_gpu as mmv
from benchmarks.problems import Case
from benchmarks.records import Row

_BASE = Case(500, 150, 50, 10)
_SOLVES: dict[str, tuple[Case, dict[str, Any]]] = {
    "auto": (_BASE, {"sparsity": 50}),
    "auto, 20 dB": (_BASE._replace(snr_db=20), {"sparsity": 50}),
    "auto, K=120": (_BASE._replace(k=120), {"sparsity": 120}),
    "auto, sparsity unknown": (_BASE, {}),
    "auto, 20 dB, sparsity unknown": (_BASE._replace(snr_db=20), {}),
    "auto, K=100, 10 dB": (_BASE._replace(k=100, snr_db=10), {"sparsity": 100}),
    "admm, 100 iterations": (_BASE, {"sparsity": 50, "method": "admm", "max_iter": 100}),
}
_BATCH = _BASE._replace(batch=256, snr_db=20)
_BATCHES: dict[str, tuple[Case, dict[str, Any]]] = {
    "auto, batch of 256, 20 dB": (_BATCH, {"sparsity": 50}),
    "auto, batch of 256, 20 dB, sparsity unknown": (_BATCH, {}),
    "greedy, batch of 256, 20 dB": (_BATCH, {"sparsity": 50, "effort": "greedy"}),
}
_DENSE = Case(256, 64, 256, 1)  # every row is nonzero
_DENSE_BATCHES = (250, 1000)
_LARGE = Case(100_000, 1000, 100, 10, snr_db=20)
_WARM_UP_BATCH = 64
# Half of a 24 GB card, which is what a solve would allow itself there.
_GPU_MEMORY_LIMIT = 12 * 2**30


def measure(quick: bool, seed: int) -> list[Row]:
    # The stand-in must go under CuPy before that is imported, and stays there.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        on_cupy = process.submit(_measure_cupy, quick, seed).result()
    on_torch = _measure_torch(seed)
    return [
        {"solve": name, **on_torch.get(name, {}), **on_cupy.get(name, {})}
        for name in on_torch | on_cupy
    ]


def _measure_torch(seed: int) -> dict[str, Row]:
    try:
        import torch
    except ImportError as error:
        return {f"PyTorch is not available: {error}": {}}
    from benchmarks.counting import count_activity

    def count(case: Case, options: dict[str, Any]) -> Row:
        phi, y, _ = map(torch.from_numpy, case.draw(seed))
        with warnings.catch_warnings(action="ignore"), count_activity() as activity:
            result = mmv.solve(phi, y, **options)
        return {
            "iterations": int(result.iterations.max()),
            "PyTorch operations": activity.operations,
            "PyTorch waits": activity.waits,
            "PyTorch uploads": activity.uploads,
        }

    rows = {name: count(*solve) for name, solve in (_SOLVES | _BATCHES).items()}
    return rows | _one_more_iteration(count)


def _measure_cupy(quick: bool, seed: int) -> dict[str, Row]:
    from tests import cuda_stand_in

    try:
        cuda_stand_in.install()
    except cuda_stand_in.Unavailable as error:
        return {f"CuPy is not available: {error}": {}}

    import cupy

    def count(case: Case, options: dict[str, Any], on_device: bool = True) -> Row:
        phi, y, _ = case.draw(seed)
        solver, y = mmv.Solver(cupy.asarray(phi)), cupy.asarray(y) if on_device else y
        options = options | {"memory_limit": _GPU_MEMORY_LIMIT}
        with warnings.catch_warnings(action="ignore", category=mmv.ConvergenceWarning):
            # A first solve checks our kernels and prepares Φ.
            solver.solve(y[:_WARM_UP_BATCH], **options)
            with cuda_stand_in.count_activity() as activity:
                result = solver.solve(y, **options)
        return {
            "iterations": int(result.iterations.max()),
            "CuPy launches": activity.launches,
            "CuPy waits": activity.waits,
            "bytes up, a problem": round(activity.bytes_moved["upload"] / case.batch),
            "bytes down, a problem": round(activity.bytes_moved["download"] / case.batch),
            "float64 share, %": 100 * activity.float64_share,
        }

    rows = {name: count(*solve) for name, solve in (_SOLVES | _BATCHES).items()}
    rows["auto, batch of 256, 20 dB, from the host"] = count(_BATCH, {"sparsity": 50}, False)
    for batch in _DENSE_BATCHES:
        rows[f"not sparse, batch of {batch}"] = count(_DENSE._replace(batch=batch), {"sparsity": 8})
    if not quick:
        rows[f"auto, {_LARGE}"] = count(_LARGE, {"sparsity": _LARGE.k})
    return rows | _one_more_iteration(count)


def _one_more_iteration(count: Callable[[Case, dict[str, Any]], Row]) -> dict[str, Row]:
    """Two budgets that end between two of `admm`'s checks differ by one iteration alone."""
    options = {"sparsity": 140, "method": "admm"}
    short, long = (count(_BASE._replace(k=140), options | {"max_iter": one}) for one in (4, 5))
    counts = [key for key, value in short.items() if isinstance(value, int)]
    return {"one more iteration of admm": {key: long[key] - short[key] for key in counts}}
