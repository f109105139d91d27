"""Backward elimination: drop the cheapest slot of a fit, again and again."""

from typing import NamedTuple

from mmv_gpu._core.fit import Fit, group_grams, weighted_energy
from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import at_least, hermitian, identity, real
from mmv_gpu.backend import Array


class Elimination(NamedTuple):
    survival: Array  # (B, W): the step at which each slot went; `steps` for those that stayed
    losses: Array  # (B, steps): the rise of the misfit at each step


def eliminate(problem: Problem, fit: Fit, steps: int) -> Elimination:
    """Drop `steps` ≥ 1 slots, empty ones first, refitting the others exactly after each.

    The inverse Gram matrix H loses one outer product per row dropped. Only those vectors, and H's
    diagonal blocks, are kept up to date.
    """
    backend, xp = problem.backend, problem.backend.xp
    size = problem.group_size
    width = fit.groups.shape[1]
    coefficients = fit.coefficients
    blocks = group_grams(backend, fit.whitener, size)
    unit = identity(backend, size, blocks.dtype)
    dropped = xp.zeros(
        (steps * size, *fit.whitener.shape[:3]), dtype=fit.whitener.dtype, device=backend.device
    )
    slots = xp.arange(width, device=backend.device)
    survival = xp.zeros_like(fit.groups) + steps
    losses = []
    for step in range(steps):
        gone = survival < step
        blocks = xp.where(gone[:, None, :, None, None], unit, blocks)
        loss = weighted_energy(backend, coefficients, blocks)
        merit = loss
        if problem.nonnegative:
            merit = weighted_energy(backend, at_least(backend, coefficients, 0.0), blocks)
        merit = xp.where(gone, xp.inf, xp.where(fit.used, merit, -1.0))
        slot = xp.argmin(merit, axis=-1, keepdims=True)
        survival = xp.where(slots == slot, step, survival)
        losses.append(backend.take_along(loss, slot))

        for within in range(size):
            done = step * size + within
            row = (slot * size + within)[:, None, None, :]
            earlier = xp.permute_dims(dropped[:done, ...], (1, 2, 0, 3))
            link = hermitian(backend, backend.take_along(fit.whitener, row)) @ fit.whitener
            if done:
                link -= hermitian(backend, backend.take_along(earlier, row)) @ earlier
            # H ≥ 1/‖column‖² on the diagonal, whatever rounding says.
            pivot = xp.sqrt(at_least(backend, real(backend, backend.take_along(link, row)), 1e-3))
            link = link / pivot
            coefficients = coefficients - backend.take_along(coefficients, row) / pivot * link
            blocks = blocks - group_grams(backend, link, size)
            dropped = backend.put(dropped, slice(done, done + 1), link[None, :, :, 0, :])
    return Elimination(survival, xp.concat(losses, axis=-1))
