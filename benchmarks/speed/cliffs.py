"""Single problems on which a search can win nothing, each beside a like call that ends early."""

import warnings
from functools import partial
from typing import Any

import mmv_gpu as mmv
from benchmarks.problems import Case
from benchmarks.records import Row
from benchmarks.speed.timing import side_by_side

_NOISY_SIGNAL = Case(1500, 450, 150, 1, 1, 20)
_EXACT = Case(2000, 600, 200, 10)
_CLIFFS: list[tuple[str, Case, dict[str, Any], dict[str, Any]]] = [
    ('one noisy signal, against `effort="fast"`', _NOISY_SIGNAL, {}, {"effort": "fast"}),
    ("K=500, against the true K", _EXACT, {"sparsity": 500}, {}),
    ("K=500, against the true K", _EXACT._replace(snr_db=20), {"sparsity": 500}, {}),
]
"""The options of the call, and of the one beside it. Both are otherwise told the true count."""


def measure(quick: bool, seed: int) -> list[Row]:
    rows = []
    for name, case, *options in _CLIFFS:
        phi, (y,), _ = case.draw(seed)
        calls = [partial(mmv.solve, phi, y, **{"sparsity": case.k, **one}) for one in options]
        with warnings.catch_warnings(action="ignore"):
            residuals = [call().residual for call in calls]
            seconds, other_seconds = side_by_side(calls, 1 if quick else 3)
        rows.append({
            "call": name,
            "N, M, K, J × batch": str(case),
            "ms": 1e3 * seconds,
            "the other's ms": 1e3 * other_seconds,
            "ratio": seconds / other_seconds,
            "residual": residuals[0],
            "the other's residual": residuals[1],
        })  # fmt: skip
    return rows
