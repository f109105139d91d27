"""Noticing a group whose coefficients noise has blown up, along a direction that Φ barely sees."""

import numpy as np

from mmv_gpu._core.conjugate_fit import is_matrix_free
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._linalg.arrays import (
    HostArray,
    cast,
    nonzero_or_one,
    per_problem,
    rows_and_values,
    rows_of,
    safe_norms,
    scatter,
    spread_groups,
    widest_dtype,
)

_WEAK = 0.2
"""A direction is weak below this share of the group's largest singular value. A dipole's radial
one has up to about that in a realistic head; random columns of any useful length have more."""
_INFLATED = 4.0
"""The norm of the weak coefficients over that of the others; it is near 1 for a typical source."""
_BEYOND_DOUBT = 10.0
"""What explains so many times the whole misfit is due neither to noise nor to the model's error."""


def inflated_groups(problem: Problem, outcome: Outcome) -> HostArray:
    """(B,): for each problem, a chosen group that is blown up, or -1."""
    backend = problem.backend
    size = problem.options.group_size
    outcome = _in_whole_groups(problem, outcome)
    groups = backend.to_host(outcome.rows)[:, ::size] // size
    residual = backend.to_host(outcome.residual).astype(np.float64)
    groups[residual <= problem.precision] = -1  # an exact fit has no noise to magnify
    counts = np.count_nonzero(groups >= 0, axis=1)
    if not counts.any() or is_matrix_free(problem, groups.shape[1]):  # this needs the columns
        return np.full(problem.batch, -1)
    gram, norms, values = _blocks_of(problem, outcome, np.maximum(groups, 0))
    misfit = residual[:, None] ** 2

    # With unit columns, a weak direction is a dependence, whatever the columns' units.
    is_large, weak_fit, _ = _split(gram, values)
    inflated = is_large & (weak_fit < _BEYOND_DOUBT * misfit)

    # A short column may be a weak direction too, or merely in other units. It is the former if it
    # fits no more than noise would, while the rest of its group does.
    norms = np.where(norms > 0, norms, norms.max(axis=-2, keepdims=True))
    norms = np.divide(
        norms, norms.max(axis=-2, keepdims=True), np.ones_like(norms), where=norms > 0
    )
    is_large, weak_fit, strong_fit = _split(gram * norms * norms.mT, values / norms)
    signals = outcome.values.shape[-1]
    variance = misfit / (signals * np.maximum(problem.measurements - counts * size, 1))[:, None]
    freedom = signals * (size - 1)
    # Four standard deviations above the mean of a chi-squared value.
    noise_fit = variance * (freedom + 4 * np.sqrt(2 * freedom))
    inflated |= is_large & (weak_fit < noise_fit) & (strong_fit > _INFLATED**2 * noise_fit)

    inflated &= groups >= 0
    return np.where(inflated.any(axis=1), groups[np.arange(len(groups)), inflated.argmax(1)], -1)


def _in_whole_groups(problem: Problem, outcome: Outcome) -> Outcome:
    """With the zero rows that a method may have left out of a group, as for a column of zeros."""
    backend = problem.backend
    size = problem.options.group_size
    rows = backend.to_host(outcome.rows)
    is_in_place = (rows < 0) | (rows % size == np.arange(rows.shape[1]) % size)
    if is_in_place.all() and rows.shape[1] % size == 0:
        return outcome
    is_listed = outcome.rows >= 0
    solution = scatter(backend, outcome.values, outcome.rows, is_listed, problem.sensing.shape[1])
    is_chosen = scatter(backend, is_listed, outcome.rows // size, is_listed, problem.groups)
    rows, values = rows_and_values(backend, solution, spread_groups(backend, is_chosen, size))
    return outcome._replace(rows=rows, values=values)


def _blocks_of(
    problem: Problem, outcome: Outcome, groups: HostArray
) -> tuple[HostArray, HostArray, HostArray]:
    """Of the (B, W) `groups`, on the host: the Gram matrices of their unit columns
    (B, C, W, g, g), the columns' norms (B, C, W, g, 1), and the coefficients of the unit columns
    for ‖Y‖ = 1 (B, C, W, g, J)."""
    backend = problem.backend
    xp = backend.xp
    dtype = widest_dtype(backend, problem.y.dtype)
    rows = rows_of(backend, backend.asarray(groups), problem.options.group_size)
    columns = cast(backend, problem.sensing.columns(rows), dtype)
    norms = safe_norms(backend, columns, -1)[..., None]
    shape = (*problem.y.shape[:2], groups.shape[1], problem.options.group_size, -1)
    gram = backend.gram(xp.reshape(columns / nonzero_or_one(backend, norms), shape))
    values = xp.reshape(outcome.values.mT, (*problem.y.shape[:3], -1)).mT
    values = values * (norms / per_problem(nonzero_or_one(backend, problem.size)))
    return (
        backend.to_host(gram).conj(),
        backend.to_host(norms).reshape(shape),
        backend.to_host(values).reshape(shape),
    )


def _split(gram: HostArray, values: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """(B, W) each: whether the weak coefficients are inflated, and the energy that the weak and
    the other directions add to the fit."""
    gains, directions = np.linalg.eigh(gram)
    energies = (abs(directions.conj().mT @ values) ** 2).sum(axis=-1)
    is_weak = gains < _WEAK**2 * gains[..., -1:]
    weak = np.where(is_weak, energies, 0)
    strong = np.where(is_weak, 0, energies)
    over = (1, 3)  # channels and directions
    is_large = weak.sum(over) > _INFLATED**2 * strong.sum(over)
    return is_large, (weak * gains).sum(over), (strong * gains).sum(over)
