"""The catalogue of planted problems that the benchmarks and the record of quality draw from."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator

import mmv_gpu as mmv
from benchmarks import matrices
from benchmarks.matrices import Matrix, correlated

__all__ = ["GROUP_SIZE", "KINDS", "Case", "correlated", "rmse", "with_noise"]

GROUP_SIZE = 3

Change: TypeAlias = Callable[[Matrix, Generator], Matrix]


def _unchanged(array: Matrix, random: Generator) -> Matrix:
    return array


def _signs(truth: Matrix, random: Generator) -> Matrix:
    return np.asarray(np.sign(truth))


def _rank_5(truth: Matrix, random: Generator) -> Matrix:
    return np.asarray(truth[..., :5] @ random.standard_normal((5, truth.shape[-1])))


def _wide_range(truth: Matrix, random: Generator) -> Matrix:
    return np.asarray(truth * 10 ** random.uniform(-4, 0, (*truth.shape[:2], 1)))


def _two_levels(truth: Matrix, random: Generator) -> Matrix:
    """Two strong rows, and equal weak ones that each fail the test while the others are missing."""
    is_strong = truth.any(axis=2, keepdims=True).cumsum(axis=1) <= 2
    return np.asarray(np.sign(truth) * np.where(is_strong, 10, 1))


def _close_sources(truth: Matrix, random: Generator) -> Matrix:
    """The same rows, moved to lie 4 to 11 apart near the middle."""
    moved = np.zeros_like(truth)
    for before, after in zip(truth, moved, strict=True):
        values = before[before.any(axis=1)]
        first = len(before) // 2 + random.integers(-50, 6)
        after[first + np.cumsum(random.integers(4, 12, len(values)))] = values
    return moved


def _difference(truth: Matrix, random: Generator) -> Matrix:
    """The second column less the first. If they are near twins, neither shows it alone."""
    difference = np.zeros_like(truth)
    difference[:, :2] = [[-1], [1]]
    return difference


class Kind(NamedTuple):
    """How a problem differs from the paper's, whose Φ and nonzero rows are Gaussian."""

    matrix: Change = _unchanged  # of Φ (M, N)
    values: Change = _unchanged  # of S (B, N, J)
    is_complex: bool = False
    is_shared: bool = True  # one Φ for the batch
    nonnegative: bool = False
    group_size: int = 1


KINDS = {
    "": Kind(),
    "complex": Kind(is_complex=True),
    "own Φ": Kind(is_shared=False),
    # Other matrices
    "coherent": Kind(matrices.coherent),
    "0/1": Kind(matrices.binary),
    "mostly zero": Kind(matrices.mostly_zero),
    "large mean": Kind(matrices.large_mean),
    "partial Fourier": Kind(matrices.partial_fourier),
    "repeated columns": Kind(matrices.repeated_columns),
    "repeated rows": Kind(matrices.repeated_rows),
    "uneven rows": Kind(matrices.uneven_rows),
    "uneven columns": Kind(matrices.uneven_columns),
    "condition 1e2": Kind(partial(matrices.ill_conditioned, condition=1e2)),
    "condition 1e5": Kind(partial(matrices.ill_conditioned, condition=1e5)),
    "complex, condition 1e3": Kind(
        partial(matrices.ill_conditioned, condition=1e3), is_complex=True
    ),
    "half rank": Kind(matrices.half_rank),
    "blurred": Kind(matrices.blurred),
    "near twins": Kind(matrices.near_twins, _difference, is_shared=False),
    "line array": Kind(matrices.line_array, _close_sources, is_complex=True),
    # Real matrices
    "digits": Kind(matrices.digits),
    "breast cancer": Kind(matrices.breast_cancer),
    "diabetes": Kind(matrices.diabetes),
    "photograph": Kind(matrices.photograph),
    "heartbeats": Kind(matrices.heartbeats),
    "wavelets": Kind(matrices.wavelets),
    "lead field": Kind(matrices.lead_field),
    # Other values
    "±1 values": Kind(values=_signs),
    "rank 5": Kind(values=_rank_5),
    "80 dB range": Kind(values=_wide_range),
    "two levels": Kind(values=_two_levels),
    # Constraints
    "non-negative": Kind(nonnegative=True),
    "non-negative, 0/1": Kind(matrices.binary, nonnegative=True),
    "non-negative, blurred": Kind(matrices.blurred, nonnegative=True),
    "non-negative, decays": Kind(matrices.decays, nonnegative=True),
    "non-negative, digits": Kind(matrices.digits, nonnegative=True),
    "grouped": Kind(group_size=GROUP_SIZE),
    "grouped, coherent": Kind(matrices.coherent, group_size=GROUP_SIZE),
    "grouped, uneven rows": Kind(matrices.uneven_rows, group_size=GROUP_SIZE),
}


class Case(NamedTuple):
    """A kind of problem at one size. `k` counts groups, and with none Y is pure noise."""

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
        kind = KINDS[self.kind]
        options: dict[str, Any] = {}
        if kind.nonnegative:
            options["nonnegative"] = True
        if kind.group_size > 1:
            options["group_size"] = kind.group_size
        return options

    def draw(self, seed: int) -> tuple[Matrix, Matrix, Matrix]:
        """Φ (M, N) or (B, M, N), Y (B, M, J) and the true S (B, N, J)."""
        random = np.random.default_rng(seed)
        kind = KINDS[self.kind]
        n, m, k, j, batch = self[:5]
        gaussian = partial(
            mmv.make_problem, batch=batch, complex_values=kind.is_complex, seed=random
        )
        phi, _, truth = gaussian(n, m, k, j)
        if kind.group_size > 1:
            groups = gaussian(n // kind.group_size, 1, k, kind.group_size * j).solution
            truth = groups.reshape(batch, n, j)
        if kind.is_shared:
            phi = kind.matrix(phi, random)
        else:
            each = random.standard_normal((batch, m, n)) / np.sqrt(m)
            phi = np.stack([kind.matrix(one, random) for one in each])
        truth = kind.values(truth, random)
        if kind.nonnegative:
            truth = abs(truth)
        if k == 0:
            return phi, random.standard_normal((batch, m, j)), truth
        return phi, with_noise(phi @ truth, self.snr_db, random), truth


def with_noise(y: Matrix, snr_db: float | None, random: Generator) -> Matrix:
    """Each (M, J) problem of `y` at exactly that ratio."""
    if snr_db is None:
        return y
    noise = random.standard_normal((*y.shape, 2)) @ [1, 1j if np.iscomplexobj(y) else 0]
    signal, found = (np.linalg.norm(one, axis=(-2, -1), keepdims=True) for one in (y, noise))
    return np.asarray(y + noise * (signal / found * 10 ** (-snr_db / 20)))


def rmse(solution: Matrix, truth: Matrix) -> Any:
    """‖Ŝ − S‖ / √(N·J) of each (N, J) problem."""
    return np.sqrt(np.mean(np.abs(solution - truth) ** 2, axis=(-2, -1)))
