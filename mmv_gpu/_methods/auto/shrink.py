"""`shrink=True`: the posterior mean on the rows found, each with a power learnt from the data.

A first fit gives all rows the mean power. It shows each row's own, as `row_powers` explains, and a
second fit uses those. Further rounds gain under 0.1 dB.
"""

import numpy as np

from mmv_gpu._core.fit import Fit, fit_rows
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.row_powers import distance_without_ridge, learn_prior, likeliest_power
from mmv_gpu._linalg.arrays import (
    HostArray,
    at_least,
    download,
    energy,
    is_complex,
    nonzero_or_one,
    per_problem,
    scatter,
    spread_groups,
    sum_groups,
    upload,
)
from mmv_gpu._methods.auto.dimensions import true_dimensions
from mmv_gpu._methods.auto.state import slots_of
from mmv_gpu.backend import Array

_LEAST_POWER = 0.01
"""Over the noise's. A row that seems to hold only noise stays a row, with 1% of its values."""


def shrunk(problem: ScaledProblem, fit: Fit) -> tuple[Array, Array]:
    """The values (B, C, J, R) for the slots of a unit-scale `fit`, and their (B,) ‖Y − ΦS‖²."""
    backend = problem.backend
    xp = backend.xp
    slots = slots_of(problem, fit)
    # Included rows have powers too, and a fit measures only the rows that may leave.
    problem = problem.with_options(include=())
    plain = fit if problem.ridge is None else fit_rows(problem._replace(ridge=None), slots)
    noise, mean_power, is_exact = _noise_and_power(problem, plain)
    noise = upload(backend, noise[:, None], fit.misfit)
    mean_power = upload(backend, mean_power[:, None], fit.misfit)
    entries = sum(problem.channel_signals) * problem.options.group_size
    signals = xp.full_like(noise, entries if is_complex(backend, problem.y.dtype) else entries / 2)

    power = xp.broadcast_to(mean_power, slots.shape)
    first, ridge = _fit_with(problem, slots, power)
    # A slot's loss is its energy over its entry on the diagonal of the inverse Gram matrix.
    energies = sum_groups(
        backend, backend.sum_squares(first.answer, -2), problem.options.group_size
    )
    with_ridge = first.losses / nonzero_or_one(backend, energies)
    distance = distance_without_ridge(backend, with_ridge, ridge)
    ratio = first.losses * (distance + ridge) / (distance * noise * problem.options.group_size)
    prior = learn_prior(backend, ratio / distance, first.used, signals, mean_power)
    power = likeliest_power(backend, ratio, distance, signals, *prior)
    second, _ = _fit_with(problem, slots, power)

    is_exact = backend.asarray(is_exact)
    values = xp.where(per_problem(is_exact), fit.answer, second.answer)
    squares = xp.where(is_exact, energy(backend, fit.residual), energy(backend, second.residual))
    return values, squares + problem.outside


def _noise_and_power(problem: ScaledProblem, plain: Fit) -> tuple[HostArray, HostArray, HostArray]:
    """(B,) each, from a least-squares fit: the noise, a row's mean power, and whether it is exact.

    The noise is its energy in one sample of all the signals. What Y has beyond that is the rows'.
    """
    misfit, counts = download(problem.backend, plain.misfit, plain.counts)
    rows = counts * problem.options.group_size
    samples = np.full(1, problem.measurements)
    if problem.unit.is_dense:  # an operator's rank would cost more than its solve
        samples = np.average(true_dimensions(problem)[1], axis=1, weights=problem.channel_signals)
    noise = np.maximum(misfit / np.maximum(samples - rows, 1), problem.precision**2 / samples)
    if problem.noise_std is not None:
        noise = np.maximum(noise, problem.noise_std**2 * sum(problem.channel_signals))
    mean_power = (1 / noise - samples) / np.maximum(rows, 1)
    return noise, np.maximum(mean_power, _LEAST_POWER), misfit <= problem.precision**2


def _fit_with(problem: ScaledProblem, slots: Array, power: Array) -> tuple[Fit, Array]:
    """The fit on (B, W) `slots` of that `power`, and their ridge; the caller's, if it is larger."""
    backend = problem.backend
    xp = backend.xp
    size = problem.options.group_size
    of_slots = 1 / at_least(backend, power, _LEAST_POWER)
    ridge = spread_groups(
        backend, scatter(backend, of_slots, slots, slots >= 0, problem.groups), size
    )
    if problem.ridge is not None:
        ridge = xp.maximum(ridge, problem.ridge)
        of_groups = sum_groups(backend, ridge[:, None, :], size) / size
        of_slots = backend.take_along(of_groups, at_least(backend, slots, 0))
    return fit_rows(problem._replace(ridge=ridge), slots), of_slots
