"""The stop rule: how far each problem's fit can be trusted, by a few named tests."""

import math
from typing import Any

from mmv_gpu._core.fit import Fit
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu._linalg.scalars import for_each_problem
from mmv_gpu._methods.auto.chance import blind_fit
from mmv_gpu._methods.auto.count import Criterion, Sizes
from mmv_gpu.backend import Array

# The verdicts, in rising order of the work that they call for.
EMPTY = -1
"""There was no row to choose: Y is zero, or the sparsity leaves no room."""
FINISHED = 0
"""The fit is exact, or within `tol`."""
CLEAR = 1
"""A residual remains, and nothing suggests that other rows would do better."""
SUSPECT = 2
"""A few rows may be wrong, which other starts of the exchange would mend."""
UNSURE = 3
"""The residual may hide rows, or a high load may hide a better fit."""
CROWDED = 4
"""Unsure, and with so high a load that only the dearest stage is likely to help."""
UNSETTLED = 5
"""The exchange has not yet reached a local minimum."""

_BEYOND_CHANCE = 2.1
"""A fit that is no coincidence explains so many times the nats that it takes to name its rows."""
_DECISIVE_NATS = math.log(100)
_NARROW_PASS = 4
"""Among many signals, rows fitted to hidden ones gain up to so many times their price."""
_FAINT_POWER = 4 / 3
"""Of the residual that counts as exact. A row with less energy is lost in the rounding of ‖Y‖²."""
_HIGH_LOAD = 0.6
"""Up to this load a close call is between rows as weak as the noise, which no search settles."""
_CROWDED_LOAD = 0.78
"""Up to this load VAMP finds rows of equal size, the hardest kind."""


def verdicts(
    criterion: Criterion, problem: ScaledProblem, fit: Fit, is_settled: Array, is_incoherent: bool
) -> HostArray:
    """(B,) on the host."""
    backend = problem.backend
    max_count, samples, noise = criterion.on_device(problem)
    price = criterion.price(problem, fit.counts, fit.misfit) if criterion.finds_count else None
    blind = (None, None) if is_incoherent else blind_fit(problem, fit.counts, fit.groups.shape[1])
    measures = (
        max_count,
        samples,
        noise,
        fit.counts,
        fit.misfit,
        fit.weakest,
        fit.total,
        fit.spread,
        fit.gain,
        price,
        *blind,
        is_settled,
    )
    faint = problem.precision**_FAINT_POWER
    return backend.to_host(for_each_problem(backend, _verdicts, (criterion.sizes, faint), measures))


