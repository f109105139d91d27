"""The size of a timed problem, and the check of its answer."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import mmv_gpu as mmv
from benchmarks.records import Row


class Case(NamedTuple):
    n: int
    m: int
    k: int
    j: int
    batch: int = 1
    snr_db: float | None = None

    def __str__(self) -> str:
        noise = "" if self.snr_db is None else f", {self.snr_db} dB"
        return f"{self.n}, {self.m}, {self.k}, {self.j} × {self.batch}{noise}"

    def draw(self, seed: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Φ (M, N), Y (B, M, J) and the true S (B, N, J)."""
        return mmv.make_problem(*self[:4], batch=self.batch, snr_db=self.snr_db, seed=seed)


def check(solutions: NDArray[Any], truth: NDArray[Any]) -> Row:
    """Of (B, N, J) answers: how many have the true rows as their strongest, and their error."""
    strengths, is_true = np.linalg.norm(solutions, axis=-1), truth.any(axis=-1)
    weakest = np.where(is_true, strengths, np.inf).min(axis=-1)
    found = weakest > np.where(is_true, 0, strengths).max(axis=-1)
    errors = np.linalg.norm(solutions - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return {"right rows, %": 100 * float(found.mean()), "error": float(np.median(errors))}
