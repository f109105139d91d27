"""Rank-aware order-recursive matching pursuit."""

from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.projection import leading_slots, row_scores
from mmv_gpu._core.scaling import restore, to_unit_scale
from mmv_gpu._linalg.arrays import (
    at_least,
    energy,
    epsilon,
    hermitian,
    identity,
    per_problem,
    upload,
)
from mmv_gpu._linalg.spectrum import principal_rows
from mmv_gpu._methods import Method
from mmv_gpu._methods._dense import written_out
from mmv_gpu._methods._finish import fit_workspace, refit
from mmv_gpu._methods._noise import known_noise
from mmv_gpu._methods._pursuit import Remainder, pursue
from mmv_gpu.backend import Array


def solve(
    problem: Problem, monitor: Monitor, *, max_iter: int | None = None, tol: float = 0.0
) -> Outcome:
    """Add the column whose remainder lies closest to the span of the residual, one an iteration."""
    assert problem.sparsity is not None
    backend = problem.backend
    xp = problem.backend.xp
    unit = to_unit_scale(problem)
    rotated = written_out(unit)._replace(y=_principal_first(unit))

    # A signal of s rows spans at most s directions; any further ones hold only noise.
    width = min(max(int(problem.sparsity.max()), 1), unit.y.shape[2])
    is_signal = leading_slots(backend, problem.sparsity, width)[:, None, :, None]
    negligible = unit.precision**2 + known_noise(unit) ** 2 * unit.measurements
    floor = upload(backend, negligible, unit.size)
    rounding = epsilon(backend, unit.y.dtype)
    eye = identity(backend, width, unit.y.dtype)

    def closeness(left: Remainder) -> Array:
        residual = xp.where(is_signal, left.residual[:, :, :width, :], 0.0)
        # A ridge fades out the directions that the residual has lost. Counting them instead would
        # take an SVD at every step, and with it a wait for the device.
        ridge = floor + 64 * rounding * energy(backend, residual)
        gram = residual @ hermitian(backend, residual) + per_problem(ridge) * eye
        whitener = xp.where(is_signal, backend.inverse_cholesky(gram), 0.0)
        within = row_scores(backend, whitener @ left.correlations[:, :, :width, :])
        return within / at_least(backend, left.lengths, rounding)

    path = pursue(rotated, monitor, closeness, max_iter, tol)
    return restore(problem, refit(unit, path.rows, path.used), path.iterations, path.stopped)


def _principal_first(unit: Problem) -> Array:
    """Y as (B, 1, J, M) orthogonal signals of falling energy; every support fits them as well."""
    xp = unit.backend.xp
    signals = principal_rows(unit.backend, unit.y)
    # J stays as it is, since the stop rule counts the noise by it.
    return xp.concat([signals, xp.zeros_like(unit.y[:, :, signals.shape[2] :, :])], axis=2)


def _workspace(m: int, n: int, rows: int, columns: int) -> int:
    return (5 * columns + 6) * n + 6 * m * columns + fit_workspace(m, rows, columns)


METHOD = Method("raormp", solve, {"noise_std"}, needs_sparsity=True, workspace=_workspace)
