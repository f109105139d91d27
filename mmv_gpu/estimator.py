"""The solver as scikit-learn regressors. Needs the extra `sklearn`."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mmv_gpu._call.labels import tables_among, warn_of_labels
from mmv_gpu._core.settings import is_dominant, read_include, switch, whole_number
from mmv_gpu._fields.regression import LeastSquares, Samples, target_scales
from mmv_gpu._system.extras import require_extra

require_extra("sklearn", "sklearn", "mmv_gpu.estimator")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.metrics import r2_score  # noqa: E402
from sklearn.model_selection import KFold, check_cv  # noqa: E402
from sklearn.utils.parallel import Parallel  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

from mmv_gpu._fields.cross_validation import (  # noqa: E402
    Search,
    make_folds,
    overfitting_allowed,
    with_ridge,
)

__all__ = ["JointSparseRegressor", "JointSparseRegressorCV"]

_ACCEPTED: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}
_FEW_ENTRIES = 2**21
"""Up to here cross-validation makes a sparse X dense, on which a path is several times quicker."""


class _Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """What the two share: reading the data and the settings, and the fitted linear model."""

    # Not a setting. It is how SelectFromModel recognises a model with exact zeros; without it,
    # the default threshold is the mean importance, which drops the weaker features of the support.
    penalty = "l1"

    def predict(self, X: Any) -> NDArray[Any]:
        """(n_samples, n_features) → (n_samples,) or (n_samples, n_targets), as y was."""
        check_is_fitted(self)
        X = validate_data(self, _unmasked_x(X), reset=False, **_ACCEPTED)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the targets, without the masked entries of y."""
        warn_of_labels(tables_among({"X": X, "y": y, "sample_weight": sample_weight}))
        if not _has_mask(y):
            return float(super().score(X, y, sample_weight))
        weights = _read_weights(sample_weight, y)
        y = y.filled(0).reshape(len(y), -1)
        predicted = self.predict(X)
        predicted = predicted.reshape(len(predicted), -1)
        scores = [
            r2_score(true[weight > 0], guess[weight > 0], sample_weight=weight[weight > 0])
            for true, guess, weight in zip(y.T, predicted.T, weights.T, strict=True)
            if np.count_nonzero(weight) > 1  # R² needs two samples
        ]
        return float(np.mean(scores)) if scores else math.nan

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Samples, tuple[int, ...]]:
        """The samples, and the shape of one sample's y."""
        least = 1 + switch("fit_intercept", self.fit_intercept)
        warn_of_labels(tables_among({"X": X, "y": y, "sample_weight": sample_weight}))
        X, values = validate_data(
            self, _unmasked_x(X), y.filled(0) if _has_mask(y) else y,
            multi_output=True, y_numeric=True, ensure_min_samples=least, **_ACCEPTED,
        )  # fmt: skip
        values = values.toarray() if sparse.issparse(values) else values
        weights = _read_weights(sample_weight, y if _has_mask(y) else values)
        if (present := np.count_nonzero(weights, axis=0).max()) < least:
            raise ValueError(
                f"{present} sample(s) have an unmasked y and a sample_weight above zero, "
                f"but the fit needs {least}"
            )
        targets = values.astype(np.float64).reshape(weights.shape)
        return Samples(X, targets, weights / weights.max()), values.shape[1:]

    def _solver_options(self) -> dict[str, Any]:
        size = whole_number("group_size", self.group_size, 1)
        features = self.n_features_in_
        if features % size:
            raise ValueError(f"group_size must be a divisor of the {features} features, not {size}")
        return {
            "nonnegative": self.nonnegative,
            "group_size": size,
            "include": () if self.include is None else self._included_groups(size),
            "effort": self.effort,
            "device": self.device,
        }

    def _included_groups(self, size: int) -> tuple[int, ...]:
        """`include` as numbers. A feature's name stands for its group."""
        include = self.include
        names = list(getattr(self, "feature_names_in_", ()))
        items = [include] if isinstance(include, str) else include
        if np.iterable(items) and any(isinstance(item, str) for item in items):
            for item in items:
                if isinstance(item, str) and item not in names:
                    cause = "no such column" if names else "no column names"
                    raise ValueError(f"include names {item!r}, but X has {cause}")
            include = {names.index(one) // size if isinstance(one, str) else one for one in items}
        return read_include(include, self.n_features_in_ // size)

    def _keep(
        self, problem: LeastSquares, result: Any, shape: tuple[int, ...], scales: Any = 1
    ) -> Self:
        """Set the model from the solver's `result`, for targets that were divided by `scales`."""
        dtype = problem.y.dtype
        self.coef_: NDArray[Any] = (result.solution * scales).T.reshape(*shape, -1).astype(dtype)
        intercept = problem.intercept(result.solution) * scales
        self.intercept_ = intercept.reshape(shape).astype(dtype)[()]
        self.support_: NDArray[np.bool_] = result.support
        return self


class JointSparseRegressor(_Regressor):
    """Least squares on a few features that all targets share, by default without shrinkage.

    Args:
        sparsity: The most features (or groups) to use; None to find the number from the data; or
            "dominant" for only those that stand out from the model's own error.
        fit_intercept: Whether each target gets a constant term, which `sparsity` does not count.
        device: Where to fit, as for `mmv_gpu.solve`. Sparse X needs the CPU.
        ridge: Shrinkage without units: `Ridge`'s alpha / n_samples, on standardised features.
            One number, or one for each feature.
        nonnegative: Whether no coefficient is negative. The intercept may be.
        group_size: Consecutive features that enter or leave together.
        include: The features (or groups) always in use, as numbers, a boolean mask or a data
            frame's column names. `sparsity` counts them.
        effort: How hard to search: "greedy", "fast", "normal" or "thorough".

    Attributes:
        coef_: (n_targets, n_features), or (n_features,) for a one-dimensional y.
        intercept_: (n_targets,), or a number for a one-dimensional y.
        support_: Boolean (n_features,): the features in use.
    """

    def __init__(
        self,
        sparsity: int | str | None = None,
        fit_intercept: bool = True,
        device: object = None,
        *,
        ridge: Any = 0.0,
        nonnegative: bool = False,
        group_size: int = 1,
        include: Any = None,
        effort: str = "normal",
    ) -> None:
        self.sparsity = sparsity
        self.fit_intercept = fit_intercept
        self.device = device
        self.ridge = ridge
        self.nonnegative = nonnegative
        self.group_size = group_size
        self.include = include
        self.effort = effort

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the later settings.
        super().__setstate__(vars(JointSparseRegressor()) | state)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit X, (n_samples, n_features), to y, (n_samples,) or (n_samples, n_targets).

        Masked entries of y are left out, as are samples whose `sample_weight` is zero.
        """
        samples, shape = self._read(X, y, sample_weight)
        options = self._solver_options()
        problem = LeastSquares.of(samples, self.fit_intercept)
        sparsity = self.sparsity
        if sparsity is not None and not is_dominant(sparsity):
            most = problem.most_groups(options["group_size"])  # a small fold may have fewer
            sparsity = min(whole_number("sparsity", sparsity, 0), most)
        result = problem.solve(sparsity, ridge=self.ridge, **options)
        return self._keep(problem, result, shape)


class JointSparseRegressorCV(_Regressor):
    """`JointSparseRegressor` on standardised targets, with count and ridge by cross-validation.

    Args:
        max_sparsity: The most features (or groups) to try, or None for as many as help.
        cv: A number of consecutive folds, a splitter, or pairs of training and test rows, as in
            scikit-learn. None is five shuffled folds, the same at every fit.
        n_jobs: The folds to fit at once, as in scikit-learn.
        fit_intercept, device, nonnegative, group_size, include, effort: As for
            `JointSparseRegressor`.

    Attributes:
        coef_, intercept_, support_: As for `JointSparseRegressor`, in the units of y.
        sparsity_, ridge_: The choice, with which all samples were then fitted. The features in
            `include` have no ridge.
        cv_results_: The arrays "sparsity", "ridge" and "mse", with an entry for each pair tried.
            The error is that of the standardised targets on held-out samples.
    """

    def __init__(
        self,
        *,
        max_sparsity: int | None = None,
        cv: Any = None,
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        device: object = None,
        nonnegative: bool = False,
        group_size: int = 1,
        include: Any = None,
        effort: str = "fast",
    ) -> None:
        self.max_sparsity = max_sparsity
        self.cv = cv
        self.n_jobs = n_jobs
        self.fit_intercept = fit_intercept
        self.device = device
        self.nonnegative = nonnegative
        self.group_size = group_size
        self.include = include
        self.effort = effort

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """As `JointSparseRegressor.fit`. `groups`, (n_samples,), are labels for the splitter."""
        samples, shape = self._read(X, y, sample_weight)
        options = self._solver_options()
        most = self.max_sparsity
        if most is not None:
            most = whole_number("max_sparsity", most, len(options["include"]))
        splits = self._splits(samples, shape, groups)
        if sparse.issparse(samples.x) and math.prod(samples.x.shape) <= _FEW_ENTRIES:
            samples = samples._replace(x=samples.x.toarray())
        scales = target_scales(samples, self.fit_intercept)
        samples = samples._replace(y=samples.y / scales)
        folds = make_folds(samples, splits, self.fit_intercept)

        with Parallel(self.n_jobs) as jobs:
            search = Search(folds, most, options, jobs)
            self.sparsity_, self.ridge_ = search.run()
        columns = zip(*((*pair, error) for pair, error in search.errors.items()), strict=True)
        names = "sparsity", "ridge", "mse"
        self.cv_results_ = dict(zip(names, map(np.array, columns), strict=True))

        problem = LeastSquares.of(samples, self.fit_intercept)
        options = with_ridge(options, self.ridge_, self.n_features_in_)
        with overfitting_allowed():
            result = problem.solve(self.sparsity_, **options)
        return self._keep(problem, result, shape, scales)

    def _splits(self, samples: Samples, shape: tuple[int, ...], groups: Any) -> list[Any]:
        if self.cv is not None:
            return list(check_cv(self.cv).split(samples.x, samples.y.reshape(-1, *shape), groups))
        if groups is not None:
            raise ValueError("groups needs a cv that uses them, such as GroupKFold()")
        # Tables are often sorted, and consecutive folds would then differ in kind.
        rows = samples.present_rows()
        splitter = KFold(min(5, max(len(rows), 2)), shuffle=True, random_state=0)
        return [(rows[train], rows[test]) for train, test in splitter.split(rows)]


def _has_mask(array: Any) -> bool:
    return isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array)


def _unmasked_x(X: Any) -> Any:
    """scikit-learn's checks would drop a mask and read what it hides."""
    if _has_mask(X):
        raise ValueError("X has masked entries: fill them in or drop those samples")
    return X


def _read_weights(value: Any, y: NDArray[Any]) -> NDArray[np.float64]:
    """(n_samples, n_targets): `sample_weight`, but zero where y is masked."""
    samples = len(y)
    if value is None or np.isscalar(value):
        value = np.full(samples, 1 if value is None else value)
    elif isinstance(value, np.ma.MaskedArray):
        value = value.filled(0)
    weights = check_array(value, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (samples,):
        raise ValueError(f"sample_weight must have shape ({samples},), not {weights.shape}")
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative, but holds {weights.min()}")
    return np.where(np.ma.getmaskarray(y).reshape(samples, -1), 0, weights[:, None])
