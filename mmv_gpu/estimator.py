"""The solver as a scikit-learn regressor. Needs the extra `sklearn`."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mmv_gpu._core.settings import switch, whole_number
from mmv_gpu._fields.centring import column_means, without_mean
from mmv_gpu._solver import solve
from mmv_gpu._system.extras import require_extra

require_extra("sklearn", "sklearn", "mmv_gpu.estimator")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["JointSparseRegressor"]

_ACCEPTED: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}


class JointSparseRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Least squares on a few features that all targets share, without shrinkage.

    Args:
        sparsity: The most features to use, or None to find the number from the data.
        fit_intercept: Whether each target gets a constant term, which `sparsity` does not count.
        device: Where to fit, as for `mmv_gpu.solve`. Sparse X needs the CPU.

    Attributes:
        coef_: (n_targets, n_features), or (n_features,) for a one-dimensional y.
        intercept_: (n_targets,), or a number for a one-dimensional y.
        support_: Boolean (n_features,): the features in use.
    """

    # Not a setting. It is how SelectFromModel recognises a model with exact zeros; without it,
    # the default threshold is the mean importance, which drops the weaker features of the support.
    penalty = "l1"

    def __init__(
        self, sparsity: int | None = None, fit_intercept: bool = True, device: object = None
    ) -> None:
        self.sparsity = sparsity
        self.fit_intercept = fit_intercept
        self.device = device

    def fit(self, X: Any, y: Any) -> Self:
        """Fit X, (n_samples, n_features), to y, (n_samples,) or (n_samples, n_targets)."""
        centred = switch("fit_intercept", self.fit_intercept)
        sparsity = None if self.sparsity is None else whole_number("sparsity", self.sparsity, 0)
        X, y = validate_data(
            self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=1 + centred,
            **_ACCEPTED,
        )  # fmt: skip
        y = y.toarray() if sparse.issparse(y) else y
        y = y.astype(np.float64)
        phi, targets = (without_mean(X), without_mean(y)) if centred else (X, y)
        if sparsity is not None:
            sparsity = min(sparsity, *phi.shape)  # a grid or a small fold may ask for more

        # X alone sets the precision, as in scikit-learn's own linear models.
        result = solve(phi, targets.astype(X.dtype), sparsity, device=self.device)
        offset = column_means(y) - column_means(X) @ result.solution
        self.coef_: NDArray[Any] = result.solution.T
        self.intercept_ = (offset if centred else np.zeros_like(offset)).astype(X.dtype)[()]
        self.support_: NDArray[np.bool_] = result.support
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        """(n_samples, n_features) → (n_samples,) or (n_samples, n_targets), as y was."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_ACCEPTED)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
