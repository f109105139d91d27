"""How many sources there are, from the least misfit of each number of them."""

from collections.abc import Mapping

import numpy as np
from scipy.special import betaincinv

from mmv_gpu._fields.continuous.atoms import Atoms
from mmv_gpu._fields.continuous.snapshots import Snapshots
from mmv_gpu._linalg.arrays import HostArray

# The chance that white noise passes one test for a further source.
_FALSE_ALARM = 0.003
# Atoms of this squared coherence are one try for the noise. For a line of sensors, that gives
# about the number of tries that Rice's formula does.
_ONE_TRY = 0.9
# Enough grid points to estimate the number of tries, on which the threshold depends weakly.
_SAMPLED_POINTS = 100
# Sources tried beyond the count: with few snapshots, several may have to enter before one passes.
_LOOK_AHEAD = 4
# Sources tried before Y is called noise, as many of equal power hide each other best.
_LOOK_AHEAD_FROM_NONE = 24


class Count:
    """The caller's `sparsity`, or else an F-test of each further source."""

    def __init__(self, atoms: Atoms, snapshots: Snapshots, sparsity: int | None) -> None:
        self.sparsity, self._exact, self._prominent = sparsity, snapshots.exact, snapshots.prominent
        # Degrees of freedom, in real numbers, for 0, 1, 2, ... sources.
        is_complex = np.iscomplexobj(atoms.on_grid) or np.iscomplexobj(snapshots.signals)
        self._per_source = snapshots.independent * (2 if is_complex else 1)
        counts = np.arange(snapshots.sensors)
        self._left = self._per_source * (snapshots.sensors - counts) - atoms.grid.shape[1] * counts
        self._level = _FALSE_ALARM / _independent_tries(atoms.on_grid)

        unique = (snapshots.sensors + snapshots.signals.shape[1] - 1) // 2
        self.most = max(min(unique, int(counts[self._left > 0].max())), sparsity or 0)

    def choose(self, misfits: Mapping[int, float]) -> int:
        """The number of sources, given the misfits known so far by count."""
        exact = [count for count, misfit in misfits.items() if misfit <= self._exact]
        enough = min(exact, default=max(misfits))
        if self.sparsity is not None:
            return min(enough, self.sparsity)
        # The last to pass, not the first to fail: sources still unfitted look like noise, and
        # hide the earlier ones.
        passed = [
            count
            for count, misfit in misfits.items()
            if count <= enough and misfit < self._noise_ratio(count) * misfits.get(count - 1, 0)
        ]
        return max(passed, default=0)

    def largest_to_try(self, chosen: int) -> int:
        ahead = chosen + _LOOK_AHEAD if chosen else _LOOK_AHEAD_FROM_NONE
        return min(max(ahead, self._prominent), self.most)

    def _noise_ratio(self, count: int) -> float:
        """The share of the misfit that noise hardly ever gets below with source number `count`."""
        return float(betaincinv(self._left[count] / 2, self._per_source / 2, self._level))


def _independent_tries(on_grid: HostArray) -> float:
    """How many distinct atoms the grid's range holds, however finely it is sampled."""
    on_grid = on_grid[:, on_grid.any(axis=0)]
    points = on_grid.shape[1]
    sample = on_grid[:, np.linspace(0, points - 1, min(points, _SAMPLED_POINTS)).astype(int)]
    alike = np.sum(np.abs(sample.conj().T @ on_grid) ** 2 > _ONE_TRY, axis=1)
    return float(points * np.mean(1 / alike))
