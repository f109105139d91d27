"""The caller's function and grid: unit atoms, their derivatives, and the parameters' range."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from mmv_gpu._call.inputs import read_input
from mmv_gpu._devices import is_numpy
from mmv_gpu._fields.continuous.arrays import read_array, receive, send
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu.backend import Array

# In grid spacings: long enough for single-precision atoms, and good to 1e-4 on a coarse grid.
_DIFFERENCE_STEP = 0.01
# Unit atoms whose distance is under this share of a grid step's are the same atom.
_SAME_ATOM = 0.2


class Atoms:
    """Parameters are (K, D) here, whatever the shape of the caller's grid."""

    def __init__(self, function: Callable[[Any], Any], grid: Array, sensors: int) -> None:
        if not callable(function):
            raise TypeError(
                "atoms must be a function from parameters to a matrix, not "
                f"{type(function).__name__}; for a fixed matrix use solve"
            )
        self._function, self._sensors = function, sensors
        self._given, points = read_array("grid", grid, shapes="(P,) or (P, D)")
        if self._given.complex_:
            raise TypeError("grid must be real; give a complex parameter as two real ones")
        self.grid = points.reshape(len(points), -1)
        self.double = True
        self.on_grid = self.unit(self.grid)
        if not self.on_grid.any():
            raise ValueError("atoms is zero on the whole grid")

        # Quantiles follow a logarithmic axis, and smooth over a scattered one.
        per_axis = math.ceil(len(self.grid) ** (1 / self.grid.shape[1]))
        axes = [np.unique(values) for values in self.grid.T]
        self._knots = [np.quantile(a, np.linspace(0, 1, min(len(a), per_axis))) for a in axes]
        self._gaps = [np.gradient(k) if len(k) > 1 else np.zeros(1) for k in self._knots]
        self.low = self.grid.min(axis=0)
        self.high = np.array([self._upper_end(axis, values) for axis, values in enumerate(axes)])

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

    def _upper_end(self, axis: int, values: HostArray) -> float:
        """The last of an axis's sorted values, or a step more if that closes a period."""
        if len(values) > 2:
            # A central point, as at a pole or an edge the atom may not depend on this axis.
            points = np.tile(np.median(self.grid, axis=0), (4, 1))
            points[:, axis] = values[-1], values[-2], values[0], 2 * values[-1] - values[-2]
            last, previous, first = self.unit(points[:3]).T
            step = _distance(last, previous)
            if abs(_distance(last, first) - step) < _SAME_ATOM * step:
                with suppress(ValueError), np.errstate(all="ignore"):  # it may be undefined there
                    if _distance(self.unit(points[3:])[:, 0], first) < _SAME_ATOM * step:
                        return float(points[3, axis])
        return float(values[-1])


def column_scales(matrix: HostArray) -> HostArray:
    """Each column's norm, or one for a zero column."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1)


def _distance(one: HostArray, other: HostArray) -> float:
    """The sine of the angle between two unit atoms."""
    return float(np.linalg.norm(one - other * np.vdot(other, one)))
