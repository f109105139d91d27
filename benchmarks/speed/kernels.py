"""What our CUDA kernels ask of a multiprocessor, counted without a GPU. No time is measured.

Barriers and bytes come from the stand-in for CUDA, and registers and spills from NVRTC's assembler.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import mmv_gpu as mmv
from benchmarks.problems import Case
from benchmarks.records import Row

_BATCH = 64
_EASY = Case(500, 150, 50, 10, _BATCH, snr_db=20)
_SOLVES: list[tuple[str, Case, dict[str, Any]]] = [
    ("K given", _EASY, {"sparsity": 50}),
    ("K unknown", _EASY, {}),
    ("complex", _EASY._replace(kind="complex"), {"sparsity": 50}),
    ("256, 64, 8, 4", Case(256, 64, 8, 4, _BATCH, snr_db=20), {"sparsity": 8}),
]
_KERNELS = ("forward_selection", "stepwise", "least_squares")


def measure(quick: bool, seed: int) -> list[Row]:
    # The stand-in must go under CuPy before that is imported, and stays there.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure_cupy, quick, seed).result()


def _measure_cupy(quick: bool, seed: int) -> list[Row]:
    from tests import cuda_stand_in

    try:
        cuda_stand_in.install()
    except cuda_stand_in.Unavailable as error:
        return [{"Batch": f"CuPy is not available: {error}"}]

    import cupy

    rows = []
    for name, case, options in _SOLVES[-1:] if quick else _SOLVES:
        phi, y, _ = case.draw(seed)
        solver = mmv.Solver(cupy.asarray(phi))
        solver.solve(y, **options)  # which also checks the kernels
        with cuda_stand_in.traced(), cuda_stand_in.count_activity() as activity:
            solver.solve(y, **options)
        for instance, block in activity.block_shapes.items():
            kernel = instance.partition("<")[0]
            if kernel not in _KERNELS:
                continue
            gpus = cuda_stand_in.MULTIPROCESSORS
            needs = [cuda_stand_in.resources(instance, gpu) for gpu in gpus]
            filled = min(cuda_stand_in.occupancy(instance, block, gpu) for gpu in gpus)
            rows.append({
                "Batch": name,
                "Kernel": f"`{kernel}`",
                "Barriers": round(activity.barriers[instance] / case.batch),
                "Global memory, kB": round(activity.global_bytes[instance] / case.batch / 1000),
                "Registers": max(one.registers for one in needs),
                "Spills, bytes": max(one.spilled_bytes for one in needs),
                "Warps filled, %": round(100 * filled),
            })  # fmt: skip
    return rows
