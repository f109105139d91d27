"""How near an ADMM iteration on NumPy comes to what this machine can do."""

from collections.abc import Callable

import numpy as np

from benchmarks.problems import Case
from benchmarks.records import Row
from benchmarks.speed.timing import timings
from mmv_gpu._call.pieces import plan_pieces, run_pieces
from mmv_gpu._core.kernel import admm_step
from mmv_gpu._core.projection import RowProjection
from mmv_gpu._devices import load_adapter
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu.backend import Backend

_CPU = load_adapter("numpy").on("cpu")
_ROUND = 4


def measure(quick: bool, seed: int) -> list[Row]:
    n, turns = (20_000, 1) if quick else (100_000, 4)
    batches = [Case(500, 150, 50, 10, 256), Case(2000, 600, 200, 10, 64)]
    singles = [Case(n, 1000, 100, j) for j in (1, 10)]
    return [
        *(_of_product_rate(case, dtype, turns, seed) for case in batches for dtype in "df"),
        *(_of_bandwidth(case, turns, seed) for case in singles),
    ]


def stepper(case: Case, dtype: str, seed: int = 0, backend: Backend = _CPU) -> Callable[[], object]:
    """One kernel iteration from the minimum-norm start, with its factor made beforehand."""
    phi, y, _ = case.draw(seed)
    sensing = DenseSensing(backend, backend.asarray(phi.astype(dtype, copy=False)[None, None]))
    signals = backend.asarray(np.ascontiguousarray(y.mT[:, None], dtype))
    u = -sensing.factor(0.5)(signals)
    v = sensing.adjoint(-2 * u)
    project = RowProjection(backend, np.full(case.batch, case.k))
    return lambda: admm_step(sensing, signals, u, project(v), 0.5)


def _in_pieces(case: Case, dtype: str, seed: int) -> Callable[[], object]:
    """`_ROUND` iterations, on a batch that is shared among threads as `solve` would share it."""
    each = 2**20  # enough to be worth a thread
    plan = plan_pieces(_CPU, case.batch, each, 2**40, case.m * case.n, 2**30, threadsafe=True)
    step = stepper(case._replace(batch=plan.size), dtype, seed)

    def iterate(*_: object) -> None:
        for _round in range(_ROUND):
            step()

    return lambda: run_pieces(_CPU, case.batch, plan, iterate, lambda: None)


def _of_product_rate(case: Case, dtype: str, turns: int, seed: int) -> Row:
    """The limit is the rate of a product of two square matrices. ΦB takes s columns only."""
    square = np.ones((2, 1500, 1500), dtype)
    flops = 2 * _ROUND * case.batch * case.j * case.m * (case.n + case.k + case.m)
    step, limit = _side_by_side(_in_pieces(case, dtype, seed), lambda: square[0] @ square[1], turns)
    return _row(case, dtype, "GFLOP/s", flops / step, 2 * 1500**3 / limit)


def _of_bandwidth(case: Case, turns: int, seed: int) -> Row:
    """The limit is a matrix-vector product. An iteration reads Φ once: ΦB takes s columns only."""
    matrix = np.ones((case.m, case.n))
    step, limit = _side_by_side(stepper(case, "d", seed), lambda: matrix @ matrix[0], turns)
    return _row(case, "d", "GB/s", matrix.nbytes / step, matrix.nbytes / limit)


def _side_by_side(
    first: Callable[[], object], second: Callable[[], object], turns: int
) -> tuple[float, float]:
    """The best time of each. A limit's median would hold the delays of other programs."""
    pairs = [[min(timings(one, 0.3)) for one in (first, second)] for _ in range(turns)]
    return min(pair[0] for pair in pairs), min(pair[1] for pair in pairs)


def _row(case: Case, dtype: str, unit: str, reached: float, limit: float) -> Row:
    return {
        "N, M, K, J × batch": str(case),
        "dtype": np.dtype(dtype).name,
        "unit": unit,
        "iteration": reached / 1e9,
        "limit": limit / 1e9,
        "share, %": round(100 * reached / limit),
    }
