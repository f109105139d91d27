"""A long Y as M signals with the same covariance, on which every support has the same misfit."""

import numpy as np

from mmv_gpu._core.fit import Fit
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import hermitian, nonzero_or_one
from mmv_gpu._linalg.signals import principal_signals, rounding_energy
from mmv_gpu._methods.auto.route import repays_narrowing
from mmv_gpu._methods.auto.state import Search, fitted, slots_of
from mmv_gpu._sensing.base import multiply

_LEAST_MISFIT = 1e-6
"""The covariance squares Y, so it gives a smaller misfit to fewer than ten digits."""


def narrowed(search: Search, problem: ScaledProblem) -> tuple[Search, ScaledProblem]:
    """The problem that the stages search: with no sum, and M unsigned signals where that pays."""
    backend = problem.backend
    m = problem.y.shape[3]
    if problem.options.sum_to_one:
        problem = problem.with_options(sum_to_one=False)
    if not repays_narrowing(problem):
        return search, problem
    y, eigenvalues = principal_signals(backend, problem.y)
    is_needed = backend.to_host(backend.xp.any(eigenvalues > 0, axis=(0, 1)))
    rank = max(int(np.count_nonzero(is_needed)), 1)
    criterion = search.criterion.no_finer_than(rounding_energy(backend, y))
    narrow = problem._replace(y=y[:, :, m - rank :, :])  # the strongest come last
    narrow = narrow.with_options(nonnegative=False)
    return search._replace(criterion=criterion), narrow


def widened(problem: ScaledProblem, narrow: ScaledProblem, fit: Fit) -> Fit:
    """The fit to all signals on the rows of a `fit` to the `narrow` ones."""
    backend = problem.backend
    if problem.options.nonnegative or backend.to_host(fit.misfit).min() < _LEAST_MISFIT:
        return fitted(problem, slots_of(problem, fit), fit.gain)
    # Each signal is a mixture of the orthogonal narrow ones, and its answer the same of theirs.
    energies = nonzero_or_one(backend, backend.sum_squares(narrow.y, -1))
    mixture = hermitian(backend, narrow.y / energies[..., None]) @ fit.answer
    return fit._replace(answer=multiply(backend, problem.y, mixture))
