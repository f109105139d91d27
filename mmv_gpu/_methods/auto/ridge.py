"""Finding the count under a ridge.

A ridge r lowers a row's gain by the factor d/(d + r), and so also the gain of a row of pure noise.
The price of a row assumes the whole gain, and under a ridge it would turn down rows that are
plainly there. So the rows are counted without the ridge, and then fitted with it.

Only the part of a ridge that shuts a row out stays in the count. A ridge r stands for a power of
1/r times the noise's, and a row whose power is too low to be told from noise is not sought.
"""

from collections.abc import Callable

import numpy as np

from mmv_gpu._core.fit import Fit
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import upload
from mmv_gpu._methods.auto.count import Sizes
from mmv_gpu._methods.auto.search import search_afresh
from mmv_gpu._methods.auto.state import Search, fitted, slots_of


def count_without_ridge(
    search: Search, problem: ScaledProblem, count: Callable[[ScaledProblem], Fit]
) -> Fit:
    """The fit under the `problem`'s ridge, with as many rows as `count` finds without it."""
    backend = problem.backend
    ridge = backend.to_host(problem.ridge)
    of_optional = np.delete(
        ridge.reshape(problem.groups, -1), list(problem.options.include), axis=0
    )
    least = of_optional.min(initial=np.inf)
    harmless = max(least, 1 / _faintest_power(search.criterion.sizes))
    excess = np.maximum(ridge - harmless, 0)
    in_the_count = upload(backend, excess, problem.ridge) if excess.any() else None
    counted = count(problem._replace(ridge=in_the_count))
    problem = problem._replace(beyond=None)
    if (of_optional == least).all():
        return fitted(problem, slots_of(problem, counted), counted.gain)

    # Ridges that differ also say which rows to prefer.
    counts = np.count_nonzero(backend.to_host(slots_of(problem, counted)) >= 0, axis=1)
    search = search._replace(criterion=search.criterion.with_sparsity(problem, counts))
    return search_afresh(search, problem._replace(sparsity=counts, noise_std=None)).fit


def _faintest_power(sizes: Sizes) -> float:
    """Over the noise's: the power of a row that gains about as much as the best of noise."""
    from scipy.special import gammainccinv

    half_freedom = sizes.signals * sizes.parts / 2
    price = gammainccinv(half_freedom, 1 / (sizes.groups + 1)) / half_freedom
    return max(float(price) - 1, 1e-30)
