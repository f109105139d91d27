"""The ℓ2,1 norm of the caller's S, as a weighted norm at unit scale.

Scaling the columns would change the convex problem. Weighting each row by the reciprocal of its
column's norm changes it back, and the iterations keep the better conditioning.
"""

from typing import NamedTuple

from mmv_gpu._core.problem import Problem
from mmv_gpu._core.projection import row_scores
from mmv_gpu._linalg.arrays import at_least, cast, nonzero_or_one
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array, Backend


class Weighted(NamedTuple):
    problem: Problem  # the one to iterate on
    weights: Array  # (B, N), 1 for the longest column
    longest: Array  # (B or 1,): that column's norm
    to_unit: Array | float  # the factor from a solution of `problem` to one with unit columns


def weighted(problem: Problem, unit: Problem) -> Weighted:
    """The caller's convex `problem`, given the same at `unit` scale."""
    backend = problem.backend
    xp = problem.backend.xp
    norms = problem.sensing.column_norms()[:, 0, 0, :]
    norms = cast(backend, norms, problem.unit.scale.dtype)
    longest = nonzero_or_one(backend, xp.max(norms, axis=-1))
    weights = 1 / nonzero_or_one(backend, norms / longest[:, None])
    each = xp.broadcast_to(weights, (problem.batch, problem.groups))
    if unit.unit.has_gram:
        return Weighted(unit, each, longest, 1.0)
    # A large operator is most often part of a unitary transform, which scaling would spoil.
    scale = xp.ones_like(unit.unit.scale) / longest
    even = unit._replace(sensing=UnitSensing(problem.sensing, scale, unit.y.dtype))
    return Weighted(even, xp.ones_like(each), longest, scale / unit.unit.scale)


def allowed_part(problem: Problem, signals: Array) -> Array:
    """(B, 1, J, N) `signals`, without their negative entries if S may have none.

    With V = V₊ − V₋, ‖S − V‖² is ‖S − V₊‖² + 2⟨S, V₋⟩ plus a constant. For S ≥ 0 the second term
    is at least zero, and shrinking the rows of V₊ attains that. So V₊ takes the place of V in a
    shrinkage or a projection. Likewise ⟨S, V⟩ ≤ ⟨S, V₊⟩, so it does in the dual norm.
    """
    return at_least(problem.backend, signals, 0.0) if problem.options.nonnegative else signals


def row_norms(backend: Backend, signals: Array) -> Array:
    """(B, 1, J, N) → (B, N)."""
    return backend.xp.sqrt(row_scores(backend, signals))


def dual_norm(backend: Backend, signals: Array, weights: Array) -> Array:
    """(B, 1, J, N) → (B,): the largest row norm over its weight."""
    return backend.xp.max(row_norms(backend, signals) / weights, axis=-1)


def shrink(backend: Backend, signals: Array, norms: Array, amounts: Array) -> Array:
    """(B, 1, J, N) `signals` with their row `norms` (B, N) lowered by `amounts`, or to zero."""
    factors = at_least(backend, norms - amounts, 0.0) / nonzero_or_one(backend, norms)
    return signals * factors[:, None, None, :]


def project_on_ball(backend: Backend, signals: Array, weights: Array, radius: Array) -> Array:
    """The nearest (B, 1, J, N) point whose weighted norm is at most `radius` (B,)."""
    xp = backend.xp
    norms = row_norms(backend, signals)
    order = xp.argsort(-norms / weights, axis=-1, stable=False)
    total = xp.cumulative_sum(backend.take_along(weights * norms, order), axis=-1)
    rate = xp.cumulative_sum(backend.take_along(weights * weights, order), axis=-1)
    # Each guess at how many rows survive underestimates the threshold, except the right one.
    threshold = xp.max((total - radius[:, None]) / rate, axis=-1, keepdims=True)
    return shrink(backend, signals, norms, at_least(backend, threshold, 0.0) * weights)
