"""The one judge of whether a problem is finished.

Doubt is the share of the free measurements that it would take to pin down the rows in question,
at 1 + log(N/k)/J for each of k rows. Every stage is reliable up to some such load. A few rows as
weak as the noise thus raise little doubt, and no second start could place them better.
"""

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._linalg.signals import concentration
from mmv_gpu._methods.auto.state import Search, State

BEYOND_EXCHANGE = 0.5
"""Up to this load one exchange finds the rows of all but one problem in a thousand."""
BEYOND_MULTISTART = 0.7
"""Up to this load several exchanges do, if there are few measurements."""
BEYOND_VAMP = 0.9
"""Up to this load VAMP does."""
LOCAL_MINIMUM = 0.4
"""The doubt about a fit whose load is low, but which may be a local minimum."""
FEW_GROUPS = 24
"""So small a problem is cheap to search from every group."""
_TELLING_SHARE = 0.35
"""A wrong fit has at least this share of weak rows, and then all its rows are in question."""
_FAR_ABOVE = 3
"""Among incoherent columns, no wrong fit has rows so many times as strong as marginal ones."""
_BEYOND_CHANCE = 2.1
"""A fit that is no coincidence explains so many times what it takes to name its rows."""
_EQUAL_VALUES = 0.87
"""Rows of equal size, the hardest kind, reach each stage's limit at this share of the load."""
_MUCH_NOISE = 0.15
"""Of Y's energy: a signal-to-noise ratio of about 7 dB."""
_SOME_NOISE, _FAINT = 0.05, 0.75
"""About 13 dB is as telling, if the best row left out has less than such a share of its price."""
_HARD_AMONG_COHERENT = 0.45
"""The load of rows found that calls for the dear starts there, as VAMP may not have settled."""
_UNPOLISHED = 1e-3
"""The doubt that calls for an exchange, and for no more."""


def doubt(search: Search, problem: Problem, state: State) -> HostArray:
    """(B,): 0 for a finished problem, and ∞ for one that has no proper fit yet."""
    criterion, at, counts = search.criterion, problem.positions, state.counts
    most, is_exact = criterion.most[at], state.misfit <= criterion.enough
    is_lean = (counts <= most) & (state.misfit + state.losses.min(axis=1) > criterion.enough)
    is_open = ~is_exact & (most > len(problem.include))
    load = np.where(is_open, np.inf, 0.0)
    judged = is_open & np.isfinite(state.gain)
    if judged.any() and search.effort != "thorough":
        load = np.where(judged, _load(search, problem, state), load)
    return np.where(is_lean, load, np.inf)


def weak_rows(search: Search, problem: Problem, state: State) -> HostArray:
    """(B,): how many chosen rows do not stand clear of the best one left out."""
    criterion, at, counts = search.criterion, problem.positions, state.counts
    # Fewer signals spread the rows' gains wider, and so does a fit that leaves few measurements.
    free = np.maximum(criterion.samples[at] / problem.group_size - counts, 1)
    margin = (2 + 2 / _signals(problem)) * np.maximum(counts / free, 1)
    bar = state.gain
    if criterion.finds_count:
        bar = np.maximum(bar, criterion.significant_gain(at, counts, state.misfit))
    return np.asarray(np.count_nonzero(state.losses < (margin * bar)[:, None], axis=1))


def is_compressible(problem: Problem, state: State, weak: HostArray) -> HostArray:
    """(B,): the rows fade into the residual with no gap, over more decades than Gaussian ones."""
    has_tail = weak >= np.maximum(state.counts / 10, 4)
    if not has_tail.any():
        return np.asarray(has_tail)
    strongest = np.where(np.isfinite(state.losses), state.losses, 0).max(axis=1)
    is_wide = strongest > 10 ** (1.6 + 2.4 / _signals(problem)) * state.losses.min(axis=1)
    return np.asarray(has_tail & is_wide)


