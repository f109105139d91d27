"""The chosen rows that do not stand clear of the best one left out."""

from typing import Any

from mmv_gpu._core.fit import Fit
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu._methods.auto.count import Criterion
from mmv_gpu.backend import Array

_LEAST_TAIL = 4
"""Fewer weak rows may be chance, and are no tail."""
_ROWS_FOR_A_WEAK_ONE = 10
"""In a tail, at least one row in so many is weak. A few are among any Gaussian rows."""


def weak_rows(criterion: Criterion, problem: ScaledProblem, fit: Fit) -> Array:
    """(B,): their number, as a float."""
    backend = problem.backend
    _, samples, _ = criterion.on_device(problem)
    price = criterion.price(problem, fit.counts, fit.misfit)
    is_weak = _is_weak(
        backend,
        fit.losses,
        counts=fit.counts[:, None],
        samples=samples[:, None],
        gain=fit.gain[:, None],
        price=price[:, None],
        signals=criterion.sizes.signals,
    )
    return backend.xp.sum(is_weak, axis=1)


@elementwise
def _is_weak(
    xp: Any, losses: Array, counts: Array, samples: Array, gain: Array, price: Array, signals: int
) -> Array:
    # Fewer signals spread the rows' gains wider, and so does a fit that leaves few measurements.
    counts = xp.astype(counts, losses.dtype)
    free = samples - counts
    crowding = counts / xp.where(free < 1, 1.0, free)
    margin = (2 + 2 / signals) * xp.where(crowding < 1, 1.0, crowding)
    is_weak = (losses > 0) & (losses < margin * xp.maximum(gain, price))
    return xp.astype(is_weak, losses.dtype)


def rows_fade(criterion: Criterion, problem: ScaledProblem, fit: Fit) -> Array:
    """(B,): `is_compressible` for any count. Rows that only fit noise are left out of account."""
    xp = problem.backend.xp
    price = criterion.price(problem, fit.counts, fit.misfit)
    losses = xp.where(fit.losses > price[:, None], fit.losses, 0.0)
    weak = weak_rows(criterion, problem, fit._replace(losses=losses))
    significant = fit._replace(
        counts=xp.count_nonzero(losses, axis=1), weakest=xp.maximum(fit.weakest, price)
    )
    is_inexact = fit.misfit > criterion.target_misfit
    return is_compressible(criterion, problem, significant, weak) & is_inexact


def is_compressible(criterion: Criterion, problem: ScaledProblem, fit: Fit, weak: Array) -> Array:
    """(B,): the rows fade into the residual with no gap, over more decades than Gaussian ones."""
    strongest = problem.backend.xp.max(fit.losses, axis=1)
    # The energies of Gaussian rows spread further the fewer entries each has.
    gaussian_decades = 1.6 + 2.4 / criterion.sizes.signals
    return _fades(problem.backend, weak, fit.counts, strongest, fit.weakest, 10**gaussian_decades)


@elementwise
def _fades(
    xp: Any, weak: Array, counts: Array, strongest: Array, weakest: Array, ratio: float
) -> Array:
    has_tail = (weak >= _LEAST_TAIL) & (
        _ROWS_FOR_A_WEAK_ONE * weak >= xp.astype(counts, weak.dtype)
    )
    return has_tail & (strongest > ratio * weakest)
