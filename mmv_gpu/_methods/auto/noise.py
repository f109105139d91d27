"""Counting rows in noise that differs, or is correlated, across the columns of Y."""

from functools import partial
from typing import Any

import numpy as np

from mmv_gpu._core.conjugate_fit import is_matrix_free
from mmv_gpu._core.fit import Fit
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import (
    HostArray,
    at_least,
    energy,
    identity,
    nonzero_or_one,
    per_problem,
    upload,
)
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu._linalg.signals import concentration
from mmv_gpu._methods.auto.search import search_afresh
from mmv_gpu._methods.auto.state import Search, State, fitted, only_where, taken
from mmv_gpu._methods.auto.stop_rule import FINISHED
from mmv_gpu._methods.auto.weak_rows import is_compressible, weak_rows
from mmv_gpu.backend import Array

_PLAINLY_COLOURED = 4.5
"""Standard scores of the sphericity test: this, or the next where some row is weak, is believed."""
_LIKELY_COLOURED = 3.0
_MILD_COLOUR = 0.15
"""Noise whose eigenvalues vary by less, over their squared mean, leaves the count alone."""
_UNEQUAL_ENERGIES = 100
"""Signals whose energies are so far apart are likely to be in different units."""
_LEAST_NOISE = 1e-10
"""No signal is trusted further than to this share of its energy."""
_STRUCTURED_SHARE = 0.05
"""A residual that is worth no more than this share of its signals has a structure of its own."""
_ESTIMATES = 2
"""The first is from a fit that lacks its weak rows; the second is close."""
_SEVERAL_WEAK = 3
"""Fewer weak rows may be chance, and have too few pairs to show a common direction."""
_UNEQUAL_DIRECTIONS = 1.2
"""A power of the independent share. Above 1, as the strongest direction rules the gains' tail."""
_SHARES_IN_AN_OCTAVE = 4
"""Shares are rounded to so many steps, so that a batch needs few tables of prices."""


