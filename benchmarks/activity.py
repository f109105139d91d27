"""Activity detection: a few of N devices send, each with its own pilot and its own power."""

from typing import NamedTuple

import numpy as np

from benchmarks.matrices import Matrix


class Activity(NamedTuple):
    phi: Matrix  # (M, N): the pilots, of unit length
    y: Matrix  # (B, M, J), for J antennas
    is_active: Matrix  # (B, N)
    noise_std: float
    solution: Matrix  # (B, N, J)


def draw_activity(
    n: int,
    m: int,
    k: int,
    j: int,
    *,
    snr_db: float,
    spread_db: float = 0,
    batch: int = 1,
    is_complex: bool = True,
    seed: int = 0,
) -> Activity:
    """Rayleigh fading. The powers have the mean 1, and their logs are even over `spread_db`."""
    random = np.random.default_rng(seed)

    def gaussian(*shape: int) -> Matrix:
        if not is_complex:
            return random.standard_normal(shape)
        return np.asarray(random.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2))

    phi = gaussian(m, n)
    phi /= np.linalg.norm(phi, axis=0)
    powers = 10 ** random.uniform(0, spread_db / 10, (batch, n))
    is_active = random.random((batch, n)).argsort(axis=1) < k
    solution = np.sqrt(is_active * powers / powers.mean())[..., None] * gaussian(batch, n, j)
    noise_std = float(np.sqrt(k / m) * 10 ** (-snr_db / 20))
    y = phi @ solution + noise_std * gaussian(batch, m, j)
    return Activity(phi, y, is_active, noise_std, solution)


def sample_covariance(y: Matrix) -> Matrix:
    return np.asarray(y @ y.conj().mT / y.shape[-1])


def coordinate_descent(phi: Matrix, covariance: Matrix, noise: float, tol: float = 0.01) -> Matrix:
    """The likeliest (N,) powers as the field finds them: one at a time, with updates of Σ⁻¹.

    It stops once a sweep in random order moves less than `tol` of the trace.
    """
    random = np.random.default_rng(0)
    columns = phi.T.copy()
    powers = np.zeros(len(columns))
    inverse = np.eye(len(phi), dtype=covariance.dtype) / noise
    moved = np.inf
    while moved > tol * np.trace(covariance).real:
        moved = 0
        for at in random.permutation(len(columns)):
            weighed = inverse @ columns[at]
            expected = np.vdot(columns[at], weighed).real
            seen = np.vdot(weighed, covariance @ weighed).real
            step = max((seen - expected) / expected**2, -powers[at])
            if step != 0:
                powers[at] += step
                inverse -= np.outer(weighed * (step / (1 + step * expected)), weighed.conj())
                moved += abs(step)
    return powers
