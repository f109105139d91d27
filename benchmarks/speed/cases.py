"""The size of a timed problem, and the check of its answer."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import mmv_gpu as mmv
from benchmarks.problems import correlated, with_noise
from benchmarks.records import Row

KINDS = ("", "coherent", "0/1", "complex", "non-negative", "grouped", "own Φ")
GROUP_SIZE = 3


class Case(NamedTuple):
    n: int
    m: int
    k: int
    j: int
    batch: int = 1
    snr_db: float | None = None
    kind: str = ""  # of KINDS

    def __str__(self) -> str:
        noise = "" if self.snr_db is None else f"{self.snr_db} dB"
        size = f"{self.n}, {self.m}, {self.k}, {self.j} × {self.batch}"
        return ", ".join(filter(None, [size, noise, self.kind]))

    @property
    def options(self) -> dict[str, Any]:
        """What `solve` must be told of this kind."""
        if self.kind == "grouped":
            return {"group_size": GROUP_SIZE}
        return {"nonnegative": True} if self.kind == "non-negative" else {}

    def draw(self, seed: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Φ (M, N) or (B, M, N), Y (B, M, J) and the true S (B, N, J)."""
        random, (n, m, k, j, batch) = np.random.default_rng(seed), self[:5]
        if not self.kind:
            return mmv.make_problem(n, m, k, j, batch=batch, snr_db=self.snr_db, seed=random)
        options: dict[str, Any] = {"complex_values": self.kind == "complex", "seed": random}
        phi, _, truth = mmv.make_problem(n, m, k, j, batch=batch, **options)
        match self.kind:
            case "coherent":
                phi = correlated(phi, 0.95)
            case "0/1":
                phi = (phi > 0) / np.sqrt(np.maximum((phi > 0).sum(axis=0), 1))
            case "non-negative":
                truth = abs(truth)
            case "grouped":
                size = (n // GROUP_SIZE, 1, k, GROUP_SIZE * j)
                truth = mmv.make_problem(*size, batch=batch, **options)[2].reshape(batch, n, j)
            case "own Φ":
                phi = random.standard_normal((batch, m, n)) / np.sqrt(m)
        return phi, with_noise(phi @ truth, self.snr_db, random), truth


def check(solutions: NDArray[Any], truth: NDArray[Any]) -> Row:
    """Of (B, N, J) answers: how many have the true rows as their strongest, and the mean error."""
    strengths, is_true = np.linalg.norm(solutions, axis=-1), truth.any(axis=-1)
    weakest = np.where(is_true, strengths, np.inf).min(axis=-1)
    found = weakest > np.where(is_true, 0, strengths).max(axis=-1)
    errors = np.linalg.norm(solutions - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return {"right rows, %": 100 * float(found.mean()), "error": float(errors.mean())}
