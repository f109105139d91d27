"""Non-negative least squares on some columns of a unit-scale problem, to full precision."""

from typing import NamedTuple

from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import flat_indices, identity, nonzero_or_one, per_problem
from mmv_gpu._linalg.nonnegative import System, active_set
from mmv_gpu._sensing.base import multiply
from mmv_gpu.backend import Array

_MOST_PASSES = 6
"""Only a guard: the second pass usually confirms the first."""
_SETTLED = 1e-6
"""A pass that lowers no misfit by more than this share is the last."""


class Sum(NamedTuple):
    """`sum_to_one` at unit scale: Σ weights·x = totals."""

    weights: Array  # (B or 1, C, 1, N), about 1 as the columns' norms are
    totals: Array  # (B,)

    @classmethod
    def of(cls, problem: ScaledProblem) -> "Sum | None":
        if not problem.options.sum_to_one:
            return None
        xp = problem.backend.xp
        scale = problem.unit.scale
        typical = xp.exp(xp.mean(xp.log(scale), axis=(1, 2, 3)))
        return cls(scale / per_problem(typical), 1 / (typical * problem.y_scale))


def system_of(
    problem: ScaledProblem, gram: Array, rows: Array, is_live: Array, rounding: float
) -> System:
    """For the `rows` (P, R) where `is_live` (P, 1, 1, R), whose `gram` is zero elsewhere."""
    xp = problem.backend.xp
    prescribed = Sum.of(problem)
    if prescribed is None:
        return System(gram, None, None, rounding)
    weights = xp.broadcast_to(prescribed.weights, (gram.shape[0], *prescribed.weights.shape[1:]))
    weights = xp.where(is_live, problem.backend.take_along(weights, rows[:, None, None, :]), 0.0)
    return System(gram + weights.mT * weights, weights, prescribed.totals, rounding)


def magnitudes(problem: ScaledProblem, system: System) -> Array:
    """(B, C, J): about the largest term in a signal's correlations, which sets their rounding."""
    norms = problem.backend.xp.sqrt(problem.backend.sum_squares(problem.y, -1))
    return norms if system.totals is None else norms + system.totals[:, None, None]


class Model(NamedTuple):
    """R columns of Φ. P is B, or 1 where the batch shares them."""

    atoms: Array  # (P, C, R, M): the columns as rows; zeros where a slot is empty
    ridge: Array | None  # (P, 1, 1, R)
    gram: Array  # (P, C, R, R), with the ridge
    rows: Array  # (P, R)
    is_live: Array  # (P, 1, 1, R)

    @classmethod
    def of(cls, problem: ScaledProblem, rows: Array, is_live: Array) -> "Model":
        backend = problem.backend
        xp = backend.xp
        atoms = xp.where(is_live.mT, problem.unit.columns(rows), 0.0)
        gram = backend.gram(atoms)
        if problem.ridge is None:
            return cls(atoms, None, gram, rows, is_live)
        ridges = xp.reshape(problem.ridge, (-1, problem.sensing.shape[1]))  # one, or one each
        places = flat_indices(backend, rows, ridges.shape[1]) if ridges.shape[0] > 1 else rows
        ridge = backend.take(xp.reshape(ridges, (-1,)), xp.reshape(places, (-1,)))
        ridge = xp.reshape(ridge, is_live.shape)
        gram = gram + ridge * identity(backend, rows.shape[1], gram.dtype)
        return cls(atoms, ridge, gram, rows, is_live)


def nonnegative_fit(
    problem: ScaledProblem, model: Model, start: Array | None, rounding: float, most_free: int
) -> tuple[Array, Array]:
    """The constrained minimisers (B, C, J, R) from any `start`, and their residual (B, C, J, M).

    The Gram matrix squares the condition number. So each further pass begins from the true
    residual, and its errors are in proportion to that. A signal that comes to have `most_free`
    nonzero entries is left there.
    """
    backend = problem.backend
    xp = backend.xp
    system = system_of(problem, model.gram, model.rows, model.is_live, rounding)
    floor = rounding * magnitudes(problem, system)
    x = start
    residual = problem.y if x is None else problem.y - multiply(backend, x, model.atoms)
    slack = floor
    before = None
    for _ in range(_MOST_PASSES):
        descent = multiply(backend, residual, model.atoms.mT)
        if x is not None and model.ridge is not None:
            descent = descent - model.ridge * x
        x = active_set(backend, system, x, descent, slack, most_free)
        if system.weights is not None:
            total = xp.sum(system.weights * x, axis=-1, keepdims=True) / per_problem(system.totals)
            x = x / nonzero_or_one(backend, total)
        residual = problem.y - multiply(backend, x, model.atoms)
        norms = xp.sqrt(backend.sum_squares(residual, -1))
        is_exact = norms <= floor
        if before is not None:
            is_settled = is_exact | (norms >= (1 - _SETTLED) * before)
            if backend.to_host(xp.all(is_settled)):
                break
        before = norms
        if model.ridge is None:  # whose term does not shrink with the residual
            slack = xp.where(is_exact, floor, rounding * norms)
    return x, residual
