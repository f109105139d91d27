"""Ten kinds of problem against SPAMS, which is always told the sparsity."""

from statistics import geometric_mean

from benchmarks.problems import Case
from benchmarks.records import Row
from benchmarks.speed.contestants import OURS, UNTOLD
from benchmarks.speed.race import processes_for, race

CELLS = {
    "one": Case(500, 150, 50, 10),
    "batch": Case(500, 150, 50, 10, 256),
    "noisy": Case(500, 150, 50, 10, 256, 20),
    "very noisy": Case(500, 150, 50, 10, 64, 5),
    "coherent": Case(500, 150, 20, 10, 64, 20, "coherent"),
    "small": Case(128, 32, 8, 4, 2000),
    "small noisy": Case(128, 32, 8, 4, 2000, 20),
    "one signal": Case(256, 64, 8, 1, 2000, 20),
    "long signal": Case(2048, 512, 64, 1, 64, 30),
    "large": Case(5000, 1500, 500, 10, 1, 20),
}
HARDEST = {
    "tiny": Case(24, 78, 3, 2),
    "tall, one signal": Case(52, 267, 4, 1, 2000, 30),
    "many signals": Case(500, 150, 50, 10000, 1, 20),
    "one signal, coherent": Case(400, 100, 10, 1, 2000, 20, "coherent"),
    "one signal, 10 dB": Case(256, 64, 8, 1, 2000, 10),
    "one signal, 0 dB": Case(256, 64, 8, 1, 2000, 0),
    "near the edge, in noise": Case(1308, 238, 32, 1, 62, 10, "coherent"),
}
"""The slowest kinds of problem that are known."""


def measure(
    quick: bool, seed: int, given: str = OURS, unknown: str = UNTOLD, cells: dict[str, Case] = CELLS
) -> list[Row]:
    with processes_for([given, unknown, "SPAMS"]) as processes:
        rows = [
            {"cell": name, **against(race(processes, case, 1 if quick else 5, seed), case)}
            for name, case in cells.items()
            if not quick or case.n < 5000
        ]
    return [*rows, *summary(rows)]


def measure_uncompiled(quick: bool, seed: int) -> list[Row]:
    return measure(quick, seed, "uncompiled", "uncompiled, K unknown")


def measure_hardest(quick: bool, seed: int) -> list[Row]:
    return measure(quick, seed, cells=HARDEST)


def against(found: dict[str, Row], case: Case) -> Row:
    """Our speed with the sparsity given and unknown, over that of the third in the race."""
    (_, given), (_, unknown), (name, peer) = found.items()
    if "ms" not in peer:
        raise RuntimeError(f"{name} is not available: {peer['not available']}")
    return {
        "N, M, K, J × batch": str(case),
        "peer": name,
        "peer's ms": peer["ms"],
        "given": peer["ms"] / given["ms"],
        "unknown": peer["ms"] / unknown["ms"],
        "peer's error": peer["error"],
        "error given": given["error"],
        "error unknown": unknown["error"],
    }


def summary(rows: list[Row]) -> list[Row]:
    speeds = {key: [row[key] for row in rows] for key in ("given", "unknown")}
    return [
        {"cell": "geometric mean", **{key: geometric_mean(one) for key, one in speeds.items()}},
        {"cell": "worst", **{key: min(one) for key, one in speeds.items()}},
    ]
