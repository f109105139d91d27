"""Least squares on chosen rows."""

from typing import NamedTuple

from mmv_gpu._core.conjugate_fit import Effort, Guess, conjugate_fit, is_matrix_free
from mmv_gpu._core.nonnegative_fit import Model, nonnegative_fit
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.projection import row_scores
from mmv_gpu._linalg.arrays import (
    at_least,
    cast,
    dtype_for,
    energy,
    epsilon,
    hermitian,
    identity,
    is_complex,
    real,
    rows_of,
    scatter,
    spread_groups,
    sum_groups,
)
from mmv_gpu._linalg.operations import operation
from mmv_gpu._linalg.signals import concentration
from mmv_gpu._linalg.whitener import floored_whitener
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array, Backend

_MILD_INFLATION = 20
"""The largest diagonal entry of an inverse Gram matrix that costs a fit about one digit."""
_BATCH_FOR_MIXED_PRECISION = 16
"""From here on a GPU's time goes to arithmetic, which is dear in double precision."""
_PIVOT_MARGIN = 64
"""A dependent column's pivot is the rounding ridge times 1 + ‖its coefficients on the others‖²."""


class Fit(NamedTuple):
    """The best fit on W slots, each a group of g rows or empty, and its measures; R = W·g."""

    groups: Array  # (B, W), −1 in empty slots; the included groups have the first ones
    answer: Array  # (B, C, J, R), within the problem's constraints
    residual: Array  # (B, C, J, M); for a long Y, it may be fewer signals of the same covariance
    losses: Array  # (B, W): about the misfit's rise without each slot; 0 if empty or included
    counts: Array  # (B,): the slots in use
    misfit: Array  # (B,): ‖Y − ΦS‖², with what lies outside Φ's range, and the ridge's term
    weakest: Array  # (B,): the least loss of a group that may leave; ∞ if there is none
    total: Array  # (B,): the sum of the losses
    spread: Array  # (B,): the residual's `concentration`, if asked for; else 1
    gain: Array = None  # (B,): of the best group left out, once a search has looked

    @property
    def used(self) -> Array:
        return self.groups >= 0


class Terms(NamedTuple):
    """What a fit is, beside its columns and signals."""

    outside: Array  # (B,): the misfit that no rows can lower
    ridge: Array | None  # (N,), or (B, N)
    size: int  # of a group
    fixed: int  # the first so many slots are included
    rounding: float  # keeps a Gram matrix positive definite
    measures_spread: bool

    @property
    def least_pivot(self) -> float:
        """A column whose squared distance from the earlier ones is less is left out."""
        return _PIVOT_MARGIN * self.rounding


def fit_rows(problem: ScaledProblem, groups: Array, *, measures_spread: bool = False) -> Fit:
    """Fit `problem`, whose Φ and Y have unit scale, on (B, W) `groups`; −1 is an empty slot.

    A column that depends on those in earlier slots is left out, so order the slots by merit. For a
    fit, unlike a search, each problem may have a ridge of its own: (B, N).
    """
    backend = problem.backend
    xp = backend.xp
    size = problem.options.group_size
    if is_matrix_free(problem, groups.shape[1]):
        fit, _, _ = fit_matrix_free(problem, groups, None, Effort())
        return fit
    terms = _terms(problem, measures_spread)
    fields, blocks = least_squares(backend, problem.unit, problem.y, groups, terms)
    fit = Fit(*fields)
    if not problem.options.nonnegative:
        return fit
    rows, live = rows_in_use(backend, groups, size)
    answer = fit.answer
    residual = fit.residual
    if problem.options.sum_to_one or backend.to_host(xp.any(answer < 0)):
        model = Model.of(problem, rows, live)
        answer, residual = nonnegative_fit(problem, model, answer, terms.rounding, rows.shape[1])
    used = sum_groups(backend, backend.sum_squares(answer, -2), size) > 0
    return _measured(backend, xp.where(used, groups, -1), answer, residual, blocks, terms)


def _terms(problem: ScaledProblem, measures_spread: bool) -> Terms:
    size = problem.options.group_size
    fixed = len(problem.options.include)
    rounding = rounding_ridge(problem)
    measures_spread = measures_spread and problem.y.shape[2] > 1
    return Terms(problem.outside, problem.ridge, size, fixed, rounding, measures_spread)