def count_in_any_noise(search: Search, problem: ScaledProblem, state: State) -> State:
    """`state`, which took the noise for white, or a new search where the residual denies that."""
    backend = problem.backend
    xp = backend.xp
    fit = state.fit
    is_open = (state.verdict > FINISHED) & ~search.interrupted[problem.positions]
    if not is_open.any():
        return state
    has_one_signal = problem.y.shape[1] * problem.y.shape[2] == 1
    if problem.beyond is None and problem.measurements > problem.y.shape[3] and not has_one_signal:
        # With few dimensions left there, the count would lose more than any colour costs it.
        rows = backend.to_host(fit.counts) * problem.options.group_size
        free = search.criterion.limits(problem).ranks[:, 0] - rows
        is_open &= free >= np.minimum(rows, problem.y.shape[2])
        return only_where(is_open, partial(_count_within_range, search), problem, state)
    weak = weak_rows(search.criterion, problem, fit)
    is_tail = is_compressible(search.criterion, problem, fit, weak)
    if has_one_signal:
        search.runs_on[problem.positions] = is_open & backend.to_host(is_tail)
        return state
    is_coloured = _is_coloured(search, problem, fit, weak) | _has_unequal_signals(problem)
    if problem.y.shape[1] > 1:  # a row fitted to one channel's noise need not look weak
        weak = xp.maximum(weak, xp.astype(fit.counts // 2, weak.dtype))
    flags = backend.to_host(xp.stack([is_tail, is_coloured, weak >= _SEVERAL_WEAK]))
    is_tail, is_coloured, has_weak_rows = flags & is_open
    search.runs_on[problem.positions] = is_tail
    if is_matrix_free(problem, fit.groups.shape[1]) and not search.route.is_incoherent:
        # Three more dear searches would only confirm the tail.
        is_coloured &= ~is_tail
        has_weak_rows &= ~is_tail
    unsure = np.flatnonzero(has_weak_rows & ~is_coloured)
    if unsure.size:
        weak = backend.to_host(backend.take(weak, backend.asarray(unsure)))
        is_coloured[unsure] = _weak_rows_align(problem, taken(backend, fit, unsure), weak)
    return only_where(is_coloured, partial(_count_in_coloured_noise, search), problem, state)


def _count_within_range(search: Search, problem: ScaledProblem, state: State) -> State:
    """Sums give only the energy of Y's part outside Φ's range, so the rest must show the colour."""
    outside = problem.backend.xp.zeros_like(problem.outside)
    inside = problem._replace(outside=outside, measurements=problem.y.shape[3])
    search = search._replace(criterion=search.criterion.within_the_range())
    first = State(fitted(inside, state.fit.groups, state.fit.gain), state.verdict)
    found = count_in_any_noise(search, inside, first)
    return State(fitted(problem, found.fit.groups, found.fit.gain), found.verdict)


def _is_coloured(search: Search, problem: ScaledProblem, fit: Fit, weak: Array) -> Array:
    """(B,): whether the residual is unlikely to be white, and far enough from it to matter."""
    backend = problem.backend
    _, channels, signals, _ = problem.y.shape
    free = search.criterion.free_samples(problem, fit.counts)
    parts = search.criterion.sizes.parts
    if channels > 1:
        statistic, freedom, entries = _unequal_variances(problem, fit, free, parts)
        return _is_significant(backend, statistic, freedom, entries, weak)
    spread = fit.spread
    if problem.beyond is not None:
        spread = concentration(backend, _whole_residual(problem, fit))
    samples = free[:, 0]
    # With more signals than samples, the two change places.
    order = signals if signals <= problem.measurements else samples
    statistic, freedom, entries = _sphericity(backend, spread, samples, order, signals, parts)
    return _is_significant(backend, statistic, freedom, entries, weak)


def _unequal_variances(
    problem: ScaledProblem, fit: Fit, free: Array, parts: int
) -> tuple[Array, Array | float, Array]:
    """Bartlett's statistic for equal noise in all signals, its freedom, and the entries tested.

    Signal j has the variance sⱼ² on fⱼ `free` samples, and s² is the pooled one. Twice the log
    likelihood ratio of unequal variances is then −Σ fⱼ·log(sⱼ²/s²) for each real part.
    """
    backend = problem.backend
    xp = backend.xp
    energies = backend.sum_squares(_whole_residual(problem, fit), -1) + 1e-30
    free = _of_each_signal(problem, xp.broadcast_to(free[..., None], energies.shape))
    energies = _of_each_signal(problem, energies)
    entries = xp.sum(free, axis=1)
    ratios = energies / free * (entries / xp.sum(energies, axis=1))[:, None]
    statistic = -parts * xp.sum(free * xp.log(ratios), axis=1)
    return statistic, free.shape[1] - 1.0, entries


def _of_each_signal(problem: ScaledProblem, values: Array) -> Array:
    """(B, C, J) → (B, signals), without the places that only fill up a channel."""
    backend = problem.backend
    values = backend.xp.reshape(values, (problem.batch, -1))
    if problem.signals is None:
        return values
    is_signal = np.arange(problem.y.shape[2]) < np.array(problem.signals)[:, None]
    return backend.take(values, backend.asarray(np.flatnonzero(is_signal)), axis=1)


@elementwise
def _sphericity(
    xp: Any, spread: Array, free: Array, order: Array | int, signals: int, parts: int
) -> tuple[Array, Array, Array]:
    """John's statistic for white noise across the signals, its freedom, and the entries tested.

    For a p×p covariance with the concentration `spread` = Σλ²/(Σλ)², U = p·spread − 1 is the
    variance of its eigenvalues over their squared mean. In white noise, U times half the real
    numbers tested is chi-squared. Its freedom is that of the covariance less one for the scale:
    p(p + 1)/2 − 1 if it is real, and p² − 1 if complex.
    """
    freedom = order * (parts * order + 2 - parts) / 2 - 1
    freedom = freedom + 0 * free  # an array, even where `order` is a number
    statistic = parts / 2 * free * signals * (order * spread - 1)
    return statistic, xp.where(freedom < 1, 1.0, freedom), free * signals


@elementwise
def _is_significant(
    xp: Any, statistic: Array, freedom: Array | float, entries: Array, weak: Array
) -> Array:
    """Whether a chi-squared `statistic` shows a colour that is both real and more than mild.

    The cube root of χ²/k is nearly normal, with mean 1 − 2/(9k) and variance 2/(9k) (Wilson and
    Hilferty). The statistic's excess over its mean k is about U·entries/2; see `_sphericity`.
    """
    cube_root = (statistic / freedom) ** (1 / 3)
    score = (cube_root - 1 + 2 / (9 * freedom)) * (9 / 2 * freedom) ** 0.5
    is_believed = (score > _PLAINLY_COLOURED) | ((score > _LIKELY_COLOURED) & (weak > 0))
    return is_believed & (statistic - freedom > _MILD_COLOUR * entries / 2)


def _has_unequal_signals(problem: ScaledProblem) -> Array:
    """(B,). A loud signal takes in rows until its noise looks like the others', or hides theirs."""
    backend = problem.backend
    xp = backend.xp
    energies = _of_each_signal(problem, backend.sum_squares(problem.y.mT, -2))
    is_quiet = energies < xp.max(energies, axis=1, keepdims=True) / _UNEQUAL_ENERGIES
    return xp.count_nonzero(is_quiet, axis=1) > (energies.shape[1] - 1) // 2


def _weak_rows_align(problem: ScaledProblem, fit: Fit, weak: HostArray) -> HostArray:
    """(B,): Bingham's test. Rows that were fitted to coloured noise share its direction.

    The squared cosine of two random directions among J signals has mean 1/J and variance
    2(J − 1)/(J²(J + 2)). Its mean over the pairs of the `weak` (B,) weakest rows is held to that.
    """
    losses = problem.backend.to_host(fit.losses)
    rows = problem.backend.to_host(fit.answer)
    rows = rows[..., :: problem.options.group_size]  # the first of each group
    rows = rows.reshape(len(weak), -1, losses.shape[1])
    weakest_first = np.where(losses > 0, losses, np.inf).argsort(axis=1)
    is_weak = weakest_first.argsort(axis=1) < weak[:, None]
    scales = np.where(is_weak, 1 / (np.linalg.norm(rows, axis=1) + 1e-30), 0)
    rows = rows * scales[:, None, :]
    signals = sum(problem.channel_signals)
    pairs = weak * (weak - 1)  # each is counted twice
    if rows.shape[1] > rows.shape[2]:  # both Gram matrices have one norm, so take the smaller
        rows = rows.mT
    squares = abs(rows @ rows.conj().mT) ** 2
    squared_cosine = (squares.sum(axis=(1, 2)) - weak) / pairs  # less each row with itself
    deviation = 2 * np.sqrt((signals - 1) / (signals + 2) / pairs)
    return np.asarray(signals * squared_cosine - 1 > _LIKELY_COLOURED * deviation + _MILD_COLOUR)


def _count_in_coloured_noise(search: Search, problem: ScaledProblem, first: State) -> State:
    """First count as if all signals had one noise, which is safe. Then whiten by the residual."""
    backend = problem.backend
    _, channels, signals, _ = problem.y.shape
    share = np.full(problem.batch, 1 / sum(problem.channel_signals))
    mix = _whitener(problem, problem.y)
    for estimates_left in range(_ESTIMATES, -1, -1):
        white = _mixed(problem, mix)
        criterion = search.criterion.with_signal_share(problem, share)
        effort = "fast" if estimates_left and search.effort != "greedy" else search.effort
        in_white_noise = search._replace(criterion=criterion).with_effort(white, effort)
        found = search_afresh(in_white_noise, white)
        fit = fitted(problem, found.fit.groups, found.fit.gain)
        if estimates_left:
            free = backend.to_host(criterion.free_samples(problem, fit.counts))
            residual = _whole_residual(problem, fit)
            mix = _whitener(problem, residual, free)
            share = np.ones(problem.batch)
            if channels == 1:
                spread = backend.to_host(concentration(backend, _apply(mix, residual)))
                share = _independent_share(spread, signals, free[:, 0])

    # The small rows of a compressible signal are no noise: they are better fitted than feared.
    weak = weak_rows(criterion, white, found.fit)
    is_tail = backend.to_host(is_compressible(criterion, white, found.fit, weak))
    # The count also runs on if a third of its rows are weak, or any beside a structured residual.
    too_many_weak = np.maximum(backend.to_host(found.fit.counts) / 3, _SEVERAL_WEAK)
    too_many_weak = np.where(share < _STRUCTURED_SHARE, 1, too_many_weak)
    search.runs_on[problem.positions] = is_tail | (backend.to_host(weak) >= too_many_weak)
    state = State(fit, found.verdict)
    return only_where(is_tail, lambda *_: first.select(backend, is_tail), problem, state)


def _whole_residual(problem: ScaledProblem, fit: Fit) -> Array:
    """(B, C, J, ·): of every signal, with its part outside the range of Φ."""
    if fit.residual.shape != problem.y.shape:  # of fewer signals, which are mixtures
        fit = fitted(problem, fit.groups)
    if problem.beyond is None:
        return fit.residual
    return problem.backend.xp.concat([fit.residual, problem.beyond], axis=-1)


def _whitener(problem: ScaledProblem, residual: Array, free: HostArray | None = None) -> Array:
    """(B, C, J, 1) factors or (B, C, J, J) mixtures that whiten `free` (B, C) residual samples.

    The correlations are shrunk by the share of them that chance explains (Ledoit and Wolf). On
    n samples each has a mean square of 1/n by chance, so those of one signal add up to about J/n.
    """
    backend = problem.backend
    xp = backend.xp
    _, channels, signals, _ = problem.y.shape
    floor = _LEAST_NOISE * backend.sum_squares(problem.y, -1)
    energies = nonzero_or_one(backend, at_least(backend, backend.sum_squares(residual, -1), floor))
    scale = energies[..., None] ** -0.5
    if problem.options.sum_to_one:
        return xp.ones_like(scale)
    if free is None:
        return scale
    may_mix = channels == 1 and not problem.options.nonnegative
    if not (may_mix and 1 < signals <= problem.measurements):
        return scale * upload(backend, np.sqrt(free)[..., None, None], scale)
    correlation = backend.gram(residual * scale)
    off_diagonal = backend.to_host(energy(backend, correlation)) / signals - 1
    chance = signals / free[:, 0]
    shrinkage = chance / np.maximum(off_diagonal, 1e-30)
    # Whitening by an estimate also inflates what it was not estimated on, by its J²/n².
    shrinkage = np.maximum(shrinkage, chance**2)
    shrinkage = np.clip(shrinkage, 1e-6, 1)  # a little keeps the matrix positive definite
    shrinkage = per_problem(upload(backend, shrinkage, scale))
    eye = identity(backend, signals, correlation.dtype)
    return backend.inverse_cholesky(correlation + shrinkage * (eye - correlation)) * scale.mT


def _apply(mix: Array, signals: Array) -> Array:
    return mix * signals if mix.shape[-1] == 1 else mix @ signals


def _mixed(problem: ScaledProblem, mix: Array) -> ScaledProblem:
    """The unit-scale problem whose signals are these mixtures; it has the same rows."""
    backend = problem.backend
    y = _apply(mix, problem.y)
    outside = problem.outside
    if problem.beyond is not None:
        outside = energy(backend, _apply(mix, problem.beyond))
    total = nonzero_or_one(backend, energy(backend, y) + outside)
    y = y / per_problem(backend.xp.sqrt(total))
    return problem._replace(y=y, outside=outside / total, beyond=None, start=None)


def _independent_share(concentrations: HostArray, signals: int, free: HostArray) -> HostArray:
    """(B,): what a residual of that concentration is worth, as a share of its signals.

    Noise in d equal directions has the concentration 1/d. Estimating that from n `free` samples
    adds about 1/n, which is taken off with a margin. The share is d/J.
    """
    chance = (1 + 2 / signals + 3 / np.sqrt(free * signals)) / free
    signals_per_direction = np.maximum((concentrations - chance) * signals, 1)
    share = signals_per_direction**-_UNEQUAL_DIRECTIONS
    steps = np.round(_SHARES_IN_AN_OCTAVE * np.log2(share))
    return np.asarray(2 ** (steps / _SHARES_IN_AN_OCTAVE))
