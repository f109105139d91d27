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
# Noise does not fall so far from one singular value to the next, unless to the very last.
_CLEAR_GAP = 4
# A gap between singular values is wide if it has this share of the widest one's decibels.
_WIDE_GAP = 0.5


class Count:
    """The caller's `sparsity`, or else an F-test of each further source."""

    def __init__(
        self, atoms: Atoms, snapshots: Snapshots, sparsity: int | None, dominant: bool
    ) -> None:
        self.sparsity = sparsity
        self._dominant = dominant
        self._snapshots = snapshots
        is_complex = np.iscomplexobj(atoms.on_grid) or np.iscomplexobj(snapshots.signals)
        level = _FALSE_ALARM / _independent_tries(atoms.on_grid)

        # Degrees of freedom, in real numbers, for 0, 1, 2, ... sources: in all snapshots, and one.
        per_source = np.array([[snapshots.independent], [1]]) * (2 if is_complex else 1)
        counts = np.arange(snapshots.sensors)
        left = per_source * (snapshots.sensors - counts) - atoms.grid.shape[1] * counts
        # The share of the misfit that noise hardly ever gets below with each further source. An
        # error in the atoms is the same in every snapshot, so it acts as the noise of a single one.
        self._noise_ratios, self._error_ratios = betaincinv(left / 2, per_source / 2, level)

        unique = (snapshots.sensors + snapshots.signals.shape[1] - 1) // 2
        self.most = max(min(unique, int(counts[left[0] > 0].max())), sparsity or 0)
        self._clear = _last_true(snapshots.gaps[:-1] > _CLEAR_GAP)

    def choose(self, misfits: Mapping[int, float]) -> int:
        """The number of sources, given the misfits known so far by count."""
        exact = [count for count, misfit in misfits.items() if misfit <= self._snapshots.exact]
        enough = min(exact, default=max(misfits))
        if self.sparsity is not None:
            return min(enough, self.sparsity)

        def last_to_pass(ratios: HostArray, most: int) -> int:
            # Not the first to fail: sources still unfitted look like noise, and hide earlier ones.
            tested = [count for count in misfits if count <= most and count - 1 in misfits]
            return max((k for k in tested if misfits[k] < ratios[k] * misfits[k - 1]), default=0)

        significant = last_to_pass(self._noise_ratios, enough)
        if not self._dominant:
            return significant
        # An error in the atoms adds no singular value to Y, so those above a wide gap are
        # sources. Coherent sources share one, and must stand out from the error instead.
        widths = np.log(self._snapshots.gaps[:significant])
        above_gap = _last_true(widths >= _WIDE_GAP * widths.max(initial=0))
        return max(above_gap, last_to_pass(self._error_ratios, significant))

    def largest_to_try(self, chosen: int) -> int:
        ahead = chosen + _LOOK_AHEAD if chosen else _LOOK_AHEAD_FROM_NONE
        return min(max(ahead, self._clear), self.most)


def _last_true(flags: HostArray) -> int:
    """Its place, counted from 1, or 0 if there is none."""
    return int(np.flatnonzero(flags).max(initial=-1)) + 1


def _independent_tries(on_grid: HostArray) -> float:
    """How many distinct atoms the grid's range holds, however finely it is sampled."""
    on_grid = on_grid[:, on_grid.any(axis=0)]
    points = on_grid.shape[1]
    sample = on_grid[:, np.linspace(0, points - 1, min(points, _SAMPLED_POINTS)).astype(int)]
    alike = np.sum(np.abs(sample.conj().T @ on_grid) ** 2 > _ONE_TRY, axis=1)
    return float(points * np.mean(1 / alike))
