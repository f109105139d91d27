"""Bringing a problem to unit scale, and its answer back."""

from typing import Any, NamedTuple

from mmv_gpu._core.problem import Outcome, Problem, ScaledProblem
from mmv_gpu._linalg.arrays import HostArray, cast, nonzero_or_one, per_problem, rows_of
from mmv_gpu._linalg.operations import operation
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu.backend import Array, Backend


class Choice(NamedTuple):
    """A solution at unit scale, held by its W slots; a `Fit` without its workings."""

    groups: Array  # (B, W), −1 in empty slots
    answer: Array  # (B, C, J, W·g)
    misfit: Array  # (B,)


def to_unit_scale(problem: Problem) -> ScaledProblem:
    backend = problem.backend
    unit = problem.unit
    y_scale = _y_scale(problem)
    divisor = per_problem(y_scale)
    noise_std = problem.noise_std
    if noise_std is not None:
        noise_std = noise_std / backend.to_host(y_scale)
    changes = {
        "sensing": unit,
        "y": problem.y / divisor,
        "size": problem.size / y_scale,
        "outside": cast(backend, problem.outside, y_scale.dtype),
        "beyond": None if problem.beyond is None else problem.beyond / divisor,
        "noise_std": noise_std,
    }
    return ScaledProblem(**(problem.__dict__ | changes), y_scale=y_scale)


def _y_scale(problem: Problem) -> Array:
    size = cast(problem.backend, problem.size, problem.unit.scale.dtype)
    return nonzero_or_one(problem.backend, size)


def restore(problem: Problem, choice: Choice, iterations: HostArray, stopped: HostArray) -> Outcome:
    """The outcome, in the caller's units, of a `choice` for `to_unit_scale(problem)`."""
    backend = problem.backend
    scales = problem.unit.scale, _y_scale(problem)
    rows, values = restore_rows(backend, choice.groups, choice.answer, *scales, problem.y.dtype)
    return Outcome(rows, values, backend.xp.sqrt(choice.misfit), iterations, stopped)


def restored(unit: ScaledProblem, groups: Array, answer: Array, dtype: Any) -> tuple[Array, Array]:
    """The `rows` and `values` of an `Outcome`, from an answer to the `unit`-scale problem."""
    return restore_rows(unit.backend, groups, answer, unit.unit.scale, unit.y_scale, dtype)


@operation
def restore_rows(
    backend: Backend, groups: Array, answer: Array, column_scale: Array, y_scale: Array, dtype: Any
) -> tuple[Array, Array]:
    """The `rows` and `values` of an `Outcome`, from those of a `Choice`.

    The scales are (B or 1, C, 1, N) and (B,).
    """
    xp = backend.xp
    n = column_scale.shape[-1]
    size = answer.shape[-1] // groups.shape[1]
    rows = rows_of(backend, xp.where(groups < 0, n, groups), size)
    order = xp.argsort(rows, axis=1)
    rows = backend.take_along(rows, order)
    used = rows < n
    scale = DenseSensing(backend, column_scale).columns(xp.where(used, rows, 0)).mT
    values = backend.take_along(answer, order[:, None, None, :]) * (scale * per_problem(y_scale))
    values = cast(backend, xp.where(used[:, None, None, :], values, 0.0), dtype)
    return xp.where(used, rows, -1), xp.reshape(values, (rows.shape[0], -1, rows.shape[1])).mT
