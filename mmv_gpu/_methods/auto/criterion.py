"""When a row is worth keeping.

A row is significant if the best of the remaining columns would seldom lower the misfit so much on
noise alone. Those chances are exact for white Gaussian noise: a beta law for the ratio of two
misfits, or a chi-squared law where the noise level is known.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import HostArray, is_complex

_FALSE_ALARM = 0.02
"""The chance that a row of pure noise is kept."""
_SUSPICION = 0.3
"""The chance that pure noise is taken as a hint of further rows."""


class Dimensions(NamedTuple):
    """Of the problem as the caller posed it, whatever has been narrowed or shortlisted since."""

    measurements: int
    groups: int
    group_size: int
    signals: int  # C·J, twice that if complex

    @classmethod
    def of(cls, problem: Problem) -> "Dimensions":
        parts = 1 + is_complex(problem.backend, problem.y.dtype)
        signals = parts * problem.y.shape[1] * problem.y.shape[2]
        return cls(problem.measurements, problem.groups, problem.group_size, signals)


@lru_cache(maxsize=256)
def _thresholds(shape: Dimensions, signals: float, known_noise: bool) -> HostArray:
    """(3, most + 1): what row k + 1 must gain to be plausible, significant, and suspicious.

    The units are the logarithm of the misfit or, with known noise, the noise energy in one
    measurement.
    """
    from scipy.special import betaincinv, gammainccinv

    have = np.arange(min(shape.measurements // shape.group_size, shape.groups) + 1)
    rivals = np.maximum(shape.groups - have, 1)
    # A set of k rows competes with C(N, k) others and not Nᵏ, so each needs less than a lone one.
    shared = np.minimum(_FALSE_ALARM * (have + 1), 0.5)
    levels = np.stack([shared, 0 * shared + _FALSE_ALARM, 0 * shared + _SUSPICION]) / rivals
    taken = signals * shape.group_size / 2
    if known_noise:
        return np.asarray(2 * gammainccinv(taken, levels) / signals)
    left = signals * np.maximum(shape.measurements - (have + 1) * shape.group_size, 0.5) / 2
    return np.asarray(-np.log(betaincinv(left, taken, levels)))


class Criterion:
    """Scores (count, misfit) pairs for the B problems of a unit-scale `problem`."""

    def __init__(self, shape: Dimensions, problem: Problem, signals: HostArray, floor: float):
        self._floor = floor
        noise_std = np.zeros(problem.batch) if problem.noise_std is None else problem.noise_std
        parts = 1 + is_complex(problem.backend, problem.y.dtype)
        self._noise = noise_std**2 * shape.signals / parts
        self._known = self._noise * shape.measurements > floor
        self._shape, self._signals = shape, signals
        kinds, which = np.unique(np.where(self._known, -signals, signals), return_inverse=True)
        tables = np.stack([_thresholds(shape, abs(kind), bool(kind < 0)) for kind in kinds])
        self._plausible, self._significant, self._suspicious = tables[which].swapaxes(0, 1)
        self._penalty = np.cumsum(self._plausible, axis=1) - self._plausible
        self._each = np.arange(problem.batch)

    def _badness(self, misfits: HostArray) -> HostArray:
        """(B, K) misfits in the units of the thresholds."""
        misfits = np.maximum(misfits, self._floor)
        known = self._known[:, None]
        return np.where(known, misfits / np.where(known, self._noise[:, None], 1), np.log(misfits))

    def cost(self, counts: HostArray, misfits: HostArray) -> HostArray:
        """(B,): lower is better."""
        return np.asarray(self._badness(misfits[:, None])[:, 0] + self._penalty[self._each, counts])

    def choose(self, path: HostArray, most: HostArray) -> HostArray:
        """(B,) counts up to `most`, from the misfits (B, W + 1) of nested sets of 0 to W rows."""
        counts = np.arange(path.shape[1])
        badness = self._badness(path)
        allowed = counts <= most[:, None]
        best = np.where(allowed, badness + self._penalty[:, counts], np.inf).argmin(axis=1)
        # The last row must also be significant alone.
        earned = -np.diff(badness, axis=1) > self._significant[:, counts[:-1]]
        best = (counts[1:] * (earned & (counts[1:] <= best[:, None]))).max(axis=1)
        fits = allowed & (path <= self._floor)
        return np.asarray(np.where(fits.any(axis=1), fits.argmax(axis=1), best))

    def wants_more(self, counts: HostArray, misfits: HostArray, gains: HostArray) -> HostArray:
        """(2, B): whether lowering the misfit by `gains` is significant, and suspicious."""
        before, after = self._badness(np.stack([misfits, misfits - gains], axis=1)).T
        bars = np.stack([self._significant, self._suspicious])[:, self._each, counts]
        return np.asarray(before - after > bars)

    def within_noise(self, counts: HostArray, misfits: HostArray) -> HostArray:
        """(B,): the noise level is known, and accounts for the whole misfit."""
        left = np.maximum(self._shape.measurements - counts * self._shape.group_size, 1)
        allowance = 1 + 3 * np.sqrt(2 / (left * self._signals))
        return np.asarray(self._known & (misfits <= self._noise * left * allowance))
