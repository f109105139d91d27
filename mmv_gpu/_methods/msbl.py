"""Multiple sparse Bayesian learning (M-SBL), with MacKay's fixed-point updates."""

from typing import NamedTuple

from mmv_gpu._core.iterate import Advance, Stepper, iterate
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.posterior import Posterior, least_noise, posterior, reweighted
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.scaling import to_unit_scale
from mmv_gpu._linalg.arrays import at_least, energy, per_problem, upload
from mmv_gpu._methods import Method
from mmv_gpu._methods._dense import written_out
from mmv_gpu._methods._finish import finish, fit_workspace
from mmv_gpu._methods._noise import known_noise, noise_reach
from mmv_gpu.backend import Array

_FIRST_NOISE_SHARE = 0.01
"""The share of ‖Y‖² at which a noise level that must be learnt starts."""


class _State(NamedTuple):
    mean: Array  # (B, 1, J, N)
    variances: Array  # (B, 1, 1, N)
    noise: Array  # (B,): the energy in one measurement, over all J signals


def solve(
    problem: Problem, monitor: Monitor, *, max_iter: int = 1000, tol: float = 1e-4
) -> Outcome:
    """Learn each row's variance, and the noise if it is not given, until ‖ΔS‖ ≤ tol·‖Y‖."""
    backend, xp = problem.backend, problem.backend.xp
    unit = to_unit_scale(problem)
    m, n = unit.sensing.shape
    if unit.noise_std is None:
        noise = xp.full_like(unit.size, _FIRST_NOISE_SHARE / m)
    else:
        noise = upload(backend, known_noise(unit) ** 2 * unit.y.shape[2], unit.size)
    # With a sparsity, the caller has said how many rows count.
    reach = noise_reach(unit) ** 2 / unit.y.shape[2] if unit.sparsity is None else 0.0

    def make_step(part: Problem) -> Stepper[_State]:
        return lambda state: _step(part, state, reach, tol)

    variances = xp.full((unit.batch, 1, 1, n), 1 / n, dtype=noise.dtype, device=backend.device)
    state = _State(unit.zeros(), variances, noise)
    found = iterate(written_out(unit), monitor, state, make_step, max_iter)
    return finish(problem, unit, *found)


def _step(part: Problem, state: _State, reach: float, tol: float) -> Advance[_State]:
    """The estimate leaves out the rows whose energy is within `reach` times the noise."""
    backend, xp, sensing = part.backend, part.backend.xp, part.sensing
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
    squares = backend.sum_squares(mean, -2)[:, :, None, :]
    stands_out = squares > per_problem(reach * noise)
    change = xp.sqrt(energy(backend, mean - state.mean))
    return Advance(
        _State(mean, variances, noise),
        xp.where(stands_out, mean, 0.0),
        change <= tol,
        lambda: {"residual": part.relative(found.residual), "change": change},
    )


def _learnt_noise(part: Problem, state: _State, found: Posterior) -> Array:
    """(B,): the misfit over the measurements that the rows have not used up."""
    backend, xp = part.backend, part.backend.xp
    if part.measurements == part.sensing.shape[0]:
        return found.noise
    # A tall Φ has measurements beyond those in `part.y`, and they hold noise alone.
    spent = xp.sum(state.variances * found.sparsity, axis=(1, 2, 3))
    return (energy(backend, found.residual) + part.outside) / (part.measurements - spent)


def _workspace(m: int, n: int, rows: int, columns: int) -> int:
    return (3 * m + 9 * columns + 8) * n + fit_workspace(m, m, columns)


METHOD = Method("msbl", solve, {"noise_std"}, workspace=_workspace)
