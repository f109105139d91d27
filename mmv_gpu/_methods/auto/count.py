"""When a row is worth keeping.

A row is significant if the best of the remaining columns would seldom lower the misfit so much on
noise alone. Those chances are exact for white Gaussian noise: a beta law for the ratio of two
misfits, or a chi-squared law where the noise level is known.
"""

from copy import copy
from functools import cached_property, lru_cache

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import HostArray, epsilon, is_complex

_FALSE_ALARM = 0.01
"""The chance that a row of pure noise is kept."""
_NEGLIGIBLE_ENERGY = 1e-11
"""A direction with less than this share of the energy holds only the rounding of stored data."""


class Criterion:
    """Prices rows for a unit-scale batch. Its methods take the positions `at` of some problems."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self._problem = problem
        self._share = np.ones(problem.batch)
        """(B,): the share of the J signals that the noise is worth, as independent ones."""
        self.enough = max(tol, problem.precision) ** 2
        """The misfit that needs no further row."""
        self.finds_count = problem.sparsity is None or problem.noise_std is not None
        m, n = problem.sensing.shape
        shape = (problem.batch, problem.y.shape[1])
        self._ranks, self._samples = np.full(shape, min(m, n)), np.full(shape, problem.measurements)
        if self.finds_count:
            self._ranks, self._samples = true_dimensions(problem)
        self.samples = self._samples.max(axis=1)
        """(B,): the dimensions that a signal really has."""
        rows = room_for(self._ranks.max(axis=1), n, self.samples)
        self.room = np.maximum(rows // problem.group_size, max(len(problem.include), 1))
        """(B,): the most groups that a fit can hold without being exact whatever Y is."""
        self.most = self.room if problem.sparsity is None else problem.sparsity
        """(B,): the most groups that an answer may hold."""
        std = np.zeros(problem.batch) if problem.noise_std is None else problem.noise_std
        noise = std**2 * problem.y.shape[1] * problem.y.shape[2]
        self.noise = np.where(noise * self.samples > self.enough, noise, 0.0)
        """(B,): the noise energy in one measurement of all signals, or 0 if it is not known."""

    def no_finer_than(self, misfit: float) -> "Criterion":
        return self._with(enough=max(self.enough, misfit))

    def with_signal_share(self, at: HostArray, share: HostArray) -> "Criterion":
        shares = np.ones_like(self._share)
        shares[at] = share
        return self._with(_share=shares)

    def with_sparsity(self, at: HostArray, sparsity: HostArray) -> "Criterion":
        most = np.zeros_like(self.most)
        most[at] = sparsity
        return self._with(most=most, finds_count=False)

    def _with(self, **fields: object) -> "Criterion":
        changed = copy(self)
        vars(changed).pop("_tables", None)
        vars(changed).update(fields)
        return changed

    def usual_count(self, at: HostArray) -> HostArray:
        """(B,): the sparsity, or a guess at it for sizing the work."""
        is_given = self._problem.sparsity is not None or not self.finds_count
        return self.most[at] if is_given else (self.most[at] + 3) // 4

    def free_samples(self, at: HostArray, counts: HostArray) -> HostArray:
        """(B, C): the dimensions that a fit of `counts` groups leaves to its residual."""
        spanned = np.minimum(counts[:, None] * self._problem.group_size, self._ranks[at])
        return np.asarray(np.maximum(self._samples[at] - spanned, 1e-3))

    @cached_property
    def _tables(self) -> tuple[HostArray, HostArray]:
        """Each problem's kind (B,), and the kinds' `thresholds` (2, kinds, W)."""
        problem = self._problem
        parts = 1 + is_complex(problem.backend, problem.y.dtype)
        traits = np.column_stack([self._share, self.noise > 0, self._ranks, self._samples])
        kinds, kind = traits[:1], np.zeros(len(traits), np.int64)
        if (traits != kinds).any():
            kinds, kind = np.unique(traits, axis=0, return_inverse=True)
        width = int(max(self.most.max(), self.room.max())) + 1
        sizes = (problem.groups, problem.group_size, parts * problem.y.shape[2], width)
        return kind.ravel(), np.stack([thresholds(*sizes, *one) for one in kinds.tolist()], 1)

    def prices(self, at: HostArray) -> tuple[HostArray, HostArray]:
        """A table (kinds, W) of what row k + 1 must gain, as in `Rules`, and each one's kind."""
        if not self.finds_count:
            return np.zeros((1, int(self.most.max()) + 1)), np.zeros(len(at), np.int64)
        kind, (significant, _) = self._tables
        return significant, kind[at]

    def significant_gain(self, at: HostArray, counts: HostArray, misfits: HostArray) -> HostArray:
        """(B,): the gain of one more row that noise seldom gives."""
        kind, (significant, _) = self._tables
        prices = significant[kind[at], np.minimum(counts, significant.shape[1] - 1)]
        return np.asarray(prices * np.where(self.noise[at] > 0, self.noise[at], misfits))

    def cost(self, at: HostArray, counts: HostArray, misfits: HostArray) -> HostArray:
        """(B,): lower is better. A fit that is good enough beats all others but shorter ones."""
        noise, most = self.noise[at], self.most[at]
        cost = np.log(np.maximum(misfits, self.enough))
        if self.finds_count:
            kind, (_, penalties) = self._tables
            cost = np.where(noise > 0, misfits / np.where(noise > 0, noise, 1), cost)
            cost += penalties[kind[at], np.minimum(counts, most)]
        cost = np.where(misfits <= self.enough, counts - 1e6, cost)
        return np.where((counts <= most) & ~np.isnan(cost), cost, np.inf)


