"""What a GPU would be asked to do, counted on PyTorch's CPU tensors. No time is measured."""

import warnings
from typing import Any

import mmv_gpu as mmv
from benchmarks.records import Row
from benchmarks.speed.cases import Case

_BASE = Case(500, 150, 50, 10)
_SOLVES: dict[str, tuple[Case, dict[str, Any]]] = {
    "auto": (_BASE, {"sparsity": 50}),
    "auto, batch of 64": (_BASE._replace(batch=64), {"sparsity": 50}),
    "auto, 20 dB": (_BASE._replace(snr_db=20), {"sparsity": 50}),
    "auto, K=120": (_BASE._replace(k=120), {"sparsity": 120}),
    "auto, sparsity unknown": (_BASE, {}),
    "admm, 100 iterations": (_BASE, {"sparsity": 50, "method": "admm", "max_iter": 100}),
}


def measure(quick: bool, seed: int) -> list[Row]:
    try:
        import torch
    except ImportError as error:
        return [{"not available": str(error)}]
    from benchmarks.counting import count_activity

    def count(case: Case, **options: Any) -> Row:
        phi, y, _ = map(torch.from_numpy, case.draw(seed))
        with warnings.catch_warnings(action="ignore"), count_activity() as activity:
            result = mmv.solve(phi, y, **options)
        return {
            "iterations": int(result.iterations.max()),
            "operations": activity.operations,
            "host waits": activity.waits,
            "uploads": activity.uploads,
        }

    rows = [{"solve": name, **count(case, **options)} for name, (case, options) in _SOLVES.items()]
    hard = _BASE._replace(k=140)
    for method in ("auto", "admm"):
        # Two budgets that end within one round of steps differ by one iteration alone.
        short, long = (count(hard, sparsity=140, method=method, max_iter=one) for one in (4, 5))
        difference = {key: long[key] - short[key] for key in short}
        rows.append({"solve": f"one more iteration of {method}", **difference})
    return rows
