"""ADMM for the group lasso, ½‖Y − ΦS‖² + λ‖S‖₂,₁, split as S = B; B alone is held to S ≥ 0."""

from typing import NamedTuple

from mmv_gpu._core.iterate import Advance, Stepper, iterate
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.scaling import to_unit_scale
from mmv_gpu._core.settings import real_number
from mmv_gpu._linalg.arrays import (
    at_least,
    at_most,
    cast,
    energy,
    epsilon,
    nonzero_or_one,
    per_problem,
    upload,
)
from mmv_gpu._linalg.krylov import solve_within
from mmv_gpu._linalg.spectrum import eigh
from mmv_gpu._methods import Method
from mmv_gpu._methods._finish import finish, fit_workspace
from mmv_gpu._methods._l21 import allowed_part, dual_norm, row_norms, shrink, weighted
from mmv_gpu._methods._noise import known_noise, noise_reach, read_lam
from mmv_gpu._sensing.base import DenseSensing, multiply
from mmv_gpu.backend import Array

_NOISELESS_LAM = 1e-10
"""λ at unit scale when nothing is known of the noise: basis pursuit, in effect."""
_FIRST_THRESHOLD = 0.1
"""λ/ρ at the start, as a share of the strongest row of ΦᴴY."""
_BALANCE_EVERY = 10
_BALANCE_UNTIL = 1000
"""ADMM is sure to converge only if ρ comes to rest."""


class _State(NamedTuple):
    b: Array  # (B, 1, J, N)
    multiplier: Array  # L/ρ: (B, 1, J, N)
    rho: Array  # (B,)
    penalties: Array  # λ for each row: (B, N)
    spectrum: Array  # the eigenvalues of ΦΦᴴ, infinite for those that are only rounding: (B, M)
    u: Array  # the latest solution of (ΦΦᴴ + ρI)u = misfit: (B, 1, J, M)


def solve(
    problem: Problem,
    monitor: Monitor,
    *,
    max_iter: int = 10_000,
    tol: float = 1e-5,
    lam: float | None = None,
    rho: float | None = None,
) -> Outcome:
    """Iterate until the relative primal and dual residuals are both under `tol`."""
    lam = read_lam(lam, problem, positive=True)
    rho = None if rho is None else real_number("rho", rho, positive=True)
    backend = problem.backend
    xp = problem.backend.xp
    unit = to_unit_scale(problem)
    convex, weights, longest, to_unit = weighted(problem, unit)
    rotated, spectrum = _diagonalised(convex)
    strongest = nonzero_or_one(backend, dual_norm(backend, convex.sensing.adjoint(unit.y), weights))
    if lam is None:
        reach = upload(backend, known_noise(unit) * noise_reach(unit), unit.size)
        level = at_least(backend, reach, _NOISELESS_LAM * strongest)
    else:
        size = nonzero_or_one(backend, cast(backend, problem.size, unit.size.dtype))
        level = lam / longest / size
    level = at_most(backend, level, 2 * strongest)  # any more gives the same S = 0
    tol = max(tol, 16 * epsilon(backend, unit.y.dtype))
    done = 0

    def make_step(part: Problem) -> Stepper[_State]:
        def step(state: _State) -> Advance[_State]:
            nonlocal done
            done += 1
            balance = rho is None and done % _BALANCE_EVERY == 0 and done <= _BALANCE_UNTIL
            return _step(part, state, tol, balance)

        return step

    first = level / (_FIRST_THRESHOLD * strongest) if rho is None else xp.full_like(level, rho)
    state = _State(
        unit.zeros(), unit.zeros(), first, level[:, None] * weights, spectrum, 0 * unit.y
    )
    estimate, iterations, stopped = iterate(rotated, monitor, state, make_step, max_iter)
    return finish(problem, unit, estimate * to_unit, iterations, stopped)


def _diagonalised(unit: Problem) -> tuple[Problem, Array]:
    """The same problem with orthogonal rows in Φ, and their (B, M) squared norms.

    The Woodbury factor is then diagonal, so each problem can have a ρ of its own, and change it.
    An operator stays as it is, with no spectrum.
    """
    backend = unit.backend
    xp = unit.backend.xp
    if not unit.unit.is_dense:
        return unit, unit.size[:, None]
    dense = unit.unit.dense
    values, vectors = eigh(backend, dense.plain_gram)
    values = values[:, 0, :]
    rounding = 8 * epsilon(backend, dense.dtype) * dense.shape[0] ** 0.5 * values[:, -1:]
    spectrum = xp.where(values > rounding, values, xp.inf)
    rotated = unit._replace(
        sensing=DenseSensing(backend, vectors.mT @ dense.matrix),
        y=multiply(backend, unit.y, vectors),
    )
    return rotated, xp.broadcast_to(spectrum, (unit.batch, dense.shape[0]))


def _woodbury(part: Problem, state: _State, misfit: Array) -> Array:
    """(ΦΦᴴ + ρI)⁻¹·misfit. An operator corrects the latest by one digit, which is exact at rest."""
    sensing = part.sensing
    rho = per_problem(state.rho)
    if sensing.is_dense:
        return misfit / (state.spectrum[:, None, None, :] + rho)

    def apply(u: Array) -> Array:
        return sensing.forward(sensing.adjoint(u)) + rho * u

    return state.u + solve_within(part.backend, apply, misfit - apply(state.u), 0.1)


def _step(part: Problem, state: _State, tol: float, balance: bool) -> Advance[_State]:
    backend = part.backend
    xp = part.backend.xp
    sensing = part.sensing
    rho = state.rho[:, None]
    u = _woodbury(part, state, part.y - sensing.forward(state.b - state.multiplier))
    target = state.b + sensing.adjoint(u)  # S + L/ρ
    allowed = allowed_part(part, target)
    b = shrink(backend, allowed, row_norms(backend, allowed), state.penalties / rho)
    multiplier = target - b

    def size(signals: Array) -> Array:
        return xp.sqrt(energy(backend, signals))

    # Against ‖Y‖ = 1 at least, since B may rightly be zero.
    primal = size(multiplier - state.multiplier) / at_least(backend, size(b), 1.0)
    dual = size(b - state.b) / nonzero_or_one(backend, size(multiplier))
    after = state._replace(b=b, multiplier=multiplier, u=u)
    if balance:
        factor = xp.where(primal > 3 * dual, 2.0, xp.ones_like(primal))
        factor = xp.where(dual > 3 * primal, 0.5, factor)
        after = after._replace(rho=state.rho * factor, multiplier=multiplier / per_problem(factor))

    def records() -> dict[str, Array]:
        residual = part.relative(part.y - sensing.forward(b))
        return {"residual": residual, "primal": primal, "dual": dual}

    return Advance(after, b, (primal <= tol) & (dual <= tol), records)


def _workspace(m: int, n: int, rows: int, columns: int) -> int:
    return (12 * columns + 8) * n + fit_workspace(m, m, columns)


METHOD = Method("admm_l21", solve, {"noise_std", "nonnegative", "operator"}, workspace=_workspace)
