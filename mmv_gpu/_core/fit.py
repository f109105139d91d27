"""Least squares on chosen rows."""

from typing import NamedTuple

from mmv_gpu._core.problem import Problem
from mmv_gpu._core.projection import leading_slots
from mmv_gpu._linalg.arrays import (
    HostArray,
    abs2,
    cast,
    energy,
    epsilon,
    hermitian,
    identity,
    real,
    rows_of,
    spread_groups,
    sum_groups,
)
from mmv_gpu._linalg.nonnegative import nonnegative_least_squares
from mmv_gpu.backend import Array, Backend

_PLAIN_INFLATION = 20
"""The largest diagonal entry of an inverse Gram matrix that costs a fit about one digit."""


class Fit(NamedTuple):
    """The best fit on W slots, each a group of g rows or empty; R = W·g."""

    groups: Array  # (B, W)
    used: Array  # (B, W)
    answer: Array  # (B, C, J, R): `coefficients`, or their best non-negative counterpart
    misfit: Array  # (B,): ‖Y − ΦS‖² of the answer, with what lies outside Φ's range
    coefficients: Array  # (B, C, J, R)
    residual: Array  # (B, C, J, M), of the coefficients
    atoms: Array  # (B, C, R, M): the chosen columns of Φ, zero in empty slots
    whitener: Array  # (B, C, R, R): lower triangular T; T @ atoms has orthonormal rows


def fit_rows(
    problem: Problem, groups: Array, used: Array, *, constrained: bool = True, full: bool = False
) -> Fit:
    """Fit `problem`, whose Φ and Y have unit scale, on the `used` (B, W) of `groups` (B, W).

    A column that depends on those in earlier slots is left out, so order the slots by merit.
    `full` promises that every slot is used, which spares the masking.
    """
    backend, xp = problem.backend, problem.backend.xp
    size = problem.group_size
    atoms = problem.sensing.columns(rows_of(backend, groups, size))
    live = spread_groups(backend, used, size)[:, None, :]
    gram = backend.gram(atoms)
    if not full:
        gram = _masked(backend, gram, live)
    whitener = _plain_whitener(problem, gram)
    is_plain = whitener is not None
    if whitener is None:
        ridge = ridge_for(problem)
        gram += ridge * identity(backend, gram.shape[-1], gram.dtype)
        whitener = backend.inverse_cholesky(gram)
        independent = real(backend, xp.linalg.diagonal(whitener)) < (64 * ridge) ** -0.5
        if not backend.to_host(xp.all(independent)):
            live, full = live & independent, False
            whitener = backend.inverse_cholesky(_masked(backend, gram, live))
            used = sum_groups(backend, cast(backend, live, xp.int32), size) > 0
    if not full:
        atoms = xp.where(live[..., None], atoms, 0.0)

    coefficients = _regress(backend, problem.y, atoms, whitener)
    if not is_plain:
        # One refinement removes the ridge's bias and the loss from squaring the condition number.
        coefficients += _regress(backend, problem.y - coefficients @ atoms, atoms, whitener)
    return _as_fit(problem, groups, used, coefficients, atoms, whitener, constrained)


def leading_fit(problem: Problem, fit: Fit, counts: HostArray) -> Fit:
    """The fit on the first `counts` (B,) slots of `fit`. Its factor is a corner of theirs."""
    backend, xp, size = problem.backend, problem.backend.xp, problem.group_size
    width = int(counts.max())
    kept, cut = slice(0, width * size), slice(int(counts.min()) * size, None)
    used, staying, leaving = fit.used, fit.coefficients, fit.coefficients
    atoms, whitener = fit.atoms, fit.whitener
    if counts.min() < width:
        used = used & leading_slots(backend, counts, used.shape[1])
        live = spread_groups(backend, used, size)[:, None, :]
        staying = xp.where(live[..., None, :], staying, 0.0)
        leaving = leaving - staying
        atoms, whitener = xp.where(live[..., None], atoms, 0.0), _masked(backend, whitener, live)
    atoms, whitener = atoms[..., kept, :], whitener[..., kept, kept]
    # The columns that stay take over what they can express of those that leave.
    shares = _regress(backend, fit.atoms[..., cut, :], atoms, whitener)
    coefficients = staying[..., kept] + leaving[..., cut] @ shares
    groups, used = fit.groups[:, :width], used[:, :width]
    return _as_fit(problem, groups, used, coefficients, atoms, whitener, constrained=True)


