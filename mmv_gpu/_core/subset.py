"""The non-negative fit on some groups, and the prices of the moves from it.

A move's price is the change in the constrained fit that it leads to. Those fits are too dear to
make for every column, so only the moves with the largest sure gain (`trial_fits`) are tried.
"""

from functools import cached_property

import numpy as np

from mmv_gpu._core.fit import ridge_at, rounding_ridge, rows_in_use
from mmv_gpu._core.nonnegative_fit import Model, Sum, magnitudes, system_of
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import (
    HostArray,
    energy,
    identity,
    padded,
    per_problem,
    rows_of,
    scatter,
    spread_groups,
    sum_groups,
)
from mmv_gpu._linalg.nonnegative import System, active_set
from mmv_gpu._linalg.trial_fits import Candidates, Optimum, trial_fits
from mmv_gpu.backend import Array

TRIALS = 6
"""The moves of a kind whose fits are made."""
FIRST_SWAPS = 2
"""Of each slot, that begin a pair: on a grid, one to either side."""
_LOSS_OF_THE_SUM = 1e30
"""Of the only row. It is finite, so that it exceeds a share of the misfit that it would leave."""
_WIDEST_FOR_A_GRAM = 8
"""Columns for each row of Φ."""


class Subset:
    """Of a unit-scale `problem` with `correlations` ΦᵀY (B, C, J, N); it never changes.

    `x` (B, C, J, W·g) holds the coefficients of the (B, W) `groups`, −1 in empty slots. The prices
    hold only where it is the optimum, as in a subset that comes from `fitted`.
    """

    def __init__(
        self, problem: ScaledProblem, correlations: Array, groups: Array, x: Array
    ) -> None:
        self.problem = problem
        self.correlations = correlations
        self.groups = groups
        self.x = x
        self._backend = problem.backend
        self._size = problem.options.group_size
        self._rounding = rounding_ridge(problem)

    def holding(self, groups: Array, x: Array) -> "Subset":
        return Subset(self.problem, self.correlations, groups, x)

    def select(self, keep: HostArray) -> "Subset":
        """The problems where the boolean (B,) `keep` holds."""
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def take(self, numbers: HostArray) -> "Subset":
        """The problems with these `numbers`, which may repeat."""
        places = self._backend.asarray(numbers)
        arrays = (
            self._backend.take(one, places) for one in (self.correlations, self.groups, self.x)
        )
        return Subset(self.problem.take(numbers), *arrays)

    def fitted(self) -> tuple[Array, Array, Array]:
        """The `groups` that the optimum uses, with the empty slots last; its `x`; its misfit."""
        backend = self._backend
        xp = backend.xp
        system, pull, gram = self._equations(self.groups)
        descent = pull - self.x @ gram
        x = active_set(backend, system, self.x, descent, self._slack(system), self.x.shape[-1])
        explained = xp.sum(x * (2 * pull - x @ gram), axis=(1, 2, 3))
        misfit = energy(backend, self.problem.y) + self.problem.outside - explained
        least = self._rounding / 4  # a difference of sums resolves no less
        misfit = xp.where(misfit < least, least, misfit)

        is_used = sum_groups(backend, xp.sum(x, axis=2), self._size) > 0
        is_used = is_used | (self._slots < len(self.problem.options.include))
        if system.weights is not None:  # which no fit without rows can meet
            misfit = xp.where(xp.any(is_used, axis=1), misfit, xp.inf)
        order = xp.argsort(xp.astype(~is_used, xp.int32), axis=1, stable=True)
        groups = backend.take_along(xp.where(is_used, self.groups, -1), order)
        x = backend.take_along(x, rows_of(backend, order, self._size)[:, None, None, :])
        return groups, x, misfit

    # Prices

    def best_addition(self) -> tuple[Array, Array]:
        """(B,) each: the unchosen group that lowers the misfit most, and by how much."""
        _, groups, gains = self._best_move((self.groups >= 0)[:, None, :])
        return groups, gains

    def weakest(self, fixed: int) -> tuple[Array, Array]:
        """(B,) each: the slot, beyond the first `fixed`, that is missed least; and its loss."""
        backend = self._backend
        xp = backend.xp
        is_kept = self._without_each()
        falls, _ = self._tried(self.groups, is_kept)
        losses = xp.where(self._lacks_sum(is_kept), _LOSS_OF_THE_SUM, -falls)
        losses = xp.where(self._may_leave(fixed), losses, xp.inf)
        return xp.argmin(losses, axis=1), xp.min(losses, axis=1)

    def best_swap(self, fixed: int) -> tuple[Array, Array, Array]:
        """(B,) each: the best swap's slot, beyond the first `fixed`; its group; and its gain."""
        return self._best_move(self._without_each(), self._may_leave(fixed))

    def best_alone(self) -> Array:
        """(B,): the group with the column that fits best as the only one, under a sum."""
        return self._backend.xp.argmax(self._gains_alone(), axis=1)

    def best_pair(self, fixed: int) -> tuple[Array, Array, Array]:
        """As `best_swap`, for the first of two swaps in a row and their gain together.

        Among similar columns two rows may have to move at once. The first move is one of each
        slot's least harmful swaps.
        """
        backend = self._backend
        xp = backend.xp
        batch, width = self.groups.shape
        gains = self._least_gains(self._without_each(), self._may_leave(fixed))
        gains = xp.reshape(gains, (batch * width, -1))
        best = backend.top_indices(gains, min(FIRST_SWAPS, gains.shape[1]))
        is_move = xp.reshape(backend.take_along(gains, best) > -xp.inf, (batch, -1))
        groups = xp.reshape(best, (batch, -1))
        slots = xp.arange(groups.shape[1], device=backend.device) // best.shape[1]

        is_replaced = (slots[:, None] == self._slots) & is_move[:, :, None]
        held = xp.where(is_replaced, groups[:, :, None], self.groups[:, None, :])
        copies = self.take(np.arange(batch).repeat(groups.shape[1]))
        *fit, misfits = copies.holding(xp.reshape(held, (-1, width)), copies.x).fitted()
        misfits = misfits - copies.holding(*fit).best_swap(fixed)[2]
        falls = self.fitted()[2][:, None] - xp.reshape(misfits, groups.shape)
        falls = xp.where(is_move & (falls > self._rounding), falls, 0.0)
        first = xp.argmax(falls, axis=1, keepdims=True)
        group = backend.take_along(groups, first)
        gain = backend.take_along(falls, first)
        return first[:, 0] // best.shape[1], group[:, 0], gain[:, 0]

    def _least_gains(self, is_kept: Array, is_wanted: Array | None) -> Array:
        """(B, S, groups): of keeping each (B, S, W) subset and adding each group; −∞ if barred."""
        backend = self._backend
        xp = backend.xp
        falls, gains = self._tried(self.groups, is_kept, self._candidates)
        gains = sum_groups(backend, xp.reshape(gains, (-1, 1, gains.shape[-1])), self._size)
        gains = xp.reshape(gains, (*falls.shape, -1)) + falls[:, :, None]
        if self.problem.options.sum_to_one:
            lacks_sum = self._lacks_sum(is_kept)[:, :, None]
            gains = xp.where(lacks_sum, self._gains_alone()[:, None, :], gains)
        is_filled = self.groups >= 0
        is_barred = scatter(backend, is_filled, self.groups, is_filled, self.problem.groups)
        is_barred = is_barred[:, None, :]
        if is_wanted is not None:
            is_barred = is_barred | ~is_wanted[:, :, None]
        return xp.where(is_barred, -xp.inf, gains)

    def _best_move(
        self, is_kept: Array, is_wanted: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """(B,) each: the (B, S, W) subset and the added group that gain most, and how much."""
        backend = self._backend
        xp = backend.xp
        gains = xp.reshape(self._least_gains(is_kept, is_wanted), (self.problem.batch, -1))
        moves = backend.top_indices(gains, min(TRIALS, gains.shape[1]))
        is_move = backend.take_along(gains, moves) > -xp.inf
        subsets = moves // self.problem.groups
        groups = moves % self.problem.groups
        is_kept = backend.take_along(is_kept.mT, subsets[:, None, :]).mT
        trials = xp.arange(moves.shape[1], device=backend.device)
        is_own = xp.broadcast_to(trials[:, None] == trials, (*moves.shape, moves.shape[1]))
        both = xp.concat([self.groups, groups], axis=1)
        falls, _ = self._tried(both, xp.concat([is_kept, is_own], axis=2))
        falls = xp.where(is_move & (falls > self._rounding / 64), falls, 0.0)
        best = xp.argmax(falls, axis=1, keepdims=True)
        subset = backend.take_along(subsets, best)
        group = backend.take_along(groups, best)
        gain = backend.take_along(falls, best)
        return subset[:, 0], group[:, 0], gain[:, 0]

    def _tried(
        self, groups: Array, is_allowed: Array, candidates: Candidates | None = None
    ) -> tuple[Array, Array]:
        """`trial_fits` on the (B, T, ·) subsets of `groups`, which begin with our own."""
        backend = self._backend
        if groups is self.groups:
            system, optimum = self._own_optimum
        else:
            system, optimum = self._optimum_among(groups)
        flat = backend.xp.reshape(is_allowed, (-1, is_allowed.shape[-1]))
        is_allowed = backend.xp.reshape(
            spread_groups(backend, flat, self._size), (*is_allowed.shape[:2], -1)
        )
        return trial_fits(backend, system, optimum, is_allowed, candidates)

    @cached_property
    def _own_optimum(self) -> tuple[System, Optimum]:
        return self._optimum_among(self.groups)

    def _optimum_among(self, groups: Array) -> tuple[System, Optimum]:
        system, pull, gram = self._equations(groups)
        x = padded(self._backend, self.x, pull.shape[-1])
        return system, Optimum(x, pull - x @ gram, self._slack(system))

    def _equations(self, groups: Array) -> tuple[System, Array, Array]:
        """For (B, ·) `groups`: their system, their correlations with Y, and their Gram matrix."""
        backend = self._backend
        rows, is_live = rows_in_use(backend, groups, self._size)
        gram = _gram(self.problem, rows, is_live)
        pull = backend.take_along(self.correlations, rows[:, None, None, :])
        pull = backend.xp.where(is_live, pull, 0.0)
        return system_of(self.problem, gram, rows, is_live, self._rounding), pull, gram

    def _slack(self, system: System) -> Array:
        return self._rounding * magnitudes(self.problem, system)

    @property
    def _slots(self) -> Array:
        return self._backend.xp.arange(self.groups.shape[1], device=self._backend.device)

    def _may_leave(self, fixed: int) -> Array:
        return (self.groups >= 0) & (self._slots >= fixed)

    def _without_each(self) -> Array:
        """(B, W, W): the slots that are filled, but for one."""
        return (self.groups >= 0)[:, None, :] & (self._slots[:, None] != self._slots)

    def _lacks_sum(self, is_kept: Array) -> Array:
        """(B, S): whether each of the (B, S, W) subsets has no row to meet a prescribed sum."""
        return ~self._backend.xp.any(is_kept, axis=2) & self.problem.options.sum_to_one

    # All the columns

    @cached_property
    def _candidates(self) -> Candidates:
        rows, _ = rows_in_use(self._backend, self.groups, self._size)
        products = _products(self.problem, rows)
        lengths = _squared_lengths(self.problem)
        prescribed = Sum.of(self.problem)
        if prescribed is None:
            return Candidates(self.correlations, products, lengths, None)
        own_weights = self._own_optimum[0].weights
        assert own_weights is not None
        products = products + own_weights.mT * prescribed.weights
        lengths = lengths + prescribed.weights**2
        return Candidates(self.correlations, products, lengths, prescribed.weights)

    def _gains_alone(self) -> Array:
        """(B, groups): by how much each one's best column beats zeros, if it has the whole sum."""
        xp = self._backend.xp
        prescribed = Sum.of(self.problem)
        assert prescribed is not None
        values = per_problem(prescribed.totals) / prescribed.weights
        pull = xp.sum(self.correlations, axis=2, keepdims=True)
        lengths = self.correlations.shape[2] * _squared_lengths(self.problem)
        gains = xp.sum(values * (2 * pull - values * lengths), axis=(1, 2))
        return xp.max(xp.reshape(gains, (self.problem.batch, -1, self._size)), axis=2)


def correlations_of(problem: ScaledProblem) -> Array:
    """ΦᵀY, (B, C, J, N)."""
    unit = problem.unit
    return (unit.dense if unit.is_small else unit).adjoint(problem.y)


def _whole_gram(problem: ScaledProblem) -> Array | None:
    """ΦᵀΦ (1, C, N, N), where it is shared and hardly larger than Φ."""
    unit = problem.unit
    m, n = unit.shape
    is_kept = unit.is_small and unit.shared and n <= _WIDEST_FOR_A_GRAM * m
    return unit.dense.column_gram if is_kept else None


def _gram(problem: ScaledProblem, rows: Array, is_live: Array) -> Array:
    """(B, C, R, R), with the ridge: of the `rows` (B, R) where `is_live` (B, 1, 1, R)."""
    backend = problem.backend
    xp = backend.xp
    whole = _whole_gram(problem)
    if whole is None:
        return Model.of(problem, rows, is_live).gram
    channels, n = whole.shape[1:3]
    firsts = xp.arange(channels, device=backend.device)[:, None, None] * n * n
    places = firsts + rows[:, None, :, None] * n + rows[:, None, None, :]
    gram = xp.reshape(
        backend.take(xp.reshape(whole, (-1,)), xp.reshape(places, (-1,))), places.shape
    )
    gram = xp.where(is_live & is_live.mT, gram, 0.0)
    if problem.ridge is None:
        return gram
    return gram + ridge_at(backend, problem.ridge, rows) * identity(
        backend, rows.shape[1], gram.dtype
    )


def _products(problem: ScaledProblem, rows: Array) -> Array:
    """(B, C, R, N): of the columns at `rows` (B, R) with all."""
    xp = problem.backend.xp
    unit = problem.unit
    whole = _whole_gram(problem)
    if whole is None:
        return (unit.dense if unit.is_small else unit).adjoint(unit.columns(rows))
    products = problem.backend.take(whole[0, ...], xp.reshape(rows, (-1,)), axis=1)
    return xp.moveaxis(xp.reshape(products, (-1, *rows.shape, unit.shape[1])), 0, 1)


def _squared_lengths(problem: ScaledProblem) -> Array:
    """(B or 1, C, 1, N): the diagonal of the Gram matrix, with the ridge."""
    unit = problem.unit
    lengths = unit.kept("squared lengths", lambda: unit.column_norms() ** 2)
    return lengths if problem.ridge is None else lengths + problem.ridge
