"""Algorithm 1 of Liu and Yu (2023), as published: no scaling, one penalty, B returned."""

import math
from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._core.iterate import Advance, Stepper, iterate
from mmv_gpu._core.kernel import admm_correction
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.projection import RowProjection
from mmv_gpu._core.settings import real_number, whole_number
from mmv_gpu._linalg.arrays import HostArray, cast, energy, is_double
from mmv_gpu._linalg.operations import elementwise, operation
from mmv_gpu._linalg.spectrum import numerical_rank
from mmv_gpu._methods import Method
from mmv_gpu.backend import Array, Backend

_NORMS = ("primal", "change", "multiplier")


class _State(NamedTuple):
    v: Array
    u: Array
    multiplier: Array  # L/ρ


def solve(
    problem: Problem,
    monitor: Monitor,
    *,
    max_iter: int = 1000,
    tol: float = 1e-6,
    rho: float = 1.0,
    p: float = 2,
    seed: int = 0,
) -> Outcome:
    """Iterate until ‖B − S‖, ‖ΔS‖ and ‖L‖ are all under the absolute `tol`: stop rule (4.7)."""
    rho = real_number("rho", rho, positive=True)
    p = p if p == math.inf else real_number("p", p, positive=True)
    seed = whole_number("seed", seed, 0)
    backend = problem.backend
    xp = backend.xp
    if problem.sparsity is None:
        problem = problem._replace(sparsity=_default_sparsity(problem))

    def make_step(part: Problem) -> Stepper[_State]:
        assert part.sparsity is not None
        project = RowProjection(backend, part.sparsity, part.options.group_size, p=p)

        def step(state: _State) -> Advance[_State]:
            projected = project(state.v)
            (correction, u), residual = admm_correction(
                part.sensing, part.y, state.u, projected, rho / 2
            )
            b = projected.signals
            v, multiplier, squares = admm_split(backend, b, state.v, correction, state.multiplier)
            primal, change, size = xp.unstack(squares, axis=1)
            stopped, *norms = _stop_rule(backend, primal, change, size, rho, tol)

            def records() -> dict[str, Array]:
                return {
                    "residual": part.relative(residual),
                    **dict(zip(_NORMS, norms, strict=True)),
                }

            return Advance(_State(v, u, multiplier), b, stopped, records)

        return step

    if problem.start is None:
        start = _gaussian_start(problem, seed)
    else:
        start = problem.start.dense(backend, problem.sensing.shape[1])
    state = _State(start, xp.zeros_like(problem.y), problem.zeros())
    return Outcome.of(problem, *iterate(problem, monitor, state, make_step, max_iter))


@operation
def admm_split(
    backend: Backend, b: Array, v: Array, correction: Array, multiplier: Array
) -> tuple[Array, Array, Array]:
    """The next V and L/ρ, and (B, 3): ‖B − S'‖², ‖S' − S‖² and ‖L'/ρ‖².

    All arguments are (B, C, J, N), and the last two are used up. S = V + L/ρ is never stored. The
    update L'/ρ = L/ρ + B − S', with V' = B + correction, gives L'/ρ = (L/ρ − correction)/2.
    """
    next_v, next_multiplier, primal, change = _split(backend, b, v, correction, multiplier)
    squares = [energy(backend, one) for one in (primal, change, next_multiplier)]
    return next_v, next_multiplier, backend.xp.stack(squares, axis=1)


@elementwise
def _split(
    xp: Any, b: Array, v: Array, correction: Array, multiplier: Array
) -> tuple[Array, Array, Array, Array]:
    next_v = b + correction
    next_multiplier = (multiplier - correction) / 2
    change = (next_v + next_multiplier) - (v + multiplier)
    return next_v, next_multiplier, next_multiplier - multiplier, change


@elementwise
def _stop_rule(
    xp: Any, primal: Array, change: Array, multiplier: Array, rho: float, tol: float
) -> tuple[Array, Array, Array, Array]:
    """Rule (4.7) from the (B,) squares of `admm_split`: whether it holds, and its three norms."""
    primal = xp.sqrt(primal)
    change = xp.sqrt(change)
    multiplier = rho * xp.sqrt(multiplier)
    return (primal < tol) & (change < tol) & (multiplier < tol), primal, change, multiplier


def _gaussian_start(problem: Problem, seed: int) -> Array:
    """The same draw for every problem and backend, so that neither changes an answer."""
    backend = problem.backend
    dtype = problem.y.dtype
    shape = (*problem.y.shape[1:3], problem.sensing.shape[1])
    draw = np.random.default_rng(seed).standard_normal(shape)
    draw = draw.astype(np.float64 if is_double(backend, dtype) else np.float32)
    return problem.zeros() + cast(backend, backend.asarray(draw), dtype)


def formula_3_3(spark: Any, rank: Any) -> HostArray:
    return np.asarray(np.maximum((spark + rank - 2) // 2, 0))


def _default_sparsity(problem: Problem) -> HostArray:
    """Formula (3.3), taking the spark of Φ to be that of a generic matrix: its rank plus one."""
    y_rank = numerical_rank(problem.backend, problem.y).max(axis=-1)
    rows = formula_3_3(problem.unit.rank + 1, y_rank)
    return np.asarray(np.maximum(rows, 0) // problem.options.group_size)


METHOD = Method("admm", solve, features={"start", "group_size", "operator", "jsm2"})
