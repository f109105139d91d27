"""The groups that the exchange is held to where Φ is large: a fit's own, and the best others."""

from typing import NamedTuple

from mmv_gpu._core.fit import Fit, masked_gram, ridge_at, rounding_ridge, rows_in_use
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import (
    at_least,
    cast,
    identity,
    per_problem,
    scatter,
    spans,
    sum_groups,
)
from mmv_gpu._methods.auto.state import Search, slots_of
from mmv_gpu._sensing.base import BLOCK_ENTRIES
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array, Backend

_LEAST_DISTANCE = 1e-4
"""In single precision, a smaller squared distance from a span is mostly rounding."""
LEAST_ESTIMATED_DISTANCE = 1e-2
"""The same where the column norms are estimates, by whose error an overlap may even exceed 1."""


class WorkingSet(NamedTuple):
    groups: Array  # (B, ·): a fit's slots and then others; −1 stands for a column of zeros

    @classmethod
    def around(cls, search: Search, problem: ScaledProblem, fit: Fit) -> "WorkingSet":
        backend = problem.backend
        xp = backend.xp
        outsiders = min(search.route.outsiders, problem.groups // 2)
        outsiders = max(outsiders, fit.groups.shape[1] // 2, 1)  # so a fit can grow by half
        gains = outsider_gains(problem, fit)
        ranked = backend.top_indices(gains, min(outsiders, problem.groups))
        others = xp.where(backend.take_along(gains, ranked) > 0, ranked, -1)
        own = slots_of(problem, fit)
        return cls(xp.concat([own, others], axis=1))

    def restricted(
        self, problem: ScaledProblem, groups: Array
    ) -> tuple[UnitSensing, Array, Array | None]:
        """Φ, the fit's (B, W) `groups` and the ridge (B, ·), with this set's numbering."""
        backend = problem.backend
        xp = backend.xp
        rows, live = rows_in_use(backend, self.groups, problem.options.group_size)
        columns = xp.where(live.mT, problem.unit.columns(rows), 0.0)
        slots = xp.where(groups >= 0, xp.arange(groups.shape[1], device=backend.device), groups)
        ridge = None
        if problem.ridge is not None:
            ridge = xp.reshape(ridge_at(backend, problem.ridge, rows), rows.shape)
        return UnitSensing.from_columns(backend, columns), slots, ridge

    def named(self, backend: Backend, slots: Array) -> Array:
        """(B, S, W) places in this set, or −1 → their groups."""
        xp = backend.xp
        flat = xp.reshape(xp.where(slots < 0, 0, slots), (slots.shape[0], -1))
        groups = xp.reshape(backend.take_along(self.groups, flat), slots.shape)
        return xp.where(slots < 0, -1, groups)

    def best_outsider(self, problem: ScaledProblem, fit: Fit) -> tuple[Array, Array]:
        """(B,) each: the gain of the best group that `fit` lacks, and whether it is in this set."""
        backend = problem.backend
        xp = backend.xp
        gains = outsider_gains(problem, fit)
        best = backend.top_indices(gains, 1)
        gain = backend.take_along(gains, best)[:, 0]
        is_within = xp.any(self.groups == best, axis=1)
        return gain, is_within | (gain <= 0)


def outsider_gains(problem: ScaledProblem, fit: Fit) -> Array:
    """(B, groups): about what each unchosen group would gain, from products with Φ alone.

    A column φ gains ‖φᴴR‖²/d, where R is the residual and d its squared distance from the span of
    the k chosen columns. A random one has d ≈ 1 − k/M; among coherent columns d is measured.
    """
    backend = problem.backend
    xp = backend.xp
    size = problem.options.group_size
    sensing = problem.unit.for_search(problem.batch * problem.y.shape[2])
    scale = at_least(backend, fit.misfit, 1e-30)  # a unit residual cannot underflow
    residual = cast(backend, fit.residual / per_problem(xp.sqrt(scale)), sensing.dtype)
    correlations = sensing.adjoint(residual)
    if problem.options.nonnegative:
        correlations = at_least(backend, correlations, 0.0)
    gains = backend.sum_squares(correlations, -2)
    if problem.unit.is_incoherent.all():
        overlap = xp.astype(fit.counts, gains.dtype) * size / (sensing.shape[0] + 1)
        distances = 1 - overlap[:, None, None]
    else:
        least = _LEAST_DISTANCE if problem.unit.has_gram else LEAST_ESTIMATED_DISTANCE
        distances = at_least(backend, xp.abs(1 - _overlaps(problem, fit.groups)), least)
    if problem.ridge is not None:
        distances = distances + cast(backend, problem.ridge, gains.dtype)
    gains = gains / distances
    slots = slots_of(problem, fit)
    is_held = scatter(backend, slots >= 0, slots, slots >= 0, problem.groups)
    gains = cast(backend, sum_groups(backend, gains, size), scale.dtype)
    return xp.where(is_held, 0.0, gains * scale[:, None])


def _overlaps(problem: ScaledProblem, groups: Array) -> Array:
    """(B, C, N): the share of each column's energy within the span of the (B, W) `groups`."""
    backend = problem.backend
    xp = backend.xp
    sensing = problem.unit.for_search(problem.batch * problem.y.shape[2])
    rows, live = rows_in_use(backend, groups, problem.options.group_size)
    atoms = problem.unit.columns(rows)
    gram = backend.gram(atoms)
    gram += rounding_ridge(problem) * identity(backend, gram.shape[-1], gram.dtype)
    whitener = backend.inverse_cholesky(masked_gram(backend, gram, live[:, :, 0, :]))
    basis = whitener @ atoms  # orthonormal
    basis = cast(backend, xp.where(live.mT, basis, 0.0), sensing.dtype)
    step = BLOCK_ENTRIES // (problem.batch * basis.shape[1] * sensing.shape[1])
    parts = (sensing.adjoint(basis[:, :, span, :]) for span in spans(basis.shape[2], step))
    return sum(backend.sum_squares(part, -2) for part in parts)
