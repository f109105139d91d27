"""Linear systems that are known only by their products."""

import math
from collections.abc import Callable

from mmv_gpu._linalg.arrays import conj, nonzero_or_one, real
from mmv_gpu.backend import Array, Backend

_STEPS_PER_DIGIT = 12
_LONGEST_RUN = 16


def conjugate_residual(
    backend: Backend, apply: Callable[[Array], Array], right: Array, goal: Array, most: int
) -> tuple[Array, int]:
    """Solve apply(u) = right along the last axis, for a positive definite map: u, and the steps.

    It ends once every squared residual is within its `goal` (..., 1), or after `most` steps. This
    form of conjugate gradients lowers the residual at every step, so stopping early is safe on a
    nearly singular system. A step does not wait for the device: a solved system stands still,
    and the host looks only when the rate so far says that all may be solved.
    """
    xp = backend.xp

    def dot(a: Array, b: Array) -> Array:
        return real(backend, xp.sum(conj(backend, a) * b, axis=-1, keepdims=True))

    solution = xp.zeros_like(right)
    residual = right
    direction = solution
    direction_image = solution
    previous = xp.ones_like(dot(right, right))
    first = 0.0
    next_look = 0
    for done in range(most):
        size = dot(residual, residual)
        unsolved = size > goal
        if done == next_look:
            excess = xp.where(unsolved, size / nonzero_or_one(backend, goal), 1.0)
            if not (left := math.log(backend.to_host(xp.max(excess)))) > 0:
                return solution, done
            first = first or left
            expected = done * left / max(first - left, 1e-9)
            next_look += max(math.ceil(min(3 * done, _LONGEST_RUN, expected)), 1)
        image = apply(residual)
        current = dot(residual, image)
        momentum = current / nonzero_or_one(backend, previous)
        direction = residual + momentum * direction
        direction_image = image + momentum * direction_image
        length = current / nonzero_or_one(backend, dot(direction_image, direction_image))
        length = xp.where(unsolved, length, 0.0)
        solution = solution + length * direction
        residual = residual - length * direction_image
        previous = xp.where(unsolved, current, xp.inf)
    return solution, most


def solve_within(
    backend: Backend, apply: Callable[[Array], Array], right: Array, tolerance: float
) -> Array:
    """`conjugate_residual`, to a residual of `tolerance` times `right` if few steps get there."""
    goal = tolerance**2 * backend.sum_squares(right, -1)[..., None]
    most = round(-_STEPS_PER_DIGIT * math.log10(tolerance))
    return conjugate_residual(backend, apply, right, goal, most)[0]