def _load(search: Search, problem: Problem, state: State) -> HostArray:
    criterion, at, counts = search.criterion, problem.positions, state.counts
    weak, room = weak_rows(search, problem, state), criterion.most[at] - counts
    samples, is_incoherent = criterion.samples[at] / problem.group_size, problem.unit.is_incoherent
    bar = criterion.significant_gain(at, counts, state.misfit)
    is_signal = state.gain > bar
    signals = _independent_signals(problem, state, is_signal)

    # Rows that pass the test only narrowly, on average, may be a few of any number like them.
    total = np.where(np.isfinite(state.losses), state.losses, 0).sum(axis=1)
    narrowly = bar * (1.4 + 6 / signals) * (counts - len(problem.include))
    is_marginal, may_be_wrong = total <= narrowly, (total <= _FAR_ABOVE * narrowly) | ~is_incoherent
    missing = room * (state.gain > criterion.enough)
    if criterion.finds_count:
        # In a large Φ that shows no row at all, looking for them is not worth its cost.
        is_marginal &= (counts > len(problem.include)) | problem.unit.is_small
        missing = np.minimum(np.where(is_marginal, room, weak // 4), room)
    is_suspect = may_be_wrong & (is_signal | (weak >= _TELLING_SHARE * counts))
    may_be_chance = _may_be_chance(problem, state, samples, signals)
    is_suspect |= is_marginal | may_be_chance

    questioned = np.where(is_suspect, counts, weak)
    rows, free = np.stack([questioned, questioned + missing]), samples - counts + questioned
    found, load = rows * _cost_of_a_row(problem, rows, signals)
    free = np.maximum(free, 1) * np.where(may_be_chance, _EQUAL_VALUES, 1)
    found, load = found / free, load / free
    # Rows that VAMP cannot tell from noise are not worth the dear starts.
    is_hard = ~is_incoherent & (
        counts * _cost_of_a_row(problem, counts, signals) > _HARD_AMONG_COHERENT * samples
    )
    load = np.where(is_hard, load, np.clip(BEYOND_VAMP, found, load))

    if not criterion.finds_count:  # a closer fit to so much noise is no nearer to the truth
        noise = np.where(state.gain < _FAINT * bar, _SOME_NOISE, _MUCH_NOISE)
        is_noisy = state.misfit * samples > noise * np.maximum(samples - counts, 1)
        load = np.where(is_noisy & (load < BEYOND_MULTISTART), np.minimum(load, _UNPOLISHED), load)
    # VAMP orders the many weak rows of a compressible signal better than the exchange does.
    load = np.maximum(load, 1.01 * BEYOND_EXCHANGE * is_compressible(problem, state, weak))
    is_tiny = (problem.groups <= FEW_GROUPS) & ((weak > 0) | ~is_incoherent)
    is_local = is_tiny | (is_signal & may_be_wrong)
    is_unpolished = is_signal | problem.unit.is_fine_grid
    least = np.where(is_local, 1.01 * LOCAL_MINIMUM, _UNPOLISHED * is_unpolished)
    return np.asarray(np.maximum(load, least))


def _cost_of_a_row(problem: Problem, rows: HostArray, signals: HostArray) -> HostArray:
    """In measurements, as one of so many `rows`."""
    return np.asarray(1 + np.log(problem.groups / np.maximum(rows, 1)) / signals)


def _independent_signals(problem: Problem, state: State, is_signal: HostArray) -> HostArray:
    """(B,): a Y of low rank is worth fewer signals than it has, and leaves such a residual."""
    backend, signals = problem.backend, np.full(problem.batch, float(_signals(problem)))
    if is_signal.any() and problem.y.shape[2] > 1:
        residual = backend.take(state.residual, backend.asarray(np.flatnonzero(is_signal)))
        signals[is_signal] /= concentration(backend, residual) * problem.y.shape[2]
    return signals


def _may_be_chance(
    problem: Problem, state: State, samples: HostArray, signals: HostArray
) -> HostArray:
    """(B,): with a wide enough choice of rows, even a wrong fit is close and its rows look firm."""
    counts, n = np.clip(state.counts, 0.5, problem.groups - 0.5), problem.groups
    naming = counts * np.log(n / counts) + (n - counts) * np.log(n / (n - counts))
    free = np.maximum(samples - counts, 0.5)
    explained = -0.5 * signals * free * np.log(np.maximum(state.misfit, 1e-30) * samples / free)
    return np.asarray(explained < _BEYOND_CHANCE * naming)


def _signals(problem: Problem) -> int:
    return int(problem.y.shape[1] * problem.y.shape[2] * problem.group_size)
