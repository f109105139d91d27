"""Seeded test problems."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmv_gpu._core.settings import switch, whole_number


class GeneratedProblem(NamedTuple):
    phi: NDArray[Any]
    """(M, N)."""
    y: NDArray[Any]
    """(M, J) or (B, M, J)."""
    solution: NDArray[Any]
    """The true S: (N, J) or (B, N, J)."""

    @property
    def support(self) -> NDArray[np.bool_]:
        """The true rows: (N,) or (B, N)."""
        return np.asarray(self.solution.any(axis=-1))


def make_problem(
    n: int = 500,
    m: int = 150,
    k: int = 50,
    j: int = 10,
    *,
    batch: int | None = None,
    snr_db: float | None = None,
    complex_values: bool = False,
    seed: int | np.random.Generator | None = 0,
) -> GeneratedProblem:
    """Draw `phi, y, solution` as in section 6.1 of Liu and Yu (2023), in double precision.

    Φ (m, n) is Gaussian with unit columns, and S (n, j) has k standard normal rows at random
    places. A `batch` shares Φ. `snr_db` adds white noise that is, for each problem, exactly that
    many decibels below ΦS.
    """
    n = whole_number("n", n, 1)
    m = whole_number("m", m, 1)
    j = whole_number("j", j, 1)
    k = whole_number("k", k, 0)
    if k > n:
        raise ValueError(f"k must be from 0 to n = {n}, not {k}")
    if snr_db is not None and not snr_db > -np.inf:
        raise ValueError(f"snr_db must be a number or None, not {snr_db!r}")
    count = 1 if batch is None else whole_number("batch", batch, 0)
    complex_values = switch("complex_values", complex_values)
    random = np.random.default_rng(seed)

    def normal(*shape: int) -> NDArray[Any]:
        values = random.standard_normal(shape)
        if complex_values:
            return np.asarray((values + 1j * random.standard_normal(shape)) / np.sqrt(2))
        return values

    phi = normal(m, n)
    phi /= np.sqrt(np.einsum("ij,ij->j", phi.conj(), phi).real)
    solution = np.zeros((count, n, j), phi.dtype)
    for one in solution:
        one[random.choice(n, k, replace=False)] = normal(k, j)
    y = phi @ solution
    if snr_db is not None:
        noise = normal(count, m, j)
        level = np.linalg.norm(y, axis=(1, 2)) / np.linalg.norm(noise, axis=(1, 2))
        y += noise * (level * 10 ** (-snr_db / 20))[:, None, None]
    if batch is None:
        return GeneratedProblem(phi, y[0], solution[0])
    return GeneratedProblem(phi, y, solution)
