"""An iterative stand-in for the Woodbury factor, where Φ is an operator with many rows."""

import math
from collections.abc import Callable

from mmv_gpu._linalg.arrays import conj, nonzero_or_one, real
from mmv_gpu.backend import Array, Backend

_STEPS_PER_DIGIT = 12


def conjugate_residual(
    backend: Backend, apply: Callable[[Array], Array], right: Array, tolerance: float
) -> Array:
    """Solve apply(u) = right, for a positive definite map, along the last axis of `right`.

    Unlike conjugate gradients this lowers the residual at every step, so stopping early is safe
    on the nearly singular systems that a tall or rank-deficient Φ gives.
    """
    xp = backend.xp

    def dot(a: Array, b: Array) -> Array:
        return real(backend, xp.sum(conj(backend, a) * b, axis=-1, keepdims=True))

    goal = tolerance**2 * dot(right, right)
    solution = xp.zeros_like(right)
    residual, direction, direction_image = right, solution, solution
    previous = xp.ones_like(goal)
    for _ in range(round(-_STEPS_PER_DIGIT * math.log10(tolerance))):
        unsolved = dot(residual, residual) > goal
        if not backend.to_host(xp.any(unsolved)):
            break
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
    return solution
