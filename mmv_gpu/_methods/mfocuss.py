"""Regularised M-FOCUSS: reweighted least squares for ½‖Y − ΦS‖² + (λ/p)·Σ‖Sᵢ‖ᵖ."""

from typing import NamedTuple

from mmv_gpu._core.iterate import Advance, Stepper, iterate
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.posterior import least_noise
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.scaling import to_unit_scale
from mmv_gpu._core.settings import real_number
from mmv_gpu._linalg.arrays import (
    at_least,
    at_most,
    cast,
    energy,
    hermitian,
    identity,
    nonzero_or_one,
    per_problem,
    upload,
)
from mmv_gpu._methods import Method
from mmv_gpu._methods._dense import written_out
from mmv_gpu._methods._finish import finish, fit_workspace
from mmv_gpu._methods._noise import known_noise, noise_reach, read_lam
from mmv_gpu.backend import Array


class _State(NamedTuple):
    signals: Array  # (B, 1, J, N)
    weights: Array  # (B, 1, 1, N): ‖Sᵢ‖ to the power 1 − p/2
    lam: Array  # (B,)


def solve(
    problem: Problem,
    monitor: Monitor,
    *,
    max_iter: int = 1000,
    tol: float = 1e-5,
    lam: float | None = None,
    p: float = 0.8,
) -> Outcome:
    """Reweight, starting from the minimum-norm solution, until ‖ΔS‖ ≤ tol·‖Y‖."""
    p = real_number("p", p)
    if p > 1:
        raise ValueError(f"p must be from 0 to 1 for the solution to be sparse, not {p!r}")
    lam = read_lam(lam, problem, positive=False)
    backend = problem.backend
    xp = problem.backend.xp
    unit = to_unit_scale(problem)

    def make_step(part: Problem) -> Stepper[_State]:
        return lambda state: _step(part, state, p, tol)

    zeros = unit.zeros()
    # Equal weights, those of N equal rows that together are as large as Y.
    equal = xp.ones((unit.batch, 1, 1, unit.groups), dtype=unit.size.dtype, device=backend.device)
    state = _State(zeros, equal * unit.groups ** (p / 4 - 0.5), _unit_lam(problem, unit, lam, p))
    found = iterate(written_out(unit), monitor, state, make_step, max_iter)
    return finish(problem, unit, *found, dust=10 * tol)


def _unit_lam(problem: Problem, unit: Problem, lam: float | None, p: float) -> Array:
    """(B,): λ for ‖Y‖ = 1. By default, the least at which a row of pure noise dies out."""
    backend = unit.backend
    if lam is not None:
        size = nonzero_or_one(backend, cast(backend, problem.size, unit.size.dtype))
        return at_most(backend, (lam ** (1 / (2 - p)) / size) ** (2 - p), 1e30)
    # A lone row z has a fixed point x > 0 only if z = x + λ·xᵖ⁻¹ can be met.
    reach = known_noise(unit) * noise_reach(unit)
    return upload(backend, (reach / (2 - p)) ** (2 - p) * (1 - p) ** (1 - p), unit.size)


def _step(part: Problem, state: _State, p: float, tol: float) -> Advance[_State]:
    backend = part.backend
    xp = part.backend.xp
    sensing = part.sensing
    least = least_noise(sensing) * nonzero_or_one(backend, energy(backend, state.weights))
    ridge = per_problem(at_least(backend, state.lam, least))
    gram = sensing.gram(state.weights) + ridge * identity(backend, sensing.shape[0], sensing.dtype)
    root = backend.inverse_cholesky(gram)
    dual = part.y @ hermitian(backend, root) @ root
    signals = state.weights**2 * sensing.adjoint(dual)

    # A dying row shrinks ever faster, and would soon slow the products with subnormal numbers.
    squares = backend.sum_squares(signals, -2)[:, :, None, :]
    weights = xp.where(squares > part.precision**2 / 16, squares ** (0.5 - p / 4), 0.0)
    change = xp.sqrt(energy(backend, signals - state.signals))
    return Advance(
        _State(signals, weights, state.lam),
        signals,
        change <= tol,
        lambda: {"residual": part.relative(ridge * dual), "change": change},
    )


def _workspace(m: int, n: int, rows: int, columns: int) -> int:
    return (2 * m + 8 * columns + 6) * n + fit_workspace(m, m, columns)


METHOD = Method("mfocuss", solve, {"noise_std"}, workspace=_workspace)