def room_for(rank: HostArray, n: int, samples: HostArray) -> HostArray:
    """As many rows as the rank fit anything, unless measurements remain to tell the noise by."""
    return np.where((rank == n) & (rank < samples), rank, rank - 1 - rank // 40)


@lru_cache(maxsize=256)
def thresholds(
    groups: int, size: int, signals: int, width: int, share: float, known: float, *channels: float
) -> HostArray:
    """(2, width): the price of row k + 1, and the penalty on k rows in the units of `cost`.

    `signals` counts the real ones of a channel; `channels` holds their ranks, then their samples.
    """
    from scipy.special import betaincinv, gammainccinv

    ranks, samples = np.reshape(channels, (2, -1, 1))
    have = np.arange(width)
    spanned = np.minimum(np.arange(width + 1) * size, ranks).sum(axis=0)
    freedom = max(signals * share, 1) / 2
    taken = freedom * np.maximum(np.diff(spanned), 1)
    left = freedom * np.maximum(samples.sum() - spanned[1:], 0.5)
    # A set of k rows competes with C(N, k) others and not Nᵏ, so each needs less than a lone one.
    chances = np.stack([0 * have + _FALSE_ALARM, np.minimum(_FALSE_ALARM * (have + 1), 0.5)])
    chances /= np.maximum(groups - have, 1)
    if known:
        price, step = gammainccinv(taken, chances) / (freedom * len(ranks))
    else:
        remaining = betaincinv(left, taken, chances)
        price, step = 1 - remaining[0], -np.log(remaining[1])
    if not known and spanned[1] >= samples.sum():  # nothing is left to test even one row by
        price[0] = step[0] = 0
    return np.stack([price, np.cumsum(step) - step])


def true_dimensions(problem: Problem) -> tuple[HostArray, HostArray]:
    """(B, C) each: the rank of Φ, and the dimensions that Y has.

    After a projection, or with samples repeated, Y lies within Φ's range, and so does its noise.
    """
    backend, (m, n) = problem.backend, problem.sensing.shape
    shape, spectrum = (problem.batch, problem.y.shape[1]), problem.unit.spectrum
    if spectrum is None and problem.measurements == m:
        return np.full(shape, min(m, n)), np.full(shape, m)
    negligible = max(_NEGLIGIBLE_ENERGY, 30 * epsilon(backend, problem.y.dtype))
    ranks, outside = np.full(shape, min(m, n)), backend.to_host(problem.outside)[:, None]
    if spectrum is not None:
        is_null = spectrum[0] <= negligible
        along = backend.to_host(backend.sum_squares(problem.y @ spectrum[1], -2))
        ranks = np.broadcast_to(m - is_null.sum(axis=-1), shape)
        outside = outside + (along * is_null).sum(axis=-1)
    samples = problem.measurements if problem.samples is None else problem.samples
    return ranks, np.where(outside <= negligible, ranks, np.maximum(samples, ranks))
