"""The count and the ridge that predict held-out samples best, from few calls of the solver."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.parallel import Parallel, delayed

from mmv_gpu._fields.regression import LeastSquares, Samples

_RIDGES = (0.0, 1e-5, 1e-3, 0.01, 0.1, 0.3, 1.0, 3.0, 10.0)
_FIRST_RIDGE = _RIDGES.index(0.1)
_FIRST_PATH = 24
_LONGEST_PATH = 96
"""A path's cost grows with the cube of its length; larger counts are tried singly."""
_NEAR_THE_END = 0.7
"""Errors are noisy, so a best count above this share of those tried calls for more."""
_LEAST_GAIN = 0.002
"""The share of the error that one more feature, or a step to another ridge, must remove."""
_CLEAR_GAIN = 0.015
"""A share that is worth any number of features."""
_TALL = 8
"""With so many samples to a feature, the error varies slowly with the ridge:"""
_FLAT_IF_TALL = 0.05
"""after a step that changes it by less than this share, no other is worth its calls."""
_POOR_FIT = 0.5
"""An error, of targets whose variance is 1."""

Errors: TypeAlias = dict[tuple[int, float], float]
"""The held-out mean squared error at each (count, ridge)."""


@contextmanager
def overfitting_allowed() -> Iterator[None]:
    """The solver warns of fits that may mean nothing. Here the held-out samples judge that."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning)
        yield


def with_ridge(options: dict[str, Any], ridge: float, features: int) -> dict[str, Any]:
    """The solver's `options`, with a `ridge` on all features but the included ones.

    The caller knows that those matter, so what suits the many candidates must not shrink them.
    """
    is_free = ~np.isin(np.arange(features) // options["group_size"], options["include"])
    return options | {"ridge": ridge * is_free}


class Fold(NamedTuple):
    train: LeastSquares
    test: Samples

    def squared_errors(self, length: int, **options: Any) -> NDArray[np.float64]:
        """Weighted sums over the test samples, at every count from 0 to `length`.

        If that is too long for a path, there is one, at `length` alone.
        """
        is_path = 0 < length <= _LONGEST_PATH
        with overfitting_allowed():
            fits = self.train.solve(length, path=is_path, **options).solution
        fits = np.concatenate([np.zeros_like(fits[:1]), fits]) if is_path else fits[None]
        used = np.flatnonzero(fits.any(axis=(0, 2)))
        x = self.test.x[:, used]
        y = self.test.y
        weights = self.test.weights
        pairs = zip(fits[:, used].astype(np.float64), self.train.intercept(fits), strict=True)
        return np.array([np.vdot(weights, (x @ fit + offset - y) ** 2) for fit, offset in pairs])


def make_folds(samples: Samples, splits: Iterable[Any], centred: bool) -> list[Fold]:
    """From pairs of training and test rows, less those that missing samples leave empty."""
    folds = []
    for train_rows, test_rows in splits:
        train = samples.take(train_rows)
        test = samples.take(test_rows)
        # The error of a target that the training samples lack says nothing about the model.
        is_learnt = np.count_nonzero(train.weights, axis=0) > centred
        test = test._replace(weights=test.weights * is_learnt)
        if test.weights.any():
            folds.append(Fold(LeastSquares.of(train, centred), test))
    if not folds:
        raise ValueError(
            f"cv gave no split with a test sample and {1 + centred} or more training samples "
            "of nonzero weight"
        )
    return folds


class Search:
    """Steps from ridge to ridge while that helps, with paths only as long as they need be.

    `options` are the solver's, with `include` as a tuple.
    """

    def __init__(
        self, folds: list[Fold], max_sparsity: int | None, options: dict[str, Any], jobs: Parallel
    ) -> None:
        self._folds = folds
        self._options = options
        self._jobs = jobs
        self._least = len(options["include"])
        room = min(fold.train.most_groups(options["group_size"]) for fold in folds)
        self._most = room if max_sparsity is None else min(room, max_sparsity)
        self._path_length = min(self._least + _FIRST_PATH, self._most)
        self._entries = sum(fold.test.weights.sum() for fold in folds)
        self._rounding = float(np.finfo(folds[0].train.y.dtype).eps) ** 1.5
        self.errors: Errors = {}

    def run(self) -> tuple[int, float]:
        """The chosen count and ridge."""
        rows, features = self._folds[0].train.phi.shape[-2:]
        flat = _FLAT_IF_TALL if rows >= _TALL * features else 0
        first = best = self._try_ridge(_RIDGES[_FIRST_RIDGE])
        for ridges in (_RIDGES[_FIRST_RIDGE - 1 :: -1], _RIDGES[_FIRST_RIDGE + 1 :]):
            for ridge in ridges:
                error = self._try_ridge(ridge)
                if abs(error - best) < flat * best:
                    return self._simplest(self.errors)
                if best <= error * (1 + _LEAST_GAIN) + self._rounding:
                    break
                best = error
            if best < first:
                break
        # Many weak features under a strong ridge can be a second minimum, which steps do not reach.
        if features > rows and best > _POOR_FIT and (self._least, 1.0) not in self.errors:
            self._try_ridge(1.0)
        return self._simplest(self.errors)

    def _try_ridge(self, ridge: float) -> float:
        """The least error at any count."""
        errors: Errors = {}
        length = self._path_length
        while True:
            errors |= self._try_length(ridge, length)
            if length == self._most or self._simplest(errors)[0] <= _NEAR_THE_END * length:
                break
            if length < _LONGEST_PATH:
                length = self._path_length = min(2 * length, _LONGEST_PATH, self._most)
            else:
                length = min(math.ceil(1.25 * length), self._most)
        self.errors |= errors
        return min(errors.values())

    def _try_length(self, ridge: float, length: int) -> Errors:
        options = with_ridge(self._options, ridge, self._folds[0].test.x.shape[1])
        sums = self._jobs(delayed(fold.squared_errors)(length, **options) for fold in self._folds)
        means = np.sum(sums, axis=0) / self._entries
        numbered = enumerate(means.tolist(), start=length + 1 - len(means))
        return {(count, ridge): error for count, error in numbered if count >= self._least}

    def _simplest(self, errors: Errors) -> tuple[int, float]:
        """The least count that is about as good as the best, with its best ridge."""
        least, best_count = min((error, count) for (count, _), error in errors.items())
        count, _, ridge = min(
            (count, error, ridge)
            for (count, ridge), error in errors.items()
            if error - least - self._rounding
            <= least * min(_LEAST_GAIN * (best_count - count), _CLEAR_GAIN)
        )
        return count, ridge
