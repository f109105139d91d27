"""Values that single precision can hold.

A fit is made in double precision. Columns that differ only by their own rounding then seem
independent, and get huge values that cancel. Rounding each by a share ε adds about ε²‖S‖² to the
misfit, which is the term of a ridge. So a ridge is what such a fit lacks.
"""

import numpy as np

from mmv_gpu._core.fit import Fit
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import energy
from mmv_gpu._methods.auto.state import Search, either, fitted, slots_of

_ROUNDING = 2.0**-24
"""The relative error of storing a number in single precision."""
_RIDGE = 1e-10
"""With it ‖S‖² is at most 1/(4·ridge), so that rounding adds under 1e-5 to the misfit."""
_UNNOTICED = 1e-8
"""A misfit, of which the root is 1e-4."""


def fit_for_single_precision(search: Search, problem: ScaledProblem, fit: Fit) -> Fit:
    """`fit`, made again with a small ridge where rounding its values would spoil it."""
    backend = problem.backend
    xp = backend.xp
    are_independent = (
        search.route.is_incoherent and 4 * fit.answer.shape[-1] <= 3 * problem.y.shape[3]
    )
    if are_independent or not backend.has_double:
        return fit
    is_spoilt = _ROUNDING**2 * energy(backend, fit.answer) > _UNNOTICED
    if not backend.to_host(xp.any(is_spoilt)):
        return fit
    ridge = backend.asarray(np.full(problem.sensing.shape[1], _RIDGE))
    if problem.ridge is not None:
        ridge = ridge + problem.ridge
    damped = fitted(problem._replace(ridge=ridge), slots_of(problem, fit), fit.gain)
    if problem.ridge is None:  # whose term the caller has not asked for
        damped = damped._replace(misfit=energy(backend, damped.residual) + problem.outside)
    return either(backend, is_spoilt, damped, fit)
