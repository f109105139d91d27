"""Stage 1, after scaling: no more columns in Y than the search needs."""

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import (
    epsilon,
    hermitian,
)
from mmv_gpu._linalg.spectrum import eigh
from mmv_gpu.backend import Array, Backend


def principal_signals(backend: Backend, y: Array) -> tuple[Array, Array]:
    """(B, C, J, M) → orthogonal signals (B, C, min(J, M), M) of the same YᴴY, and their energies.

    They rise in energy. What rounding alone put there is zeroed.
    """
    xp = backend.xp
    few = y.shape[2] <= y.shape[3]
    values, vectors = eigh(backend, y @ hermitian(backend, y) if few else hermitian(backend, y) @ y)
    real = values > _rounding_energy(backend, y) * values[..., -1:]
    values = xp.where(real, values, 0.0)
    if few:
        return xp.where(real[..., None], hermitian(backend, vectors) @ y, 0.0), values
    return xp.sqrt(values)[..., None] * hermitian(backend, vectors), values


def _rounding_energy(backend: Backend, y: Array) -> float:
    return 32 * epsilon(backend, y.dtype)


def narrowed(problem: Problem) -> Problem:
    """An equivalent unit-scale problem with at most M columns, if this one has many more.

    The misfit of any support depends on Y only through YYᴴ, unless signs are constrained.
    """
    backend, xp = problem.backend, problem.backend.xp
    columns, m = problem.y.shape[2:]
    if columns <= m or problem.nonnegative or not backend.has_double:
        return problem
    signals, values = principal_signals(backend, problem.y)
    rank = int(np.count_nonzero(backend.to_host(xp.any(values > 0, axis=(0, 1)))))
    # Forming YYᴴ squared the rounding error; the final fit is on Y itself.
    precision = max(problem.precision, _rounding_energy(backend, problem.y) ** 0.5)
    return problem._replace(y=signals[:, :, m - max(rank, 1) :, :], precision=precision)
