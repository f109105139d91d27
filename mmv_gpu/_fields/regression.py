"""A regression's samples, and the least-squares problem without an intercept that they pose."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mmv_gpu._call.inputs import read_y
from mmv_gpu._call.job import Job
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.request import read_request
from mmv_gpu._fields.centring import column_means, weighted, without_mean
from mmv_gpu._result import Result


class Samples(NamedTuple):
    x: Any
    """(n, features), dense or sparse."""
    y: NDArray[np.float64]
    """(n, targets)."""
    weights: NDArray[np.float64]
    """(n, targets): not negative, and zero where y is missing."""

    def take(self, rows: Any) -> "Samples":
        return Samples(self.x[rows], self.y[rows], self.weights[rows])

    def present_rows(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.weights.any(axis=1))

    def each_target(self) -> list["Samples"]:
        columns = zip(self.y.T, self.weights.T, strict=True)
        return [Samples(self.x, y[:, None], weights[:, None]) for y, weights in columns]


class LeastSquares(NamedTuple):
    """Coefficients S that fit y ≈ phi @ S predict (x − x_mean) @ S + y_mean."""

    phi: Any
    """(M, features); or (targets, M, features) if the targets differ in their samples."""
    y: NDArray[Any]
    """(M, targets), masked below the last row of a target that has fewer than M."""
    x_mean: NDArray[np.float64]
    """(features, 1 or targets)."""
    y_mean: NDArray[np.float64]
    """(targets,)."""

    @classmethod
    def of(cls, samples: Samples, centred: bool) -> "LeastSquares":
        if (samples.weights != samples.weights[:, :1]).any():
            return cls._stacked(samples, centred)
        # Missing samples must not count as degrees of freedom.
        x, y, weights = samples if samples.weights.all() else samples.take(samples.present_rows())
        weights = weights[:, 0]
        x_mean = np.zeros(x.shape[1])
        y_mean = np.zeros(y.shape[1])
        if centred and len(y):
            x_mean = column_means(x, weights)
            y_mean = column_means(y, weights)
            phi = without_mean(x, weights)
            y = without_mean(y, weights)
        else:
            phi = weighted(x, weights)
            y = weighted(y, weights)
        # X alone sets the precision, as in scikit-learn's own linear models.
        return cls(phi, y.astype(x.dtype), x_mean[:, None], y_mean)

    @classmethod
    def _stacked(cls, samples: Samples, centred: bool) -> "LeastSquares":
        """Each target is centred on its own samples, and so has its own matrix."""
        if sparse.issparse(samples.x):
            samples = samples._replace(x=samples.x.toarray())
        parts = [cls.of(target, centred) for target in samples.each_target()]
        rows = max(len(part.y) for part in parts)
        phis = np.zeros((len(parts), rows, samples.x.shape[1]), samples.x.dtype)
        y = np.ma.array(np.zeros((rows, len(parts)), phis.dtype), mask=True)
        for target, part in enumerate(parts):
            phis[target, : len(part.y)] = part.phi
            y[: len(part.y), target] = part.y[:, 0]
        x_means = np.hstack([part.x_mean for part in parts])
        return cls(phis, y, x_means, np.hstack([part.y_mean for part in parts]))

    def solve(self, sparsity: Any, *, path: bool = False, device: object, **options: Any) -> Result:
        """As `solve` or `solve_jsm2`, whichever `phi` calls for; or their path up to `sparsity`."""
        y = read_y(self.y)
        jsm2 = self.phi.ndim == 3
        matrices = Matrices(self.phi, device, None, jsm2=jsm2, y_home=y.home, y_shape=y.shape)
        return Job(matrices, read_request(matrices, y, sparsity, path, **options)).run()

    def most_groups(self, group_size: int) -> int:
        """The largest sparsity that the solver takes."""
        return int(min(self.phi.shape[-2:]) // group_size)

    def intercept(self, solution: NDArray[Any]) -> NDArray[np.float64]:
        """(..., features, targets) → (..., targets)."""
        return np.asarray(self.y_mean - np.vecdot(self.x_mean.T, solution.mT))


def target_scales(samples: Samples, centred: bool) -> NDArray[np.float64]:
    """(targets,): the deviation of each about its mean or about zero, or 1 if there is none."""
    scales = np.ones(samples.y.shape[1])
    for target, (y, weights) in enumerate(zip(samples.y.T, samples.weights.T, strict=True)):
        y = y[weights > 0, None]
        weights = weights[weights > 0]
        if len(y):
            rows = (without_mean if centred else weighted)(y, weights)
            scales[target] = np.hypot.reduce(rows[:, 0], initial=0) / np.sqrt(weights.sum()) or 1
    return scales