def _regress(backend: Backend, signals: Array, atoms: Array, whitener: Array) -> Array:
    return signals @ hermitian(backend, atoms) @ hermitian(backend, whitener) @ whitener


def _as_fit(
    problem: Problem,
    groups: Array,
    used: Array,
    coefficients: Array,
    atoms: Array,
    whitener: Array,
    constrained: bool,
) -> Fit:
    backend = problem.backend
    residual = problem.y - coefficients @ atoms
    answer, left = coefficients, residual
    if problem.nonnegative and constrained:
        answer = nonnegative_least_squares(
            backend, atoms, problem.y, coefficients, ridge_for(problem)
        )
        left = problem.y - answer @ atoms
        used = sum_groups(backend, backend.sum_squares(answer, -2), problem.group_size) > 0
    misfit = energy(backend, left) + problem.outside
    return Fit(groups, used, answer, misfit, coefficients, residual, atoms, whitener)


def _masked(backend: Backend, gram: Array, live: Array) -> Array:
    """`gram` (B, C, R, R), with the identity's rows and columns where `live` (B, 1, R) is not."""
    both = live[..., :, None] & live[..., None, :]
    return backend.xp.where(both, gram, identity(backend, gram.shape[-1], gram.dtype))


def _plain_whitener(problem: Problem, gram: Array) -> Array | None:
    """The whitener, if the columns are so far from dependent that it needs no safeguards."""
    backend, unit = problem.backend, problem.unit
    hopeful = backend.has_double and 4 * gram.shape[-1] <= 3 * unit.shape[0]
    if not (hopeful and unit.shared and unit.is_incoherent[0]):
        return None
    whitener = backend.inverse_cholesky(gram)
    inflation = backend.sum_squares(whitener, -2)
    return whitener if backend.to_host(backend.xp.all(inflation < _PLAIN_INFLATION)) else None


def ridge_for(problem: Problem) -> float:
    """What keeps the Gram matrix of unit columns positive definite in spite of rounding."""
    rows = min(max(problem.sensing.shape[0], 16), 1000)
    return 4 * rows * epsilon(problem.backend, problem.y.dtype)


def in_groups(backend: Backend, signals: Array, group_size: int) -> Array:
    """(B, C, J, W·g) → (B, C, W, J, g): one small matrix for each group."""
    xp = backend.xp
    split = xp.reshape(signals, (*signals.shape[:3], -1, group_size))
    return xp.permute_dims(split, (0, 1, 3, 2, 4))


def group_grams(backend: Backend, signals: Array, group_size: int) -> Array:
    """(B, C, J, W·g) → (B, C, W, g, g): the diagonal blocks of signalsᴴ @ signals."""
    if group_size == 1:
        return backend.sum_squares(signals, -2)[..., None, None]
    blocks = in_groups(backend, signals, group_size)
    return hermitian(backend, blocks) @ blocks


def weighted_energy(backend: Backend, signals: Array, blocks: Array) -> Array:
    """Each group's tr(X H⁻¹ Xᴴ), over channels: (B, C, J, W·g), (B, C, W, g, g) → (B, W)."""
    size = blocks.shape[-1]
    if size == 1:
        values = backend.sum_squares(signals, -2) / real(backend, blocks[..., 0, 0])
    else:
        root = backend.inverse_cholesky(blocks)
        whitened = in_groups(backend, signals, size) @ hermitian(backend, root)
        values = backend.xp.sum(abs2(backend, whitened), axis=(-2, -1))
    return sum_groups(backend, values, 1)


def removal_losses(problem: Problem, fit: Fit) -> Array:
    """(B, W): how much the misfit would rise without each slot."""
    backend = problem.backend
    blocks = group_grams(backend, fit.whitener, problem.group_size)
    return weighted_energy(backend, fit.coefficients, blocks)
