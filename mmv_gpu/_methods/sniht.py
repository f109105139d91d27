"""Simultaneous normalised iterative hard thresholding."""

from typing import NamedTuple

from mmv_gpu._core.iterate import Advance, Stepper, iterate
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.projection import RowProjection
from mmv_gpu._core.scaling import restore, to_unit_scale
from mmv_gpu._linalg.arrays import energy, nonzero_or_one, per_problem
from mmv_gpu._methods import Method
from mmv_gpu._methods._finish import fit_workspace, refit_strongest
from mmv_gpu.backend import Array


class _State(NamedTuple):
    signals: Array  # (B, 1, J, N)
    support: Array  # (B, N)
    residual: Array  # (B, 1, J, M)
    damping: Array  # (B,): 1, halved after each step that was refused


def solve(
    problem: Problem, monitor: Monitor, *, max_iter: int = 1000, tol: float = 1e-4
) -> Outcome:
    """Step along the gradient and keep the strongest rows, until ‖ΔS‖ ≤ tol·‖Y − ΦS‖."""
    assert problem.sparsity is not None
    backend = problem.backend
    xp = problem.backend.xp
    unit = to_unit_scale(problem)

    def make_step(part: Problem) -> Stepper[_State]:
        assert part.sparsity is not None
        project = RowProjection(backend, part.sparsity)
        return lambda state: _step(part, project, state, tol)

    signals, support, _ = RowProjection(backend, problem.sparsity)(unit.sensing.adjoint(unit.y))
    state = _State(
        signals, support, unit.y - unit.sensing.forward(signals), xp.ones_like(unit.size)
    )
    estimate, iterations, stopped = iterate(unit, monitor, state, make_step, max_iter)
    return restore(problem, refit_strongest(unit, estimate), iterations, stopped)


def _step(part: Problem, project: RowProjection, state: _State, tol: float) -> Advance[_State]:
    backend = part.backend
    xp = part.backend.xp
    sensing = part.sensing
    descent = sensing.adjoint(state.residual)
    # The step that would be best if the support stayed as it is.
    within = xp.where(state.support[:, None, None, :], descent, 0.0)
    curvature = energy(backend, sensing.forward_sparse(within, state.support, project.width))
    length = state.damping * energy(backend, within) / nonzero_or_one(backend, curvature)
    signals, support, _ = project(state.signals + per_problem(length) * descent)
    residual = part.y - sensing.forward_sparse(signals, support, project.width)

    # A change of support can overshoot and cycle. Backtracking takes iterations of its own, so
    # that no problem waits for another's.
    misfit = energy(backend, state.residual)
    descends = energy(backend, residual) < misfit
    after = _State(
        xp.where(per_problem(descends), signals, state.signals),
        xp.where(descends[:, None], support, state.support),
        xp.where(per_problem(descends), residual, state.residual),
        xp.where(descends, 1.0, state.damping / 2),
    )
    change = xp.sqrt(energy(backend, signals - state.signals))
    left = part.relative(after.residual)
    stopped = (change <= tol * left) | (left <= part.precision)
    return Advance(after, after.signals, stopped, lambda: {"residual": left, "change": change})


def _workspace(m: int, n: int, rows: int, columns: int) -> int:
    return (11 * columns + 4) * n + fit_workspace(m, rows, columns)


METHOD = Method("sniht", solve, {"operator"}, needs_sparsity=True, workspace=_workspace)
