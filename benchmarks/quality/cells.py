"""The cells of the record: a seeded batch each, and what the solver is told about it."""

import itertools
import warnings
import zlib
from typing import Any, NamedTuple

import numpy as np

import mmv_gpu as mmv
from benchmarks.matrices import Matrix
from benchmarks.problems import KINDS, Case

_BATCH = 20
_SNRS_DB = (None, 45)
# Sizes are N, M, K, J.
_WIDE = [(144, 48, 8, 2), (330, 112, 15, 3), (300, 96, 9, 1), (192, 64, 24, 8)]
_TALL = [(42, 96, 12, 2)]
_SMALL = [(150, 64, 8, 1), (180, 64, 14, 3), (120, 56, 24, 8)]
_GROUPED = [(150, 48, 4, 1), (180, 64, 9, 3)]
_SIZES = {
    **dict.fromkeys(
        [
            *("", "complex", "coherent", "0/1", "mostly zero", "large mean"),
            *("repeated columns", "repeated rows", "uneven rows", "uneven columns"),
            *("condition 1e2", "condition 1e5", "half rank", "blurred"),
        ],
        _WIDE + _TALL,
    ),
    **dict.fromkeys(
        [
            *("partial Fourier", "complex, condition 1e3"),
            *("digits", "photograph", "heartbeats", "wavelets", "lead field"),
            *("non-negative", "non-negative, 0/1", "non-negative, blurred", "non-negative, digits"),
        ],
        _SMALL,
    ),
    **dict.fromkeys(["grouped", "grouped, coherent", "grouped, uneven rows"], _GROUPED),
    "non-negative, decays": [(40, 32, 2, 1), (60, 48, 3, 4)],
    "breast cancer": [(30, 200, 6, 1), (30, 24, 6, 3)],
    "diabetes": [(65, 300, 12, 1), (65, 40, 10, 2)],
}
_GRID = [
    Case(*size, _BATCH, snr_db, kind)
    for kind, sizes in _SIZES.items()
    for size, snr_db in itertools.product(sizes, _SNRS_DB)
]
_EDGE = [
    Case(100, 20, 4, 2, 1000),
    Case(128, 32, 8, 4, 300),
    Case(128, 32, 8, 4, 300, 20),
    Case(128, 32, 14, 2, 40),
    Case(128, 40, 36, 8, 20),
    Case(200, 33, 30, 8, 20),
    Case(256, 64, 8, 1, 300, 20),
    Case(256, 64, 20, 1, 30),
    Case(256, 64, 18, 1, 40, 25),
    Case(256, 64, 16, 1, 40, 15),
    Case(256, 80, 44, 2, 20),
    Case(256, 80, 60, 10, 20, 30),
    Case(256, 80, 20, 10, 40, 5),
    Case(200, 64, 15, 2, 100, 25),
    Case(20, 10, 3, 2, 100, 20),
    Case(40, 120, 6, 1, 200, 15),
    Case(128, 32, 12, 2, 20, None, "own Φ"),
    Case(256, 80, 10, 2, 100, 25, "coherent"),
    Case(256, 80, 44, 5, 10, 30, "coherent"),
    Case(128, 48, 16, 3, 40, 30, "0/1"),
    Case(100, 24, 9, 1, 40, None, "complex"),
    Case(128, 32, 10, 3, 100, 20, "complex"),
    Case(128, 32, 12, 1, 40, None, "non-negative"),
    Case(128, 32, 8, 3, 60, 20, "non-negative"),
    Case(150, 45, 8, 1, 40, None, "grouped"),
    Case(150, 45, 5, 2, 100, 15, "grouped"),
    Case(256, 80, 28, 2, 30, None, "±1 values"),
    Case(160, 50, 36, 10, 20, None, "rank 5"),
    Case(160, 50, 45, 10, 30, None, "80 dB range"),
    Case(100, 24, 7, 2, 100, 50, "two levels"),
    Case(180, 16, 4, 20, 30, 20, "line array"),
    Case(30, 100, 2, 1, 30, 30, "near twins"),
]
"""So many rows, or so much noise, that the later stages and the stop rule decide."""


class Cell(NamedTuple):
    case: Case
    told: str  # "sparsity", "noise_std" or "nothing"

    def __str__(self) -> str:
        return f"{self.case}, told {self.told}"


CELLS = [
    *(Cell(case, told) for case in _EDGE + _GRID for told in ("sparsity", "nothing")),
    *(Cell(case, "noise_std") for case in _EDGE if case.snr_db is not None),
]


class Batch(NamedTuple):
    """A cell's problems."""

    phi: Matrix
    y: Matrix  # (B, M, J)
    options: dict[str, Any]
    allowed_misfit: Matrix  # (B,)
    allowed_rows: int

    def solve(self) -> mmv.Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return mmv.solve(self.phi, self.y, **self.options)

    def count_solved(self, solution: Matrix) -> int:
        """How many of the (B, N, J) answers are as sparse and as close as the truth, or nearly.

        The rows are not compared: with repeated columns, or noise, others may be as good.
        """
        is_solved = _norms(self.y - self.phi @ solution) <= self.allowed_misfit
        is_solved &= solution.any(axis=2).sum(axis=1) <= self.allowed_rows
        if self.options.get("nonnegative"):
            is_solved &= (solution >= 0).all(axis=(1, 2))
        return int(is_solved.sum())


def draw(cell: Cell) -> Batch:
    """An answer may have one group more than the truth, and 10% more misfit than the true rows."""
    case = cell.case
    phi, y, truth = case.draw(zlib.crc32(str(case).encode()))
    options = case.options
    if cell.told == "sparsity":
        options["sparsity"] = case.k
    if cell.told == "noise_std":
        options["noise_std"] = np.std(y - phi @ truth, axis=(1, 2))

    rows = np.nonzero(truth.any(axis=2))[1].reshape(case.batch, 1, -1)
    columns = np.take_along_axis(phi.reshape(-1, case.m, case.n), rows, axis=2)
    misfit = _norms(y - columns @ (np.linalg.pinv(columns, rtol=1e-12) @ y))
    allowed_rows = (case.k + 1) * KINDS[case.kind].group_size
    return Batch(phi, y, options, 1.1 * misfit + 1e-8 * _norms(y), allowed_rows)


def count_solved(cell: Cell) -> int:
    batch = draw(cell)
    return batch.count_solved(batch.solve().solution)


def _norms(batch: Matrix) -> Matrix:
    return np.asarray(np.linalg.norm(batch, axis=(1, 2)))
