"""Counting rows in noise that differs, or is correlated, across the columns of Y."""

from functools import partial

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import (
    HostArray,
    at_least,
    energy,
    identity,
    is_complex,
    nonzero_or_one,
    per_problem,
    upload,
)
from mmv_gpu._linalg.signals import concentration
from mmv_gpu._methods.auto.doubt import is_compressible, weak_rows
from mmv_gpu._methods.auto.search import search_afresh
from mmv_gpu._methods.auto.state import Search, State, only_where
from mmv_gpu.backend import Array

_PLAINLY_COLOURED = 4.5
"""Standard scores of the sphericity test: this, or the next where some row is weak, is believed."""
_LIKELY_COLOURED = 3.0
_MILD_COLOUR = 0.15
"""Noise whose eigenvalues vary by less, over their squared mean, leaves the count alone."""
_LOPSIDED = 100
"""Signals whose energies are so far apart are likely to be in different units."""
_LEAST_NOISE = 1e-10
"""No signal is trusted further than to this share of its energy."""
_NO_NOISE = 0.05
"""A residual that is worth no more than this share of its signals has a structure of its own."""
_ESTIMATES = 2
"""The first is from a fit that lacks its weak rows; the second is close."""


def count_in_any_noise(search: Search, problem: Problem, state: State) -> State:
    """`state`, which took the noise for white, or a new search where the residual denies that."""
    is_open = (state.misfit > search.criterion.enough) & ~state.interrupted
    if not is_open.any():
        return state
    weak = weak_rows(search, problem, state)
    state = state._replace(runs_on=is_open & is_compressible(problem, state, weak))
    if problem.y.shape[1] * problem.y.shape[2] == 1:
        return state
    is_coloured = is_open & _is_coloured(search, problem, state, weak)
    return only_where(is_coloured, partial(_count_in_coloured_noise, search), problem, state)


