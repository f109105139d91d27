"""The dimensions that Φ and Y really have, and the rows that can be tested in them."""

import numpy as np

from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import HostArray, epsilon

_NEGLIGIBLE_ENERGY = 1e-11
"""A direction with less than this share of the energy holds only the rounding of stored data."""


def testable_rows(rank: HostArray, n: int, tells_noise: HostArray) -> HostArray:
    """As many rows as the rank fit anything, unless there is another way to tell the noise."""
    return np.where((rank == n) & tells_noise, rank, rank - 1 - rank // 40)


def true_dimensions(problem: ScaledProblem) -> tuple[HostArray, HostArray]:
    """(B or 1, C) each: the rank of Φ, and the dimensions that Y has.

    After a projection, or with samples repeated, Y lies within Φ's range, and so does its noise.
    """
    backend = problem.backend
    m, n = problem.sensing.shape
    shape = problem.y.shape[:2]
    spectrum = problem.unit.spectrum
    if spectrum is None and problem.measurements == m:
        return np.array([[min(m, n)] * shape[1]]), np.array([[m] * shape[1]])
    negligible = max(_NEGLIGIBLE_ENERGY, 30 * epsilon(backend, problem.y.dtype))
    ranks = np.full(shape, min(m, n))
    outside = backend.to_host(problem.outside)[:, None]
    if spectrum is not None:
        eigenvalues, directions = spectrum
        is_null = eigenvalues <= negligible
        energies = backend.to_host(backend.sum_squares(problem.y @ directions, -2))
        ranks = np.broadcast_to(m - is_null.sum(axis=-1), shape)
        outside = outside + (energies * is_null).sum(axis=-1)
    samples = problem.measurements if problem.samples is None else problem.samples
    return ranks, np.where(outside <= negligible, ranks, np.maximum(samples, ranks))