@elementwise
def _verdicts(
    xp: Any,
    sizes: Sizes,
    faint: float,
    max_count: Array,
    samples: Array,
    noise: Array,
    counts: Array,
    misfit: Array,
    weakest: Array,
    total: Array,
    spread: Array,
    gain: Array,
    price: Array | None,
    blind_misfit: Array | None,
    blind_dimensions: Array | None,
    is_settled: Array,
) -> Array:
    """For k of n groups, with m `samples` for each row of a group and a Y of unit energy."""
    n = sizes.groups
    m = samples
    k = xp.astype(counts, misfit.dtype)
    free = _at_least(xp, m - k, 0.5)
    signals = sizes.signals / signals_per_independent(xp, spread, free, sizes)

    # Coincidence: with so many supports to choose from, could a wrong one fit this well?
    # Naming one of C(n, k) supports takes k·ln(n/k) + (n − k)·ln(n/(n − k)) nats, by Stirling.
    chosen = _at_least(xp, k - sizes.fixed, 0.5)
    passed_over = _at_least(xp, n - chosen, 0.5)
    naming = xp.log(n / chosen)
    nats_of_a_row = _BEYOND_CHANCE * (naming - passed_over / chosen * xp.log(passed_over / n))
    # Each free sample of each signal is explained by half the log of the ratio of the misfits.
    blind_misfit = free / m if blind_misfit is None else xp.minimum(blind_misfit, free / m)
    dimensions = m if blind_dimensions is None else xp.minimum(k + blind_dimensions, m)
    nats_of_a_sample = _at_least(xp, 0.5 * signals * xp.log(blind_misfit / misfit), 0.0)
    # k rows are beyond chance while k·nats_of_a_row < (dimensions − k)·nats_of_a_sample.
    telling = (dimensions - sizes.fixed) * nats_of_a_sample / (nats_of_a_sample + nats_of_a_row)
    is_coincidence = chosen > telling

    # The load: the share of the samples that it takes to name the rows and fit their values.
    # A fit that is down to a known noise can hide no more rows than are beyond chance.
    sought = xp.where(noise > 0, xp.minimum(chosen, telling), chosen)
    load = (sizes.fixed + sought * (1 + naming / signals)) / m

    # Close call: are the odds against some single swap, addition or removal under 100 to 1?
    # Rows that outnumber the free samples stand in for a missing one, and hide most of its gain.
    margin = weakest - gain * _at_least(xp, k / free, 1.0)
    if price is not None:
        margin = xp.minimum(weakest - price, price - gain)
    is_close_call = log_odds(margin, misfit, free, sizes) < _DECISIVE_NATS

    is_suspect = is_coincidence | (is_close_call & (load > _HIGH_LOAD))
    is_unsure = (is_coincidence & (load > _HIGH_LOAD)) | (is_close_call & (load > _CROWDED_LOAD))

    # Narrow pass: rows that on average barely pay their price may be a few of many like them.
    if price is not None:
        is_narrow_pass = total <= _NARROW_PASS * (1 + 4 / signals) * k * price
        # With the noise known, hidden rows would have raised the count, and so the load.
        is_suspect &= (noise == 0) | (load > _HIGH_LOAD)
        is_unsure |= (noise == 0) & (is_coincidence | (is_close_call & is_narrow_pass))

    is_open = (misfit > sizes.target_misfit) & (max_count > sizes.fixed)
    verdict = xp.where(is_suspect, SUSPECT, xp.astype(is_open, xp.int8))
    verdict = xp.where(is_unsure, UNSURE, verdict)
    verdict = xp.where(is_unsure & (load > _CROWDED_LOAD), CROWDED, verdict)
    verdict = xp.where(is_open, verdict, FINISHED)

    # Among similar columns a wrong row fits nearly as well as the right one, whatever the load.
    # It then leaves a residual that another row would fit better than noise. Or ever fainter rows
    # patch it up, down to rounding, which only the rankings that weigh all columns see through.
    if blind_dimensions is not None:
        has_structure = log_odds(gain, misfit, free, sizes) > _beyond_noise(sizes)
        verdict = xp.where(has_structure & (verdict == CLEAR), SUSPECT, verdict)
        verdict = xp.where(weakest < faint, CROWDED, verdict)

    verdict = xp.where(is_open | (counts > sizes.fixed), verdict, EMPTY)
    return xp.where(is_settled, verdict, UNSETTLED)


def _beyond_noise(sizes: Sizes) -> float:
    """The `log_odds` that the best of all groups decisively fails to reach on noise.

    They are half a chi-squared value of d degrees, which exceeds d/2 + √(d·t) + t with a chance
    under exp(−t), by the bound of Laurent and Massart.
    """
    degrees = sizes.signals * sizes.parts
    nats = math.log(sizes.groups) + _DECISIVE_NATS
    return degrees / 2 + math.sqrt(degrees * max(nats, 0)) + nats


def log_odds(margin: Array, misfit: Array, free: Array, sizes: Sizes) -> Array:
    """Against a move that raises the misfit by `margin`, if the residual is Gaussian noise."""
    return margin / misfit * free * (sizes.signals * sizes.parts / 2)


def signals_per_independent(xp: Any, spread: Array, free: Array, sizes: Sizes) -> Array:
    """A residual of low rank is worth fewer signals than it has. Noise alone spreads by 1/free."""
    return _at_least(xp, sizes.columns * (spread - 1 / free), 1.0)


def _at_least(xp: Any, array: Array, floor: float) -> Array:
    return xp.where(array < floor, floor, array)
