"""What a known noise level says about residuals and rows."""

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._core.settings import real_number
from mmv_gpu._linalg.arrays import HostArray, is_complex

_FALSE_ALARM = 0.05
"""The chance that noise alone lifts any of the N rows above `noise_reach`."""


def known_noise(problem: Problem) -> HostArray:
    """(B,): `noise_std`, or zeros where the caller gave none."""
    return np.zeros(problem.batch) if problem.noise_std is None else problem.noise_std


def noise_reach(problem: Problem, false_alarm: float = _FALSE_ALARM) -> float:
    """The norm that a row of ΦᴴE seldom exceeds, for unit columns and noise E of deviation 1."""
    from scipy.special import gammainccinv

    parts = 1 + is_complex(problem.backend, problem.y.dtype)
    half_chi_squared = gammainccinv(parts * problem.y.shape[2] / 2, false_alarm / problem.groups)
    return float(np.sqrt(2 * half_chi_squared / parts))


def noise_misfits(problem: Problem, most: int) -> HostArray:
    """(B, most + 1): the misfit that the noise seldom exceeds once 0 to `most` rows are fitted."""
    freedom = (problem.measurements - np.arange(most + 1)) * problem.y.shape[2]
    return np.asarray(known_noise(problem)[:, None] ** 2 * (freedom + 2 * np.sqrt(2 * freedom)))


def read_lam(lam: object, problem: Problem, *, positive: bool) -> float | None:
    """The checked `lam`, or None where the noise level is to set it."""
    if lam is None:
        return None
    if problem.noise_std is not None:
        raise ValueError("noise_std serves to choose lam; pass one of them, not both")
    return real_number("lam", lam, positive=positive)