def fit_matrix_free(
    problem: ScaledProblem, groups: Array, guess: Guess | None, effort: Effort
) -> tuple[Fit, Array, Array]:
    """`fit_rows` from a `guess` or from zero; each group's gain; and which (B,) fits finished.

    Losses and gains take every column to be as far from the others' span as a random one is.
    Beside k columns of M entries, that is a squared distance of about 1 − k/M.
    """
    backend = problem.backend
    xp = backend.xp
    size = problem.options.group_size
    rows, live = rows_in_use(backend, groups, size)
    ridge = ridge_at(backend, problem.ridge, rows)
    answer, residual, correlations, solved = conjugate_fit(
        problem, rows, live, ridge, guess, effort
    )
    is_held = scatter(backend, groups >= 0, groups, groups >= 0, problem.groups)
    held_rows = xp.sum(xp.astype(is_held, problem.size.dtype), axis=1, keepdims=True) * size
    distances = 1 - held_rows / (problem.sensing.shape[0] + 1)
    if problem.ridge is not None:
        distances = distances + problem.ridge[..., ::size]
    distances = xp.broadcast_to(distances, is_held.shape)

    if problem.options.nonnegative:
        correlations = at_least(backend, correlations, 0.0)
    gains = xp.where(is_held, 0.0, row_scores(backend, correlations, size) / distances)
    own_distances = backend.take_along(distances, xp.where(groups < 0, 0, groups))
    blocks = identity(backend, size, own_distances.dtype) / own_distances[:, None, :, None, None]
    if problem.options.nonnegative:
        groups = xp.where(row_scores(backend, answer, size) > 0, groups, -1)
    terms = _terms(problem, measures_spread=True)
    fit = _measured(backend, groups, answer, residual, blocks, terms)
    return fit._replace(gain=xp.max(gains, axis=1)), gains, solved


def rows_in_use(backend: Backend, groups: Array, size: int) -> tuple[Array, Array]:
    """(B, W) `groups` → (B, R) valid rows, and (B, 1, 1, R) whether their slots are in use."""
    used = groups >= 0
    rows = rows_of(backend, backend.xp.where(used, groups, 0), size)
    return rows, spread_groups(backend, used, size)[:, None, None, :]


def ridge_at(backend: Backend, ridge: Array | None, rows: Array) -> Array | float:
    """(B, 1, 1, R): the `ridge`, (N,) or (B, N), of the `rows` (B, R); or 0."""
    if ridge is None:
        return 0.0
    if ridge.ndim == 2:
        return backend.take_along(ridge, rows)[:, None, None, :]
    picked = backend.take(ridge, backend.xp.reshape(rows, (-1,)))
    return backend.xp.reshape(picked, (rows.shape[0], 1, 1, -1))


@operation
def least_squares(
    backend: Backend, unit: UnitSensing, y: Array, groups: Array, terms: Terms
) -> tuple[tuple[Array, ...], Array]:
    """Ridge regression of `y` on the (B, W) `groups`.

    Gives the fields of a `Fit`, and the inverse Gram matrix's diagonal blocks (B, C, W, g, g).
    It solves the normal equations. With the Gram matrix as LLᴴ, the `whitener` is L⁻¹, and the
    square of L's i-th diagonal entry is column i's squared distance from the earlier ones.
    """
    xp = backend.xp
    size = terms.size
    rows, live = rows_in_use(backend, groups, size)
    live = live[:, :, 0, :]
    atoms = unit.columns(rows)
    ridge = ridge_at(backend, terms.ridge, rows)
    factor = _well_conditioned_factor(unit, atoms, live, ridge)
    if factor is not None:
        factored, whitener, refinements = factor
    else:
        factored = atoms
        refinements = 1
        shift = (ridge + terms.rounding) * identity(backend, rows.shape[1], y.dtype)
        gram = backend.gram(atoms) + shift
        whitener = backend.inverse_cholesky(masked_gram(backend, gram, live))
        independent = real(backend, xp.linalg.diagonal(whitener)) < terms.least_pivot**-0.5
        if not backend.to_host(xp.all(independent)):
            live = live & independent
            whitener = backend.inverse_cholesky(masked_gram(backend, gram, live))
            used = sum_groups(backend, cast(backend, live, xp.int32), size) > 0
            groups = xp.where(used, groups, -1)

    def correction(columns: Array, residual: Array, coefficients: Array | None = None) -> Array:
        descent = cast(backend, residual, columns.dtype) @ hermitian(backend, columns)
        if terms.ridge is not None and coefficients is not None:
            descent -= cast(backend, ridge * coefficients, descent.dtype)
        descent = xp.where(live[..., None, :], cast(backend, descent, whitener.dtype), 0.0)
        return cast(backend, descent @ hermitian(backend, whitener) @ whitener, y.dtype)

    coefficients = correction(factored, y)
    # Refinement removes the bias of `rounding`, and the loss from squaring the condition number.
    # The last needs the exact columns, or their rounding times the residual would remain.
    for refinement in range(1, refinements + 1):
        columns = atoms if refinement == refinements else factored
        coefficients += correction(columns, y - coefficients @ atoms, coefficients)
    blocks = cast(backend, group_grams(backend, whitener, size), y.dtype)
    residual = y - coefficients @ atoms
    return _measured(backend, groups, coefficients, residual, blocks, terms), blocks


