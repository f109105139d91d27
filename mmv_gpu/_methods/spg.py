"""Spectral projected gradient for min ‖S‖₂,₁ subject to ‖Y − ΦS‖ ≤ σ, and S ≥ 0 if asked.

The misfit is minimised over a ball ‖S‖₂,₁ ≤ τ, while Newton's method raises τ towards the radius
at which the misfit is σ. The dual value keeps τ from straying past the optimum, so the first
iterate that fits within σ solves the problem.
"""

from typing import NamedTuple

from mmv_gpu._core.iterate import Advance, Stepper, iterate
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.scaling import to_unit_scale
from mmv_gpu._linalg.arrays import (
    at_least,
    at_most,
    conj,
    energy,
    nonzero_or_one,
    per_problem,
    real,
    upload,
)
from mmv_gpu._methods import Method
from mmv_gpu._methods._finish import finish, fit_workspace
from mmv_gpu._methods._l21 import allowed_part, dual_norm, project_on_ball, weighted
from mmv_gpu._methods._noise import known_noise
from mmv_gpu.backend import Array, Backend

_MEMORY = 10
"""A full step need only improve on the worst of this many recent misfits."""
_SUFFICIENT_DECREASE = 1e-4
_LONGEST_STEP = 1e5
_STALL = 1e-4
"""A misfit that changes by less than this share in a step has settled."""
_OVERSHOOT = 1000
"""τ, and so the answer's norm, exceeds the optimum by a share of at most this many times `tol`."""


class _State(NamedTuple):
    signals: Array  # (B, 1, J, N)
    residual: Array  # (B, 1, J, M)
    floor: Array  # (B,): the optimal ‖S‖₂,₁ is proven to be at least this
    radius: Array  # τ: (B,)
    length: Array  # the spectral step: (B,)
    misfits: Array  # (B, _MEMORY), the latest first
    weights: Array  # (B, N)
    sigma: Array  # (B,)


def solve(
    problem: Problem, monitor: Monitor, *, max_iter: int = 10_000, tol: float | None = None
) -> Outcome:
    """Iterate until ‖Y − ΦS‖ ≤ σ + tol·‖Y‖, where σ = noise_std·√(M·J), or 0."""
    backend = problem.backend
    xp = problem.backend.xp
    unit = to_unit_scale(problem)
    allowed = known_noise(unit) ** 2 * unit.measurements * unit.y.shape[2]
    # Where Φ cannot come within σ of Y, this leaves least squares.
    sigma = xp.sqrt(at_least(backend, upload(backend, allowed, unit.size) - unit.outside, 0.0))
    if tol is None:  # a large operator's products are dear, and its last digits are noise
        tol = 1e-6 if unit.unit.has_gram or unit.noise_std is None else 1e-5
    tol = max(tol, unit.precision)

    def make_step(part: Problem) -> Stepper[_State]:
        return lambda state: _step(part, state, tol)

    convex, weights, _, to_unit = weighted(problem, unit)
    state = _State(
        signals=unit.zeros(),
        residual=unit.y,
        floor=xp.zeros_like(sigma),
        radius=xp.zeros_like(sigma),
        length=xp.ones_like(sigma),
        misfits=xp.stack([unit.size] * _MEMORY, axis=-1),
        weights=weights,
        sigma=sigma,
    )
    estimate, iterations, stopped = iterate(convex, monitor, state, make_step, max_iter)
    return finish(problem, unit, estimate * to_unit, iterations, stopped)


def _step(part: Problem, state: _State, tol: float) -> Advance[_State]:
    backend = part.backend
    xp = part.backend.xp
    descent = part.sensing.adjoint(state.residual)
    floor, radius = _radii(part, state, descent, tol)

    trial = state.signals + per_problem(state.length) * descent
    trial = project_on_ball(backend, allowed_part(part, trial), state.weights, radius)
    direction = trial - state.signals
    image = part.sensing.forward(direction)
    trial_residual = state.residual - image
    trial_misfit = energy(backend, trial_residual)

    # The misfit is quadratic along the direction, so a refused step needs no search.
    slope = _inner(backend, state.residual, image)
    curvature = nonzero_or_one(backend, energy(backend, image))
    accepted = trial_misfit <= xp.max(state.misfits, axis=-1) - 2 * _SUFFICIENT_DECREASE * slope
    share = per_problem(xp.where(accepted, 1.0, at_least(backend, slope / curvature, 0.0)))
    residual = state.residual - share * image
    spectral = nonzero_or_one(backend, energy(backend, direction) / curvature)
    after = state._replace(
        signals=state.signals + share * direction,
        residual=residual,
        floor=floor,
        radius=radius,
        length=at_most(backend, spectral, _LONGEST_STEP),
        misfits=xp.concat([energy(backend, residual)[:, None], state.misfits[:, :-1]], axis=-1),
    )
    fits = xp.sqrt(trial_misfit) <= state.sigma + tol
    if part.options.nonnegative:  # an entry can fall only as far as zero
        descent = xp.maximum(descent, -state.signals)
    is_least_squares = energy(backend, descent) <= tol**2 * state.misfits[:, 0]
    return Advance(
        after,
        trial,
        fits | is_least_squares,
        lambda: {"residual": part.relative(trial_residual)},
    )


def _radii(part: Problem, state: _State, descent: Array, tol: float) -> tuple[Array, Array]:
    """The next (B,) `floor` and `radius`, given `descent` = Φᴴ·residual."""
    backend = part.backend
    xp = part.backend.xp
    misfit = state.misfits[:, 0]
    norm = xp.sqrt(misfit)
    steepness = dual_norm(backend, allowed_part(part, descent), state.weights)
    steepness = nonzero_or_one(backend, steepness)
    newton_step = norm * (norm - state.sigma) / steepness
    dual_value = _inner(backend, state.signals, descent) / steepness + newton_step
    floor = at_least(backend, dual_value, state.floor)

    # The dual value lags where the solution is not sparse. There, trust a misfit that has settled.
    stalled = xp.abs(misfit - state.misfits[:, 1]) < _STALL * misfit
    bold = at_most(backend, state.radius + newton_step, floor * (1 + _OVERSHOOT * tol))
    return floor, at_least(backend, xp.where(stalled, bold, state.radius), floor)


def _inner(backend: Backend, left: Array, right: Array) -> Array:
    """Two (B, 1, J, length) → (B,): the real part of their inner product."""
    return backend.xp.sum(real(backend, conj(backend, left) * right), axis=(1, 2, 3))


def _workspace(m: int, n: int, rows: int, columns: int) -> int:
    return (11 * columns + 10) * n + fit_workspace(m, m, columns)


METHOD = Method("spg", solve, {"noise_std", "nonnegative", "operator"}, workspace=_workspace)
