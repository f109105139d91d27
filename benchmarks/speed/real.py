"""Real signals against SPAMS's OMP, with the sparsity given: the default, and the greedy effort."""

from statistics import geometric_mean

from benchmarks.records import Row
from benchmarks.speed.contestants import GREEDY, OURS
from benchmarks.speed.race import processes_for, race
from benchmarks.speed.real_cases import REAL_CELLS

_EFFORTS = {"default": OURS, "greedy": GREEDY}


def measure(quick: bool, seed: int) -> list[Row]:
    rows = []
    skipped = []
    with processes_for([OURS, GREEDY, "SPAMS"]) as processes:
        for name, whole in REAL_CELLS.items():
            case = whole._replace(batch=20) if quick else whole
            try:
                m, n = case.draw(seed)[0].shape
            except FileNotFoundError as error:
                skipped.append({"cell": name, "skipped": str(error)})
                continue
            found = race(processes, case, 1 if quick else 5, seed)
            size = f"{n}, {m}, {case.k}, 1 × {case.batch}"
            rows.append({"cell": name, "N, M, K, J × batch": size, **_against_spams(found)})
    return [*rows, *_summary(rows), *skipped]


def _against_spams(found: dict[str, Row]) -> Row:
    """A speed is SPAMS's time over ours, and a residual is ours over SPAMS's."""
    peer = found["SPAMS"]
    if "ms" not in peer:
        raise RuntimeError(f"SPAMS is not available: {peer['not available']}")
    row = {"SPAMS's ms": peer["ms"], "SPAMS's residual": peer["residual"]}
    for effort, name in _EFFORTS.items():
        row[f"speed, {effort}"] = peer["ms"] / found[name]["ms"]
        row[f"residual, {effort}"] = found[name]["residual"] / peer["residual"]
    return row


def _summary(rows: list[Row]) -> list[Row]:
    mean: Row = {"cell": "geometric mean"}
    worst: Row = {"cell": "worst"}
    for effort in _EFFORTS:
        for key, pick in (f"speed, {effort}", min), (f"residual, {effort}", max):
            mean[key] = geometric_mean(row[key] for row in rows)
            worst[key] = pick(row[key] for row in rows)
    return [mean, worst]
