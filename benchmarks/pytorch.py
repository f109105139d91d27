"""`sparse_code` beside a plain batched OMP in PyTorch, and its count of operations for a GPU.

With `--learning`, the figures of examples/dictionary_learning.py instead.
"""

import argparse
import runpy
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from benchmarks.counting import count_activity
from benchmarks.records import OUTPUT, Row, markdown_table, save
from benchmarks.speed.real_cases import REAL_CELLS
from benchmarks.speed.timing import side_by_side
from mmv_gpu.torch import sparse_code

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "dictionary_learning.py"
GAUSSIAN = [
    (128, 4096, 8, 1, 1024),
    (128, 4096, 32, 1, 256),
    (256, 8192, 16, 1, 256),
    (64, 256, 8, 4, 2048),
    (128, 4096, 8, 1, 256),
    (128, 4096, 8, 1, 64),
    (128, 4096, 8, 1, 1),
    (16, 32, 2, 1, 64),
]
"""M, N, K, J and the batch. The signals are Gaussian too, and so not sparse."""
REAL = {"grey patches, 8×8": 4096, "colour patches": 1024}


def plain_omp(phi: Tensor, y: Tensor, sparsity: int) -> tuple[Tensor, Tensor]:
    """Simultaneous OMP for a Φ of unit columns and (B, M, J) `y`, with a fit at every step."""
    atoms = phi.T.contiguous()
    rows = torch.empty(len(y), 0, dtype=torch.int64)
    residual = y
    for _ in range(sparsity):
        correlations = residual.mT @ phi
        scores = correlations[:, 0].abs() if y.shape[2] == 1 else correlations.square().sum(1)
        rows = torch.cat([rows, scores.argmax(1, keepdim=True)], 1)
        columns = atoms[rows]
        gram = columns @ columns.mT + 1e-6 * torch.eye(rows.shape[1])  # a zero y repeats a row
        values = torch.linalg.solve_ex(gram, columns @ y).result
        residual = y - columns.mT @ values
    return rows, values


def _gaussian(m: int, n: int, signals: int, batch: int) -> tuple[Tensor, Tensor]:
    random = torch.Generator().manual_seed(0)
    phi = torch.nn.functional.normalize(torch.randn(m, n, generator=random), dim=0)
    return phi, torch.randn(batch, m, signals, generator=random)


def _problems() -> Iterator[tuple[str, Tensor, Tensor, int]]:
    for name, batch in REAL.items():
        case = REAL_CELLS[name]._replace(batch=batch)
        phi, y = (torch.tensor(one, dtype=torch.float32) for one in case.draw(100))
        yield name, phi, y, case.k
    for m, n, sparsity, signals, batch in GAUSSIAN:
        yield "Gaussian", *_gaussian(m, n, signals, batch), sparsity


def _race(name: str, phi: Tensor, y: Tensor, sparsity: int, turns: int) -> Row:
    calls = [partial(coder, phi, y, sparsity) for coder in (sparse_code, plain_omp)]
    ours, theirs = ((y - phi.T[rows].mT @ values).norm() for rows, values in (c() for c in calls))
    our_time, their_time = side_by_side(calls, turns)
    return {
        "Signals": name,
        "M×N, K, J × batch": f"{len(phi)}×{phi.shape[1]}, {sparsity}, {y.shape[2]} × {len(y)}",
        "OMP, ms": 1000 * their_time,
        "Speed": float(f"{their_time / our_time:.2g}"),
        "Residual, as a share": float(ours / theirs),
    }


def _counts() -> Iterator[Row]:
    phi, y = _gaussian(128, 4096, 1, 32)
    options: dict[str, dict[str, Any]] = {
        "none": {},
        "`ridge`": {"ridge": 0.1},
        "`weights` for each problem": {"weights": y.abs()},
        "`group_size=2`": {"group_size": 2},
        "`nonnegative`": {"nonnegative": True},
    }
    for name, given in options.items():
        with count_activity() as activity:
            sparse_code(phi, y, 8, **given)
        yield {"Option": name, "Operations": activity.operations, "Waits": activity.waits}


def _learning(picture: Path) -> list[Row]:
    picture.parent.mkdir(parents=True, exist_ok=True)
    with patch.object(sys, "argv", [EXAMPLE.name, str(picture)]):
        results = runpy.run_path(str(EXAMPLE), run_name="__main__")["results"]
    return [{key[0].upper() + key[1:]: value for key, value in row.items()} for row in results]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learning", action="store_true")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--out", type=Path, default=OUTPUT)
    options = parser.parse_args(arguments)
    if options.learning:
        tables = {"rows": _learning(options.out / "dictionary_learning.png")}
    else:
        races = [_race(*problem, options.turns) for problem in _problems()]
        tables = {"rows": races, "counts": list(_counts())}
    save(options.out / ("dictionary_learning.json" if options.learning else "pytorch.json"), tables)
    print(*map(markdown_table, tables.values()), sep="\n\n")


if __name__ == "__main__":
    main()
