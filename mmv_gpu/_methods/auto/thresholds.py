"""The gain that noise alone would seldom give one more row.

In white Gaussian noise, the energy in any d directions is chi-squared with d degrees of freedom. So
if the noise's level is known, a further row gains a chi-squared value. If it is not, the misfit
with the row over that without it follows a beta law. The row is the best of those that remain, so
the chance of a false alarm is shared among them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mmv_gpu._linalg.arrays import HostArray


class NoiseModel(NamedTuple):
    """What the thresholds of a problem depend on. Tuples have an entry for each channel."""

    groups: int
    group_size: int
    real_signals: float  # that are independent, in a channel
    repeats: tuple[int, ...]  # a channel counts as so many that are alike
    ranks: tuple[float, ...]
    samples: tuple[float, ...]
    is_level_known: bool


@lru_cache(maxsize=256)
def thresholds(model: NoiseModel, false_alarm: float, width: int) -> HostArray:
    """(2, width): the price of row k + 1, and the penalty on k rows in the units of the cost.

    The price is a share of the misfit, or else a multiple of the known noise in one measurement.
    """
    from scipy.special import betaincinv, gammainccinv

    counts = np.arange(width)
    rows = np.arange(width + 1) * model.group_size
    spanned = np.array(model.repeats) @ np.minimum.outer(model.ranks, rows)
    dimensions = np.dot(model.repeats, model.samples)
    # The shapes of the gamma laws, which are half the degrees of freedom.
    shape = max(model.real_signals, 1) / 2
    taken = shape * np.maximum(np.diff(spanned), 1)
    left = shape * np.maximum(dimensions - spanned[1:], 0.5)

    # A set of k rows competes with C(N, k) others and not Nᵏ, so each needs less than a lone one.
    in_a_set = np.minimum(false_alarm * (counts + 1), max(false_alarm, 0.5))
    chances = np.stack([np.full(width, false_alarm), in_a_set])
    chances /= np.maximum(model.groups - counts, 1)
    if model.is_level_known:
        price, step = gammainccinv(taken, chances) / (shape * sum(model.repeats))
    else:
        remaining = betaincinv(left, taken, chances)
        price = 1 - remaining[0]
        step = -np.log(remaining[1])
        if spanned[1] >= dimensions:  # nothing is left to test even one row by
            price[0] = step[0] = 0
    return np.stack([price, np.cumsum(step) - step])
