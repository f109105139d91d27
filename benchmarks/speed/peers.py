"""The race against every other solver, with the sparsity given."""

from benchmarks.records import Row
from benchmarks.speed.cells import CELLS
from benchmarks.speed.contestants import OURS
from benchmarks.speed.race import processes_for, race

_CELLS = ("one", "noisy", "coherent", "small noisy", "large")
_PEERS = ("mmv-gpu on PyTorch", "our somp", "plain SMW", "spgl1", "MultiTaskLasso", "abess")


def measure(quick: bool, seed: int) -> list[Row]:
    rows = []
    with processes_for([OURS, *_PEERS]) as processes:
        for cell in _CELLS[: -1 if quick else None]:
            found = race(processes, CELLS[cell], 1 if quick else 3, seed)
            for name, row in found.items():
                ratio = {"times ours": row["ms"] / found[OURS]["ms"]} if "ms" in row else {}
                rows.append({"cell": cell, "solver": name, **row, **ratio})
    return rows
