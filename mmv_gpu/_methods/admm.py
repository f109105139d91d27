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


class _State(NamedTuple):
    v: Array
    u: Array
    s: Array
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
    backend, xp = problem.backend, problem.backend.xp
    if problem.sparsity is None:
        problem = problem._replace(sparsity=_default_sparsity(problem))

    def make_step(part: Problem) -> Stepper[_State]:
        assert part.sparsity is not None
        project = RowProjection(backend, part.sparsity, part.group_size, p=p)

        def step(state: _State) -> Advance[_State]:
            projected = project(state.v)
            (correction, u), residual = admm_correction(
                part.sensing, part.y, state.u, projected, rho / 2
            )
            b = projected.signals
            v, s, multiplier = _split(backend, b, correction, state.multiplier)
            compared = b, s, state.s, multiplier, rho
            return Advance(
                _State(v, u, s, multiplier),
                b,
                admm_stops(backend, *compared, tol),
                lambda: {"residual": part.relative(residual), **_norms(backend, *compared)},
            )

        return step

    if problem.start is None:
        start = _gaussian_start(problem, seed)
    else:
        start = problem.start.dense(backend, problem.sensing.shape[1])
    state = _State(start, xp.zeros_like(problem.y), start, problem.zeros())
    return Outcome.of(problem, *iterate(problem, monitor, state, make_step, max_iter))


@elementwise
def _split(xp: Any, b: Array, correction: Array, multiplier: Array) -> tuple[Array, Array, Array]:
    """The next V, S and L/ρ. V = S − L/ρ and L'/ρ = L/ρ + B − S give S with no further product."""
    v = b + correction
    s = (v + multiplier + b) / 2
    return v, s, s - v


def _norms(
    backend: Backend, b: Array, s: Array, previous: Array, multiplier: Array, rho: float
) -> dict[str, Array]:
    xp = backend.xp
    return {
        "primal": xp.sqrt(energy(backend, b - s)),
        "change": xp.sqrt(energy(backend, s - previous)),
        "multiplier": rho * xp.sqrt(energy(backend, multiplier)),
    }


@operation
def admm_stops(
    backend: Backend, b: Array, s: Array, previous: Array, multiplier: Array, rho: float, tol: float
) -> Array:
    """Stop rule (4.7) for each problem: (B, C, J, N) arrays → boolean (B,)."""
    norms = _norms(backend, b, s, previous, multiplier, rho)
    return backend.xp.all(backend.xp.stack(list(norms.values())) < tol, axis=0)


def _gaussian_start(problem: Problem, seed: int) -> Array:
    """The same draw for every problem and backend, so that neither changes an answer."""
    backend, dtype = problem.backend, problem.y.dtype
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
    return np.asarray(np.maximum(rows, 0) // problem.group_size)


METHOD = Method("admm", solve, features={"start", "group_size", "operator", "jsm2"})
