"""Stage 5: how many rows the data supports."""

import numpy as np

from mmv_gpu._core.fit import Fit
from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import HostArray, at_least, energy, hermitian, is_complex, per_problem
from mmv_gpu._methods.auto.criterion import Criterion, Dimensions

_GAP = 3
"""In a truly sparse signal, the row above the cut gains this many times more than the next."""


class Order:
    """Chooses counts for a batch, and learns as it goes what each problem's residual is like.

    A residual that is correlated across the signals is either filtered noise or the tail of a
    compressible signal. Noise leaves a gap below the last true row, and then counts as fewer
    independent signals. A tail leaves none, and is better fitted than feared.
    """

    def __init__(self, problem: Problem) -> None:
        self._shape = Dimensions.of(problem)
        self._independent = np.full(problem.batch, float(self._shape.signals))
        self._is_tail = np.zeros(problem.batch, bool)
        # The best fit so far under the cautious criterion, by which the gap is judged.
        self._count = np.zeros(problem.batch, np.int64)
        self._misfit = np.ones(problem.batch)

    def criterion(self, part: Problem, at: HostArray, floor: float) -> Criterion:
        """For `part`, the problems `at` of the batch; a misfit under `floor` is as good as none."""
        signals = np.where(self._is_tail[at], self._shape.signals, self._independent[at])
        return Criterion(self._shape, part, signals, floor)

    def study(self, part: Problem, at: HostArray, floor: float, fit: Fit, path: HostArray) -> None:
        """Learn from a generous `fit`, and the misfits (B, W + 1) of its nested subsets."""
        widths = np.count_nonzero(np.diff(path, axis=1), axis=1)
        telling = 3 * widths * part.group_size <= 2 * part.measurements
        if telling.any():
            found = _independent_signals(self._shape, part, fit, widths)
            # A wider fit has eaten more of the noise's strong directions, so the least is kept.
            self._independent[at[telling]] = np.minimum(found, self._independent[at])[telling]
        is_correlated = self._independent[at] != self._shape.signals
        if part.noise_std is not None or not is_correlated.any():
            return

        cautious = Criterion(self._shape, part, self._independent[at], floor)
        each = np.arange(part.batch)
        count = cautious.choose(path, widths)
        misfit = path[each, count]
        # Two rows back from the cut, which may have let a row or two of noise through.
        row = np.maximum(count - 2, 1)
        last = path[each, row - 1] - path[each, row]
        following = misfit - path[each, np.minimum(count + 1, widths)]
        better = cautious.cost(count, misfit) <= cautious.cost(self._count[at], self._misfit[at])
        better &= is_correlated
        self._count[at[better]], self._misfit[at[better]] = count[better], misfit[better]
        self._is_tail[at[better]] = ((count > 0) & (last < _GAP * following))[better]


def _independent_signals(
    shape: Dimensions, problem: Problem, fit: Fit, counts: HostArray
) -> HostArray:
    """(B,): how many independent signals the noise is worth, judging by a fit of `counts` rows."""
    backend = problem.backend
    if fit.residual.shape[2] == 1 or problem.sensing.shape[0] < problem.measurements:
        return np.full(problem.batch, float(shape.signals))
    covariance = fit.residual @ hermitian(backend, fit.residual)
    total = at_least(backend, energy(backend, fit.residual), 1e-30)
    concentration = backend.to_host(energy(backend, covariance / per_problem(total)))
    parts = 1 + is_complex(backend, problem.y.dtype)
    nominal = shape.signals / parts
    # White noise in so few dimensions looks this concentrated by chance.
    left = np.maximum(shape.measurements - counts * shape.group_size, 1)
    chance = (1 + 2 / nominal + 3 / np.sqrt(left * nominal)) / left
    # The power makes up for unequal directions, whose strongest rules the tail.
    share = np.maximum((concentration - chance) * nominal, 1) ** -1.2
    # Rounded to quarter octaves, so that a batch needs few tables.
    return np.asarray(np.maximum(shape.signals * 2 ** (np.round(4 * np.log2(share)) / 4), parts))
