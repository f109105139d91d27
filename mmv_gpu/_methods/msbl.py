"""Multiple sparse Bayesian learning (M-SBL), with MacKay's fixed-point updates."""

from typing import NamedTuple

import numpy as np

from mmv_gpu._core.iterate import Advance, Stepper, iterate
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.posterior import Posterior, excess, least_noise, posterior, reweighted
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.scaling import to_unit_scale
from mmv_gpu._linalg.arrays import at_least, at_most, energy, per_problem, upload
from mmv_gpu._methods import Method
from mmv_gpu._methods._dense import written_out
from mmv_gpu._methods._finish import finish, fit_workspace
from mmv_gpu._methods._noise import known_noise, noise_reach
from mmv_gpu.backend import Array

_FIRST_NOISE_SHARE = 0.01
"""The share of ‖Y‖² at which a noise level that must be learnt starts."""
_CHANCES_IN_A_SET = np.arange(1, 51) / 100
"""Of a false row beside k others: 1% for each row, as in the default's count, up to a half."""


class _Reach(NamedTuple):
    """A row's energy that noise seldom exceeds, over the noise's own."""

    alone: float
    in_a_set: Array  # for each of `_CHANCES_IN_A_SET`


class _State(NamedTuple):
    mean: Array  # (B, 1, J, N)
    variances: Array  # (B, 1, 1, N)
    noise: Array  # (B,): the energy in one measurement, over all J signals


def solve(
    problem: Problem, monitor: Monitor, *, max_iter: int = 1000, tol: float = 1e-4
) -> Outcome:
    """Learn each row's variance, and the noise if it is not given, until ‖ΔS‖ ≤ tol·‖Y‖."""
    backend = problem.backend
    xp = problem.backend.xp
    unit = to_unit_scale(problem)
    m, n = unit.sensing.shape
    if unit.noise_std is None:
        noise = xp.full_like(unit.size, _FIRST_NOISE_SHARE / m)
    else:
        noise = upload(backend, known_noise(unit) ** 2 * unit.y.shape[2], unit.size)
    reach = _reach(unit)

    def make_step(part: Problem) -> Stepper[_State]:
        return lambda state: _step(part, state, reach, tol)

    variances = xp.full((unit.batch, 1, 1, n), 1 / n, dtype=noise.dtype, device=backend.device)
    state = _State(unit.zeros(), variances, noise)
    found = iterate(written_out(unit), monitor, state, make_step, max_iter)
    return finish(problem, unit, *found)


def _reach(unit: Problem) -> _Reach | None:
    """None with a sparsity, as the caller has then said how many rows count."""
    if unit.sparsity is not None:
        return None
    signals = unit.y.shape[2]
    in_a_set = np.array([noise_reach(unit, chance) for chance in _CHANCES_IN_A_SET]) ** 2 / signals
    return _Reach(noise_reach(unit) ** 2 / signals, upload(unit.backend, in_a_set, unit.size))


def _stands_out(
    part: Problem, variances: Array, found: Posterior, noise: Array, reach: _Reach
) -> Array:
    """(B, 1, 1, N): the rows that noise alone would seldom give.

    A weak row's mean is shrunk, so it is judged by its own variance. Rows that share a signal could
    each do without the other, and stand out only by their size.
    """
    backend = part.backend
    ratio = excess(part.sensing, variances, found)
    count = backend.xp.count_nonzero(ratio > reach.alone, axis=(1, 2, 3))
    bar = backend.take(reach.in_a_set, at_most(backend, count, len(_CHANCES_IN_A_SET) - 1))
    squares = backend.sum_squares(variances * found.quality, -2)[:, :, None, :]
    return (ratio > per_problem(bar)) | (squares > per_problem(reach.alone * noise))


def _step(part: Problem, state: _State, reach: _Reach | None, tol: float) -> Advance[_State]:
    """The estimate leaves out the rows that are within the noise's `reach`."""
    backend = part.backend
    xp = backend.xp
    sensing = part.sensing
    least = least_noise(sensing) * at_least(backend, xp.sum(state.variances, axis=(1, 2, 3)), 1.0)
    floored = at_least(backend, state.noise, least)
    found = posterior(sensing, part.y, state.variances, floored)
    mean = state.variances * found.quality
    variances = reweighted(sensing, state.variances, found)
    # Dying variances would otherwise slow the products with subnormal numbers.
    variances = xp.where(variances > part.precision**2 / 16, variances, 0.0)

    noise = state.noise
    if part.noise_std is None:
        noise = _learnt_noise(part, state, found)
    estimate = mean
    if reach is not None:
        estimate = xp.where(_stands_out(part, state.variances, found, noise, reach), mean, 0.0)
    change = xp.sqrt(energy(backend, mean - state.mean))
    return Advance(
        _State(mean, variances, noise),
        estimate,
        change <= tol,
        lambda: {"residual": part.relative(found.residual), "change": change},
    )


def _learnt_noise(part: Problem, state: _State, found: Posterior) -> Array:
    """(B,): the misfit over the measurements that the rows have not used up."""
    backend = part.backend
    xp = part.backend.xp
    if part.measurements == part.sensing.shape[0]:
        return found.noise
    # A tall Φ has measurements beyond those in `part.y`, and they hold noise alone.
    spent = xp.sum(state.variances * found.sparsity, axis=(1, 2, 3))
    return (energy(backend, found.residual) + part.outside) / (part.measurements - spent)


def _workspace(m: int, n: int, rows: int, columns: int) -> int:
    return (3 * m + 9 * columns + 8) * n + fit_workspace(m, m, columns)


METHOD = Method("msbl", solve, {"noise_std"}, workspace=_workspace)
