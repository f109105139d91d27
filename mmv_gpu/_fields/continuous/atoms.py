"""The caller's function and grid: unit atoms, their derivatives, and the parameters' range."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from mmv_gpu._call.inputs import read_input
from mmv_gpu._devices import is_numpy
from mmv_gpu._fields.continuous.arrays import read_array, receive, send
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu.backend import Array

# In grid spacings: long enough for single-precision atoms, and good to 1e-4 on a coarse grid.
_DIFFERENCE_STEP = 0.01
# Unit atoms whose distance is under this share of a grid step's are the same atom.
_SAME_ATOM = 0.01
# In grid spacings. Grids often hold a point with no slope, such as a pole, so starts lie beside it.
_START_OFFSET = 0.1
# A slope under this share of its axis's steepest may be too flat to lead a source away.
_FLAT = 0.1
# The grid points at which an axis's slope and ends are examined.
_SAMPLED_POINTS = 16


class Atoms:
    """Parameters are (K, D) here, whatever the shape of the caller's grid."""

    def __init__(self, function: Callable[[Any], Any], grid: Array, sensors: int) -> None:
        if not callable(function):
            raise TypeError(
                "atoms must be a function from parameters to a matrix, not "
                f"{type(function).__name__}; for a fixed matrix use solve"
            )
        self._function = function
        self._sensors = sensors
        self._given, points = read_array("grid", grid, shapes="(P,) or (P, D)")
        if self._given.complex_:
            raise TypeError("grid must be real; give a complex parameter as two real ones")
        grid = points.reshape(len(points), -1)
        self.double = True
        if not self.evaluate(grid).any():
            raise ValueError("atoms is zero on the whole grid")

        # Quantiles follow a logarithmic axis, and smooth over a scattered one.
        per_axis = math.ceil(len(grid) ** (1 / grid.shape[1]))
        axes = [np.unique(values) for values in grid.T]
        self._knots = [np.quantile(a, np.linspace(0, 1, min(len(a), per_axis))) for a in axes]
        self._gaps = [np.gradient(k) if len(k) > 1 else np.zeros(1) for k in self._knots]
        self.low = grid.min(axis=0)
        self.high = grid.max(axis=0)
        inward = np.where(grid > (self.low + self.high) / 2, -1, 1)
        self.grid = grid + _START_OFFSET * inward * self.spacing(grid)
        self.on_grid = self.unit(self.grid)

        sample = np.random.default_rng(0).permutation(self.grid)[:_SAMPLED_POINTS]
        periods = np.array([self._period(axis, sample) for axis in range(len(axes))])
        self.is_periodic = periods > 0
        self.high = np.where(self.is_periodic, self.low + periods, self.high)
        self._steepest = self._slopes(sample).max(axis=0)

    def shaped_as_grid(self, points: HostArray) -> HostArray:
        return points.reshape(len(points), *self._given.shape[1:])

    def evaluate(self, points: HostArray) -> HostArray:
        """The caller's (M, K) matrix, checked."""
        home = self._given.home
        double = self._given.double or is_numpy(home)  # other libraries refuse mixed precisions
        shaped = self.shaped_as_grid(points)
        given = read_input("the value of atoms", self._function(send(shaped, home, double=double)))
        expected = (self._sensors, len(points))
        if given.shape != expected and (given.shape, len(points)) != (expected[:1], 1):
            raise ValueError(
                f"atoms must return {expected}, a row for each row of y and a column for each of "
                f"the {len(points)} points it was given, but returned {given.shape}"
            )
        self.double &= double and given.double
        matrix = receive(given).reshape(expected)
        if not (finite := np.isfinite(matrix).all(axis=0)).all():
            raise ValueError(f"atoms must be finite, but is not at {shaped[finite.argmin()]}")
        return matrix

    def unit(self, points: HostArray) -> HostArray:
        """(M, K) atoms of norm one; a zero atom stays zero."""
        if not len(points):
            return self.on_grid[:, :0]
        matrix = self.evaluate(points)
        return matrix / column_scales(matrix)

    def spacing(self, points: HostArray) -> HostArray:
        """(K, D): the grid's step near each point, the unit in which parameters are compared."""
        return np.stack(list(map(np.interp, points.T, self._knots, self._gaps)), axis=1)

    def derivatives(self, points: HostArray) -> HostArray:
        """(M, K·D): the change of each unit atom per grid spacing, by differences within range."""
        dimensions = points.shape[1]
        spacing = self.spacing(points)
        shifts = _DIFFERENCE_STEP * spacing[:, :, None] * np.eye(dimensions)
        ends = np.clip([points[:, None] + shifts, points[:, None] - shifts], self.low, self.high)
        after, before = np.hsplit(self.unit(ends.reshape(-1, dimensions)), 2)
        lengths = (ends[0] - ends[1]).sum(axis=2)
        factors = np.divide(spacing, lengths, out=np.zeros_like(spacing), where=lengths > 0)
        return np.asarray((after - before) * factors.ravel())

    def within_range(self, points: HostArray) -> HostArray:
        """(K, D) points, wrapped around each periodic axis and held at the ends of the others."""
        periods = np.where(self.is_periodic, self.high - self.low, 1)
        turns = self.is_periodic * np.floor((points - self.low) / periods)
        return np.asarray(np.clip(points - turns * periods, self.low, self.high))

    def may_stick(self, points: HostArray) -> HostArray:
        """(K,): whether a point has a parameter with hardly any slope, as azimuth at a pole."""
        return np.asarray((self._slopes(points) < _FLAT * self._steepest).any(axis=1))

    def _slopes(self, points: HostArray) -> HostArray:
        return np.asarray(np.linalg.norm(self.derivatives(points), axis=0).reshape(points.shape))

    def _period(self, axis: int, sample: HostArray) -> float:
        """The length after which an axis is back at its first atoms, at most a step past its last.

        It is 0 if there is none. The other parameters take their values in the (S, D) `sample`.
        """
        knots = self._knots[axis]
        if len(knots) < 3:
            return 0
        first = knots[0]
        last = knots[-1]
        step = np.diff(knots).max()

        def distance(one: float, other: float) -> float:
            points = np.tile(sample, (2, 1))
            points[:, axis] = np.repeat([one, other], len(sample))
            ones, others = np.hsplit(self.unit(points), 2)
            return float(np.linalg.norm(ones - others * np.vecdot(others.T, ones.T)))

        one_step = distance(last, last - step)
        gap = distance(last, first)
        if gap < _SAME_ATOM * one_step:
            return float(last - first)
        if gap < 2 * one_step:
            with suppress(Exception), np.errstate(all="ignore"):  # atoms may be undefined there
                best = minimize_scalar(
                    lambda steps: distance(last + steps * step, first),
                    bounds=(0, 1),
                    options={"xatol": 1e-9},
                )
                if best.fun < _SAME_ATOM * one_step:
                    return float(last + best.x * step - first)
        return 0


def column_scales(matrix: HostArray) -> HostArray:
    """Each column's norm, or one for a zero column."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1)
