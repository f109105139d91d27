"""Bringing a problem to unit scale, and its answer back."""

from typing import NamedTuple

from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._linalg.arrays import (
    HostArray,
    cast,
    nonzero_or_one,
    per_problem,
    rows_of,
    spread_groups,
)
from mmv_gpu.backend import Array


class Choice(NamedTuple):
    """A solution at unit scale, held by its W slots; a `Fit` without its workings."""

    groups: Array  # (B, W)
    used: Array  # (B, W)
    answer: Array  # (B, C, J, W·g)
    misfit: Array  # (B,)


def to_unit_scale(problem: Problem) -> Problem:
    """The problem with unit columns and ‖Y‖ = 1 (or 0), in the device's best precision."""
    backend, xp = problem.backend, problem.backend.xp
    unit = problem.unit
    size = nonzero_or_one(backend, cast(backend, problem.size, unit.scale.dtype))
    y = xp.empty(problem.y.shape, dtype=unit.dtype, device=backend.device)
    y[...] = problem.y  # one copy serves for the order, the precision and the scale
    y /= per_problem(size)
    start, noise_std = problem.start, problem.noise_std
    if start is not None:
        start = cast(backend, start, unit.dtype) / unit.scale / per_problem(size)
    if noise_std is not None:
        noise_std = noise_std / backend.to_host(size)
    return problem._replace(
        sensing=unit,
        y=y,
        size=xp.astype(problem.size > 0, size.dtype),
        outside=cast(backend, problem.outside, size.dtype),
        beyond=None if problem.beyond is None else problem.beyond / per_problem(size),
        start=start,
        noise_std=noise_std,
        y_scale=size if problem.sum_to_one else None,
    )


def restore(problem: Problem, choice: Choice, iterations: HostArray, stopped: HostArray) -> Outcome:
    """The outcome, in the caller's units, of a `choice` for `to_unit_scale(problem)`."""
    backend, xp = problem.backend, problem.backend.xp
    rows = rows_of(backend, choice.groups, problem.group_size)
    used = spread_groups(backend, choice.used, problem.group_size)
    scale = problem.unit.scale_at(rows) * per_problem(nonzero_or_one(backend, problem.size))
    values = cast(backend, choice.answer * scale, problem.y.dtype)
    values = xp.reshape(values, (problem.batch, -1, rows.shape[1])).mT
    return Outcome(rows, used, values, xp.sqrt(choice.misfit), iterations, stopped)
