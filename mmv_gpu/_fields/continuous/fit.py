"""Least squares at given parameters, and the parameters' joint refinement."""

import numpy as np

from mmv_gpu._fields.continuous.atoms import Atoms
from mmv_gpu._fields.continuous.snapshots import Snapshots
from mmv_gpu._linalg.arrays import HostArray

# Unit atoms nearer than this to the others' span add only rounding to it.
_DEPENDENT = 1e-7
# A step that gains this share of one entry's noise variance moves by 3% of the standard error.
_SETTLED = 1e-3
# True sources settle in under ten steps; the rest is for close pairs in a curved valley.
_MOST_STEPS = 100
# Marquardt's schedule: the damping falls after a gain, and rises after a loss.
_FIRST_DAMPING = 1e-3
_DAMPING_FACTOR = 10.0


class Fit:
    """The atoms at (K, D) `points`, fitted to the snapshots through their SVD."""

    def __init__(self, atoms: Atoms, snapshots: Snapshots, points: HostArray) -> None:
        self._atoms = atoms
        self._snapshots = snapshots
        self.points = points
        left, values, right = np.linalg.svd(atoms.unit(points), full_matrices=False)
        self._basis = left * (values > _DEPENDENT)
        self._values = np.maximum(values, _DEPENDENT)
        self._right = right.conj().T
        self._coordinates = self._basis.conj().T @ snapshots.signals
        self._residual = snapshots.signals - self._basis @ self._coordinates
        self.misfit = float(_energies(self._residual).sum())

    def __len__(self) -> int:
        return len(self.points)

    def with_best_added(self) -> "Fit":
        """With the grid point that lowers the misfit most; next to a source, it splits that."""
        on_grid = self._atoms.on_grid
        outside = on_grid - self._basis @ (self._basis.conj().T @ on_grid)
        gains = _energies(outside.T @ self._residual.conj())
        gains /= np.maximum(_energies(outside.T), _DEPENDENT**2)
        return self._at(np.vstack([self.points, self._atoms.grid[gains.argmax()]]))

    def with_weakest_dropped(self) -> "Fit":
        """Without the source whose loss raises the misfit least."""
        inverse = self._right / self._values
        losses = _energies(inverse @ self._coordinates) / _energies(inverse)
        return self._at(np.delete(self.points, losses.argmin(), axis=0))

    def settled(self) -> "Fit":
        """Refined, with a second start from the grid for each source that may have stuck."""
        if not len(self):
            return self
        fit = self._refined()
        for source in np.flatnonzero(self._atoms.may_stick(fit.points))[::-1]:
            others = self._at(np.delete(fit.points, source, axis=0))
            fit = min(fit, others.with_best_added()._refined(), key=lambda one: one.misfit)
        return fit

    def _refined(self) -> "Fit":
        """At the nearest minimum within range: Levenberg-Marquardt with variable projection.

        SciPy's `least_squares` finds the same minima, but it needs the whole Jacobian, and makes
        the search two to seven times slower.
        """
        atoms = self._atoms
        snapshots = self._snapshots
        entries = snapshots.sensors * snapshots.independent
        fit = self
        damping = _FIRST_DAMPING
        for _ in range(_MOST_STEPS):
            # Without a ridge, two sources under noise may run together with huge amplitudes that
            # cancel. Amplitudes as large as Y cost one entry's noise variance: too little to bias.
            ridge = fit.misfit / entries
            cost = fit._cost(ridge)
            descent, curvature, scales = fit._normal_equations(ridge)
            while True:
                step = np.linalg.lstsq(curvature + damping * np.diag(scales), descent)[0]
                if step @ descent <= _SETTLED * (cost + snapshots.exact) / entries:
                    return fit
                moved = fit.points + step.reshape(len(fit), -1) * atoms.spacing(fit.points)
                trial = fit._at(atoms.within_range(moved))
                if trial._cost(ridge) < cost:
                    break
                damping *= _DAMPING_FACTOR
            fit = trial
            damping = damping / _DAMPING_FACTOR
        return fit

    def _at(self, points: HostArray) -> "Fit":
        return Fit(self._atoms, self._snapshots, points)

    def _cost(self, ridge: float) -> float:
        """The least of ‖Y − AS‖² + ridge·‖S‖²."""
        return self.misfit + float(ridge / (self._values**2 + ridge) @ _energies(self._coordinates))

    def _normal_equations(self, ridge: float) -> tuple[HostArray, HostArray, HostArray]:
        """Gauss-Newton's right side and matrix in grid spacings, and the damping's diagonal.

        The Jacobian, Kaufman's, has M·J rows and is never formed.
        """
        atoms = self._atoms
        count, dimensions = self.points.shape
        kept = (self._values**2 / (self._values**2 + ridge))[:, None]
        amplitudes = self._right / self._values @ (kept * self._coordinates)
        amplitudes = np.repeat(amplitudes, dimensions, axis=0)
        residual = self._residual + self._basis @ ((1 - kept) * self._coordinates)
        slopes = atoms.derivatives(self.points)
        outside = slopes - self._basis @ (kept * (self._basis.conj().T @ slopes))
        descent = np.vecdot(amplitudes, slopes.conj().T @ residual).real
        curvature = ((slopes.conj().T @ outside) * (amplitudes.conj() @ amplitudes.T)).real

        # The steepest source sets an axis's damping, as a slope may vanish, as at endfire.
        steepest = _energies(slopes.T).reshape(count, dimensions).max(axis=0)
        scales = _energies(amplitudes) * np.tile(steepest, count)
        ahead = np.where(descent.reshape(count, dimensions) > 0, atoms.high, atoms.low)
        at_end = ((self.points == ahead) & ~atoms.is_periodic).ravel()
        return descent * ~at_end, curvature * np.outer(~at_end, ~at_end), scales


def _energies(rows: HostArray) -> HostArray:
    return np.asarray(np.vecdot(rows, rows).real)