def _is_coloured(search: Search, problem: Problem, state: State, weak: HostArray) -> HostArray:
    """(B,): whether the residual is unlikely to be white, and far enough from it to matter."""
    free = search.criterion.free_samples(problem.positions, state.counts)
    test = _bartlett if problem.y.shape[1] > 1 else _sphericity
    statistic, freedom = test(problem, _whole_residual(problem, state), free)
    # Wilson and Hilferty's standard score of a chi-squared value.
    score = (np.cbrt(statistic / freedom) - 1) * np.sqrt(4.5 * freedom) + np.sqrt(2 / (9 * freedom))
    is_coloured = score > np.where(weak > 0, _LIKELY_COLOURED, _PLAINLY_COLOURED)
    is_coloured &= statistic - freedom > _MILD_COLOUR * free.sum(axis=1) * problem.y.shape[2] / 2
    # A loud signal takes in rows until its noise looks like the others', or hides theirs.
    sizes = np.sort(_signal_energies(problem, problem.y), axis=1)
    is_coloured |= sizes[:, -1] > _LOPSIDED * sizes[:, (sizes.shape[1] - 1) // 2]
    if problem.y.shape[1] > 1:  # a row fitted to one channel's noise need not look weak
        weak = np.maximum(weak, state.counts // 2)
    if (is_unsure := ~is_coloured & (weak >= 3)).any():
        unsure = state.select(problem.backend, is_unsure)
        is_coloured[is_unsure] = _weak_rows_align(problem, unsure, weak[is_unsure])
    return np.asarray(is_coloured)


def _weak_rows_align(problem: Problem, state: State, weak: HostArray) -> HostArray:
    """(B,): Bingham's test. Rows that were fitted to coloured noise share its direction."""
    rows = problem.backend.to_host(state.answer)[..., :: problem.group_size]
    rows = rows.reshape(len(weak), -1, rows.shape[-1])
    is_weak = state.losses.argsort(axis=1).argsort(axis=1) < weak[:, None]
    rows = rows * (is_weak / (np.linalg.norm(rows, axis=1) + 1e-30))[:, None, :]
    signals, pairs = rows.shape[1], weak * (weak - 1)
    cosines = ((abs(rows.conj().mT @ rows) ** 2).sum(axis=(1, 2)) - weak) / pairs
    deviation = 2 * np.sqrt((signals - 1) / (signals + 2) / pairs)
    return np.asarray(signals * cosines - 1 > _LIKELY_COLOURED * deviation + _MILD_COLOUR)


def _signal_energies(problem: Problem, signals: Array) -> HostArray:
    """(B, C, J, M) → (B, C·J)."""
    return problem.backend.to_host(problem.backend.sum_squares(signals, -1)).reshape(
        problem.batch, -1
    )


def _bartlett(problem: Problem, residual: Array, free: HostArray) -> tuple[HostArray, HostArray]:
    """(B,) each: the chi-squared statistic for equal noise in all channels, and its freedom."""
    backend, levels = problem.backend, _signal_energies(problem, residual) / free + 1e-300
    ratios = levels / np.average(levels, axis=1, weights=free, keepdims=True)
    statistic = -(1 + is_complex(backend, residual.dtype)) * (free * np.log(ratios)).sum(axis=1)
    return statistic, np.full(problem.batch, free.shape[1] - 1.0)


def _sphericity(problem: Problem, residual: Array, free: HostArray) -> tuple[HostArray, HostArray]:
    """John's statistic for white noise across the signals, likewise."""
    parts, signals = 1 + is_complex(problem.backend, residual.dtype), problem.y.shape[2]
    # With more signals than samples, the two change places.
    order = np.full(problem.batch, signals) if signals <= problem.measurements else free[:, 0]
    excess = order * concentration(problem.backend, residual) - 1
    freedom = np.maximum(order * (parts * order + 2 - parts) / 2 - 1, 1)
    return parts / 2 * free[:, 0] * signals * excess, freedom


def _count_in_coloured_noise(search: Search, problem: Problem, first: State) -> State:
    """First count as if all signals had one noise, which is safe. Then whiten by the residual."""
    backend, signals = problem.backend, problem.y.shape[1] * problem.y.shape[2]
    share, mix, state = np.full(problem.batch, 1 / signals), _whitener(problem, problem.y), first
    for estimates_left in range(_ESTIMATES, -1, -1):
        white = _mixed(problem, mix)
        criterion = search.criterion.with_signal_share(problem.positions, share)
        careful = search._replace(
            criterion=criterion, effort="fast" if estimates_left else search.effort
        )
        found = search_afresh(careful, white, state.iterations)
        state = found.refitted(problem)
        if estimates_left:
            free = criterion.free_samples(problem.positions, state.counts)
            residual = _whole_residual(problem, state)
            mix = _whitener(problem, residual, free)
            left = concentration(backend, _apply(mix, residual))
            share = _independent_share(left, problem.y.shape[2], free[:, 0])

    # The small rows of a compressible signal are no noise: they are better fitted than feared.
    weak = weak_rows(careful, white, found)
    is_tail = is_compressible(white, found, weak)
    first = first._replace(iterations=state.iterations)
    if is_tail.any():
        state = state.updated(backend, is_tail, first.select(backend, is_tail))
    has_no_gap = weak >= np.where(share < _NO_NOISE, 1, np.maximum(found.counts / 3, 3))
    return state._replace(runs_on=is_tail | has_no_gap)


def _whole_residual(problem: Problem, state: State) -> Array:
    if problem.beyond is None:
        return state.residual
    return problem.backend.xp.concat([state.residual, problem.beyond], axis=-1)


def _whitener(problem: Problem, residual: Array, free: HostArray | None = None) -> Array:
    """(B, C, J, 1) factors or (B, C, J, J) mixtures that whiten `free` (B, C) residual samples.

    The correlations are shrunk by the share of them that chance explains (Ledoit and Wolf).
    """
    backend, xp, (_, _, signals, _) = problem.backend, problem.backend.xp, problem.y.shape
    floor = _LEAST_NOISE * backend.sum_squares(problem.y, -1)
    energies = nonzero_or_one(backend, at_least(backend, backend.sum_squares(residual, -1), floor))
    scale = energies[..., None] ** -0.5
    if problem.sum_to_one:
        return xp.ones_like(scale)
    if free is None:
        return scale
    if signals == 1 or signals > problem.measurements or problem.nonnegative:
        return scale * upload(backend, np.sqrt(free)[..., None, None], scale)
    correlation = backend.gram(residual * scale)
    found = np.maximum(backend.to_host(energy(backend, correlation)) / signals - 1, 1e-30)
    # Whitening by an estimate also inflates what it was not estimated on, by its J²/n².
    chance = signals / free[:, 0]
    shrinkage = np.clip(np.maximum(chance / found, chance**2), 1e-6, 1)
    shrinkage = per_problem(upload(backend, shrinkage, scale))
    eye = identity(backend, signals, correlation.dtype)
    return backend.inverse_cholesky(correlation + shrinkage * (eye - correlation)) * scale.mT


def _apply(mix: Array, signals: Array) -> Array:
    return mix * signals if mix.shape[-1] == 1 else mix @ signals


def _mixed(problem: Problem, mix: Array) -> Problem:
    """The unit-scale problem whose signals are these mixtures; it has the same rows."""
    backend, y, outside = problem.backend, _apply(mix, problem.y), problem.outside
    if problem.beyond is not None:
        outside = energy(backend, _apply(mix, problem.beyond))
    total = nonzero_or_one(backend, energy(backend, y) + outside)
    y = y / per_problem(backend.xp.sqrt(total))
    return problem._replace(y=y, outside=outside / total, beyond=None, start=None)


def _independent_share(concentrations: HostArray, signals: int, free: HostArray) -> HostArray:
    """(B,): what a residual of that concentration is worth, as a share of its signals."""
    chance = (1 + 2 / signals + 3 / np.sqrt(free * signals)) / free
    # The power makes up for unequal directions, whose strongest rules the tail.
    share = np.maximum((concentrations - chance) * signals, 1) ** -1.2
    return np.asarray(2 ** (np.round(4 * np.log2(share)) / 4))  # so that few tables are needed