def _measured(
    backend: Backend, groups: Array, answer: Array, residual: Array, blocks: Array, terms: Terms
) -> Fit:
    """Without a group whose values are X, the misfit rises by tr(X·H⁻¹·Xᴴ) for its block H.

    Those `blocks` are on the diagonal of the inverse Gram matrix. For one row the rise is ‖x‖²/h.
    """
    xp = backend.xp
    used = groups >= 0
    misfit = energy(backend, residual) + terms.outside
    if terms.ridge is not None:
        rows, _ = rows_in_use(backend, groups, terms.size)
        ridge = ridge_at(backend, terms.ridge, rows)
        misfit += energy(backend, xp.sqrt(ridge) * answer)
    may_leave = used & (xp.arange(groups.shape[1], device=backend.device) >= terms.fixed)
    losses = xp.where(may_leave, explained_energy(backend, answer, blocks, 1e-30), 0.0)
    return Fit(
        groups=groups,
        answer=answer,
        residual=residual,
        losses=losses,
        counts=xp.sum(xp.astype(used, xp.int64), axis=1),
        misfit=misfit,
        weakest=xp.min(xp.where(may_leave, losses, xp.inf), axis=1),
        total=xp.sum(losses, axis=1),
        spread=concentration(backend, residual) if terms.measures_spread else xp.ones_like(misfit),
    )


def _well_conditioned_factor(
    unit: UnitSensing, atoms: Array, live: Array, ridge: Array | float
) -> tuple[Array, Array, int] | None:
    """For columns far from dependent: the copy factored, its whitener, and the refinements due."""
    backend = unit.backend
    batch, _, width, m = atoms.shape
    is_narrow = 4 * width <= 3 * m  # nearer to square, even random columns are ill conditioned
    if not (backend.has_double and is_narrow and unit.shared and unit.is_incoherent[0]):
        return None
    is_mixed = backend.label != "cpu" and batch >= _BATCH_FOR_MIXED_PRECISION
    dtype = dtype_for(backend, double=not is_mixed, complex_=is_complex(backend, atoms.dtype))
    atoms = cast(backend, atoms, dtype)
    gram = backend.gram(atoms) + cast(backend, ridge * identity(backend, width, dtype), dtype)
    whitener = backend.inverse_cholesky(masked_gram(backend, gram, live))
    inflations = backend.sum_squares(whitener, -2)
    if not backend.to_host(backend.xp.all(inflations < _MILD_INFLATION)):
        return None
    refinements = 2 if is_mixed else 0  # each gains the digits of single precision
    return atoms, whitener, refinements


def masked_gram(backend: Backend, gram: Array, live: Array) -> Array:
    """`gram` (B, C, R, R), with the identity's rows and columns where `live` (B, 1, R) is not."""
    both = live[..., :, None] & live[..., None, :]
    return backend.xp.where(both, gram, identity(backend, gram.shape[-1], gram.dtype))


def rounding_ridge(problem: ScaledProblem) -> float:
    """What keeps the Gram matrix of unit columns positive definite in spite of rounding.

    An entry sums M products, and errs by up to M roundings. Long sums stay far below that bound.
    """
    roundings = min(max(problem.sensing.shape[0], 16), 1000)
    return 4 * roundings * epsilon(problem.backend, problem.y.dtype)


def in_groups(backend: Backend, signals: Array, group_size: int) -> Array:
    """(..., J, W·g) → (..., W, J, g): one small matrix for each group."""
    split = backend.xp.reshape(signals, (*signals.shape[:-1], -1, group_size))
    return backend.xp.moveaxis(split, -2, -3)


def group_grams(backend: Backend, signals: Array, group_size: int) -> Array:
    """(..., J, W·g) → (..., W, g, g): the diagonal blocks of signalsᴴ @ signals."""
    if group_size == 1:
        return backend.sum_squares(signals, -2)[..., None, None]
    blocks = in_groups(backend, signals, group_size)
    return hermitian(backend, blocks) @ blocks


def explained_energy(
    backend: Backend, signals: Array, blocks: Array, least: float, positive: bool = False
) -> Array:
    """Each group's tr(X D⁻¹ Xᴴ): (B, C, ..., J, W·g), (B, C, ..., W, g, g) → (B, ..., W).

    That is ‖X L⁻ᴴ‖² for D = LLᴴ, whose pivots are taken to be at least `least`. If `positive`,
    only the positive part of X L⁻ᴴ counts.
    """
    xp = backend.xp
    size = blocks.shape[-1]
    if size == 1:
        counted = at_least(backend, signals, 0.0) if positive else signals
        pivots = at_least(backend, real(backend, blocks[..., 0, 0]), least)
        total = backend.sum_squares(counted, -2) / pivots
    else:
        whitener = floored_whitener(backend, blocks, least)
        whitened = in_groups(backend, signals, size) @ hermitian(backend, whitener)
        counted = at_least(backend, whitened, 0.0) if positive else whitened
        total = backend.sum_squares(xp.reshape(counted, (*counted.shape[:-2], -1)), -1)
    return total[:, 0, ...] if total.shape[1] == 1 else xp.sum(total, axis=1)
