"""Simultaneous orthogonal matching pursuit, ranking rows by their 2-norm."""

from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.projection import row_scores
from mmv_gpu._core.scaling import restore, to_unit_scale
from mmv_gpu._methods import Method
from mmv_gpu._methods._finish import fit_workspace, refit
from mmv_gpu._methods._pursuit import Remainder, pursue
from mmv_gpu.backend import Array


def solve(
    problem: Problem, monitor: Monitor, *, max_iter: int | None = None, tol: float = 0.0
) -> Outcome:
    """Add the column most correlated with the residual, one an iteration."""

    def correlation(left: Remainder) -> Array:
        return row_scores(problem.backend, left.correlations)

    unit = to_unit_scale(problem)
    path = pursue(unit, monitor, correlation, max_iter, tol)
    return restore(problem, refit(unit, path.rows, path.used), path.iterations, path.stopped)


def _workspace(m: int, n: int, rows: int, columns: int) -> int:
    return (4 * columns + 6) * n + fit_workspace(m, rows, columns)


METHOD = Method("somp", solve, {"noise_std"}, needs_sparsity=True, workspace=_workspace)
