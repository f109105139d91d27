"""A regression's samples, and the least-squares problem without an intercept that they pose."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmv_gpu._fields.centring import column_means, weighted, without_mean


class Samples(NamedTuple):
    x: Any
    """(n, features), dense or sparse."""
    y: NDArray[np.float64]
    """(n, targets)."""
    weights: NDArray[np.float64]
    """(n,), not negative."""

    def take(self, rows: Any) -> "Samples":
        return Samples(self.x[rows], self.y[rows], self.weights[rows])

    def present(self) -> "Samples":
        """Those that have a weight: the others must not count as degrees of freedom."""
        return self if self.weights.all() else self.take(np.flatnonzero(self.weights))


class LeastSquares(NamedTuple):
    """Coefficients S that fit y ≈ phi @ S predict (x − x_mean) @ S + y_mean."""

    phi: Any
    y: NDArray[Any]
    x_mean: NDArray[np.float64]
    y_mean: NDArray[np.float64]

    @classmethod
    def of(cls, samples: Samples, centred: bool) -> "LeastSquares":
        x, y, weights = samples.present()
        if centred:
            means = column_means(x, weights), column_means(y, weights)
        else:
            means = np.zeros(x.shape[1]), np.zeros(y.shape[1])
        rows = without_mean if centred else weighted
        # X alone sets the precision, as in scikit-learn's own linear models.
        return cls(rows(x, weights), rows(y, weights).astype(x.dtype), *means)

    def most_groups(self, group_size: int) -> int:
        """The largest sparsity that the solver takes."""
        return int(min(self.phi.shape) // group_size)

    def intercept(self, solution: NDArray[Any]) -> NDArray[np.float64]:
        """(..., features, targets) → (..., targets)."""
        return np.asarray(self.y_mean - self.x_mean @ solution)


def target_scales(samples: Samples, centred: bool) -> NDArray[np.float64]:
    """(targets,): the deviation of each about its mean or about zero, or 1 if there is none."""
    _, y, weights = samples.present()
    rows = (without_mean if centred else weighted)(y, weights)
    scales = np.hypot.reduce(rows, axis=0, initial=0) / np.sqrt(weights.sum())
    return np.where(scales > 0, scales, 1)
