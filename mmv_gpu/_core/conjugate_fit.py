"""Least squares on many rows of an operator, by conjugate gradients. No column is formed."""

from collections.abc import Callable
from typing import NamedTuple

from mmv_gpu._core.problem import Problem, ScaledProblem
from mmv_gpu._linalg.arrays import at_least, spreader
from mmv_gpu._linalg.krylov import conjugate_residual
from mmv_gpu._sensing.base import NOT_ADJOINT
from mmv_gpu.backend import Array

MANY_ROWS = 256
"""Each formed column costs a product, and a fit by conjugate gradients some tens of them."""
PATIENCE = 200
"""A fit that takes more steps has nearly dependent columns. Further ones would mostly amplify
noise, so it then makes do with `_LOOSE_TOLERANCE`."""
_LOOSE_TOLERANCE = 1e-3
_GRADIENT_LEFT_BY_A_RUN = 1e-2
"""Under `nonnegative`, the free entries are chosen anew at this share of the squared gradient."""


class Effort(NamedTuple):
    tolerance: float = 1e-6  # the gradient over the residual; the misfit has twice the digits
    steps: int = 1000  # of two products each
    on_step: Callable[[Array], None] = lambda residual: None


class Guess(NamedTuple):
    """Where a fit begins."""

    answer: Array  # (B, C, J, R), within the constraints
    residual: Array | None = None  # (B, C, J, M); it saves a product


class Solution(NamedTuple):
    answer: Array  # (B, C, J, R)
    residual: Array  # (B, C, J, M)
    correlations: Array  # (B, C, J, N): of every column with the residual
    solved: Array  # (B,): within the tolerance


def is_matrix_free(problem: Problem, groups: Array | int) -> Array:
    """Whether so many `groups` are fitted without their columns."""
    may_be = not (problem.unit.has_gram or problem.options.sum_to_one)
    return may_be & (groups * problem.options.group_size > MANY_ROWS)


def conjugate_fit(
    problem: ScaledProblem,
    rows: Array,
    live: Array,
    ridge: Array | float,
    guess: Guess | None,
    effort: Effort,
) -> Solution:
    """Fit a unit-scale `problem` on the `live` (B, 1, 1, R) of `rows` (B, R), from a `guess` or 0.

    `ridge` is (B, 1, 1, R) or a number. Each run of steps solves (ΦₛᴴΦₛ + ridge)·change = descent
    for the entries that are free to move. It starts from the true residual, and so sheds the
    rounding of the run before.
    """
    backend = problem.backend
    xp = backend.xp
    unit = problem.unit
    if not unit.is_matched:
        raise ValueError(NOT_ADJOINT)
    spread = spreader(backend, rows, live[:, 0, 0, :], unit.shape[1])
    times_gram = unit.gram_product(rows, live[:, 0, 0, :])

    def normal(values: Array) -> Array:
        effort.on_step(residual)
        return xp.where(free, times_gram(values) + ridge * values, 0.0)

    def squares(signals: Array) -> Array:
        return backend.sum_squares(signals, -1)[..., None]

    def residual_of(values: Array) -> Array:
        return problem.y - unit.forward(spread(values))

    if guess is None:
        shape = (*problem.y.shape[:3], rows.shape[1])
        guess = Guess(xp.zeros(shape, dtype=problem.y.dtype, device=backend.device), problem.y)
    answer = xp.where(live, guess.answer, 0.0)
    residual = residual_of(answer) if guess.residual is None else guess.residual
    rounding = (problem.precision / 16) ** 2 * squares(problem.y)
    free = live
    steps = 0
    while True:
        correlations = unit.adjoint(residual)
        descent = backend.take_along(correlations, rows[:, None, None, :]) - ridge * answer
        if problem.options.nonnegative:  # an entry at zero stays there unless it is drawn upwards
            free = live & ((answer > 0) | (descent > 0))
        descent = xp.where(free, descent, 0.0)

        is_early = steps < PATIENCE
        tolerance = effort.tolerance if is_early else max(effort.tolerance, _LOOSE_TOLERANCE)
        goal = at_least(backend, tolerance**2 * squares(residual), rounding)
        solved = xp.all(squares(descent) <= goal, axis=(1, 2, 3))
        if steps >= effort.steps or backend.to_host(xp.all(solved)):
            return Solution(answer, residual, correlations, solved)
        del correlations  # as large as a solution

        goal = goal / 4  # as it will fall with the residual
        if problem.options.nonnegative:
            goal = at_least(backend, goal, _GRADIENT_LEFT_BY_A_RUN * squares(descent))
        last_step = min(effort.steps, PATIENCE) if is_early else effort.steps
        change, taken = conjugate_residual(backend, normal, descent, goal, last_step - steps)
        steps += max(taken, 1)
        answer = answer + change
        if problem.options.nonnegative:
            answer = at_least(backend, answer, 0.0)
        residual = residual_of(answer)
