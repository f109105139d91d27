"""Which uncorrelated rows a covariance holds.

M-SBL's iteration gives every row a power, and so ranks them. The strongest get their likeliest
powers. Other sets of rows are then proposed, and the likelier set is kept each time.
"""

from typing import NamedTuple

import numpy as np

from mmv_gpu._core.posterior import excess, least_noise, posterior, reweighted
from mmv_gpu._core.power_fit import (
    Covariances,
    Powers,
    either,
    likeliest_powers,
)
from mmv_gpu._core.projection import top_slots
from mmv_gpu._fields.covariance_step import sparse_scoring_step
from mmv_gpu._linalg.arrays import (
    HostArray,
    at_least,
    cast,
    nonzero_or_one,
    padded,
    scatter,
    upload,
)
from mmv_gpu.backend import Array

_FIRST_NOISE_SHARE = 1.0
"""The share of the trace at which a noise that must be learnt starts."""
_OVERRELAXATION = 1.5
"""In the logs of the powers, an update takes out between none and all of each mode of the error.
So it may be lengthened by any factor below 2."""
_MOST_ROUNDS = 20
"""Of proposals of one kind. Few problems gain from more than three."""
_SHARE_OF_THE_BEST = 0.25
"""A row left out lifts all others a little. So they enter only if they gain so much of the best."""
_TIE = 0.01
"""Nats. A set of rows must be likelier by more, as no fit is finer."""


class Goal(NamedTuple):
    """Each array is (B,), on the host."""

    most: HostArray  # rows
    finds_count: bool
    false_alarm: float
    max_iter: int
    tol: float
    is_coherent: HostArray  # whether Φ has columns that the iteration cannot tell apart


class Found(NamedTuple):
    fit: Powers
    iterations: HostArray
    stopped: HostArray


class _AllPowers(NamedTuple):
    powers: Array  # (B, 1, 1, N)
    noise: Array  # (B,)


def find_rows(data: Covariances, goal: Goal) -> Found:
    """The rows and their powers, at unit scale."""
    everyone, iterations, stopped = _iterate(data, goal)
    search = _Search(data, goal, everyone)
    best = search.strongest()
    if goal.finds_count and not data.knows_noise:
        best = search.by_halving(best)
    if goal.is_coherent.any():
        best = search.by_exchange(best)
    return Found(search.by_likelihood_ratios(best), iterations, stopped)


def _iterate(data: Covariances, goal: Goal) -> tuple[_AllPowers, HostArray, HostArray]:
    """MacKay's updates, until they move less than `tol` of the trace.

    They only rank the rows, so single precision will do. It hides the rows that are 40 dB below
    the trace, which the likelihood ratios find later.
    """
    sensing = data.unit.single
    backend = sensing.backend
    xp = backend.xp
    m, n = sensing.shape
    batch = len(goal.most)
    y = cast(backend, data.y, sensing.dtype)
    floor = at_least(backend, cast(backend, data.least_noise, xp.float32), least_noise(sensing))
    noise = floor if data.knows_noise else xp.full_like(floor, _FIRST_NOISE_SHARE / m)
    powers = xp.full((batch, 1, 1, n), 1 / n, dtype=xp.float32, device=backend.device)
    now = _AllPowers(powers, noise)
    iterations = np.zeros(batch, np.int64)
    is_running = np.ones(batch, bool)
    for _ in range(goal.max_iter):
        found = posterior(sensing, y, *now)
        factors = reweighted(sensing, now.powers, found) / nonzero_or_one(backend, now.powers)
        powers = now.powers * factors**_OVERRELAXATION
        # Dying powers would otherwise slow the products with subnormal numbers.
        powers = xp.where(powers > least_noise(sensing) ** 2, powers, 0.0)
        if not data.knows_noise:
            noise = xp.maximum(found.noise, floor)
        change = xp.sum(xp.abs(powers - now.powers), axis=(1, 2, 3))
        now = either(backend, backend.asarray(is_running), _AllPowers(powers, noise), now)
        iterations += is_running
        is_running = is_running & (backend.to_host(change) > goal.tol)
        if not is_running.any():
            break
    now = _AllPowers(*(cast(backend, one, data.signals.dtype) for one in now))
    return now, iterations, ~is_running


class _Search:
    """The proposals.

    With the other powers fixed, a row whose `excess` is u > 1 has the likeliest power (u − 1)/s for
    its sparsity s, and raises the log likelihood by n·(u − 1 − log u). For a row that is zero, n·u
    follows a gamma law of shape n. That gives the gain which noise seldom exceeds among N rows, and
    it is the price of a row where the count is found.
    """

    def __init__(self, data: Covariances, goal: Goal, everyone: _AllPowers) -> None:
        backend = data.unit.backend
        xp = backend.xp
        self._data = data
        self._goal = goal
        self._backend = backend
        self._everyone = everyone
        self._n = data.unit.shape[1]
        self._most = backend.asarray(goal.most.copy())
        self._signals = backend.to_host(data.signals).astype(float)

        # As in `solve`, each of k rows needs less than a lone one.
        self._first_gains, _ = self._gains(everyone)
        is_plain = self._first_gains > self._gain_beyond(goal.false_alarm)
        in_a_set = goal.false_alarm * np.maximum(
            backend.to_host(xp.count_nonzero(is_plain, axis=1)), 1
        )
        self._significant = self._gain_beyond(np.minimum(in_a_set, max(goal.false_alarm, 0.5)))
        self._price = (
            self._significant if goal.finds_count else xp.full_like(self._significant, _TIE)
        )

    def strongest(self) -> Powers:
        """The fit on the rows of most power; where the count is found, the significant ones."""
        powers = self._everyone.powers[:, 0, 0, :]
        scores = powers
        if self._goal.finds_count:
            scores = self._backend.xp.where(self._first_gains > self._price, powers, 0.0)
        return self._fit(self._top(scores, self._goal.most), powers, self._everyone.noise)

    def by_halving(self, best: Powers) -> Powers:
        """Among few snapshots, rows that fit the noise hide it, and so vouch for each other."""
        backend = self._backend
        smaller = best
        counts = backend.to_host(backend.xp.count_nonzero(best.rows >= 0, axis=1))
        while counts.any():
            counts = counts // 2
            powers = self._spread(smaller).powers[:, 0, 0, :]
            smaller = self._fit(self._top(powers, counts), powers, smaller.noise)
            best = self._likelier(smaller, best)
        return best

    def by_likelihood_ratios(self, best: Powers) -> Powers:
        """Takes in the significant rows that are left out, and then drops the weakest."""
        xp = self._backend.xp
        for _ in range(_MOST_ROUNDS):
            before = best
            everyone = self._spread(best)
            gains, if_added = self._gains(everyone)
            held = everyone.powers[:, 0, 0, :]
            outside = xp.where(held > 0, 0.0, gains)
            bar = xp.maximum(
                self._significant, _SHARE_OF_THE_BEST * xp.max(outside, axis=1, keepdims=True)
            )
            wider = best
            if self._backend.to_host(xp.any(outside > bar)):
                powers = xp.where(outside > bar, if_added, held)
                wider = self._fit(self._top(powers, self._n), powers, best.noise)
                best = self._likelier(wider, best)
                everyone = self._spread(wider)
                gains, _ = self._gains(everyone)
            powers = everyone.powers[:, 0, 0, :]
            rows = self._top(
                xp.where((powers > 0) & (gains > self._price), gains, 0.0), self._goal.most
            )
            best = self._likelier(self._fit(rows, powers, wider.noise), best)
            if not self._has_gained(best, before):
                break
        return best

    def by_exchange(self, best: Powers) -> Powers:
        """On a fine grid the iteration smears a source over its neighbours; the exchange does not.

        Each round is a step of Fisher scoring on all rows, which keeps only few of them.
        """
        is_coherent = self._backend.asarray(self._goal.is_coherent)
        everyone = self._everyone
        for number in range(_MOST_ROUNDS):
            before = best
            proposed = self._fit(*self._sparse_scoring_step(everyone))
            best = self._likelier(proposed, best, is_coherent)
            if number > 0 and not self._has_gained(best, before):
                break
            everyone = self._spread(best)
        return best

    def _sparse_scoring_step(self, around: _AllPowers) -> tuple[Array, Array, Array]:
        """The rows (B, W), all powers (B, N) and the noise that it proposes."""
        goal = self._goal
        powers, noise = sparse_scoring_step(
            self._data,
            around.powers[:, 0, 0, :],
            around.noise,
            None if goal.finds_count else goal.most,
            goal.false_alarm,
        )
        # From zero, a fit would need many steps to rise.
        noise = self._backend.xp.where(noise > self._data.least_noise, noise, around.noise)
        return self._top(powers, goal.most), powers, noise

    def _gain(self, ratio: Array) -> Array:
        ratio = at_least(self._backend, ratio, 1.0)
        return self._data.signals[:, None] * (ratio - 1 - self._backend.xp.log(ratio))

    def _gain_beyond(self, chance: HostArray | float) -> Array:
        """(B, 1): what the best of N rows that are zero gains with that `chance`."""
        from scipy.special import gammainccinv

        ratio = gammainccinv(self._signals, chance / self._n) / self._signals
        return self._gain(upload(self._backend, ratio[:, None], self._data.signals))

    def _gains(self, everyone: _AllPowers) -> tuple[Array, Array]:
        """(B, N) each: what each row is worth, and its likeliest power if it has none yet."""
        sensing = self._data.unit.dense
        found = posterior(sensing, self._data.y, *everyone)
        ratio = excess(sensing, everyone.powers, found)[:, 0, 0, :]
        return self._gain(ratio), (ratio - 1) / nonzero_or_one(
            self._backend, found.sparsity[:, 0, 0, :]
        )

    def _top(self, scores: Array, most: HostArray | int) -> Array:
        """(B, W): the rows with the `most` highest of the positive (B, N) `scores`; then −1."""
        backend = self._backend
        positive = backend.to_host(backend.xp.count_nonzero(scores > 0, axis=1))
        rows, used = top_slots(backend, scores, np.minimum(positive, most))
        return backend.xp.where(used, rows, -1)

    def _fit(self, rows: Array, powers: Array, noise: Array) -> Powers:
        """From a guess at all (B, N) `powers`."""
        guess = self._backend.take_along(powers, self._backend.xp.where(rows < 0, 0, rows))
        return likeliest_powers(self._data, rows, guess, noise)

    def _spread(self, fit: Powers) -> _AllPowers:
        powers = scatter(self._backend, fit.powers, fit.rows, fit.rows >= 0, self._n)
        return _AllPowers(powers[:, None, None, :], fit.noise)

    def _cost(self, fit: Powers) -> Array:
        xp = self._backend.xp
        count = xp.count_nonzero(fit.rows >= 0, axis=1)
        cost = fit.cost + self._price[:, 0] * cast(self._backend, count, fit.cost.dtype)
        return xp.where(count <= self._most, cost, xp.inf)

    def _likelier(self, new: Powers, old: Powers, where: Array | bool = True) -> Powers:
        backend = self._backend
        width = max(new.rows.shape[1], old.rows.shape[1])
        new, old = (
            one._replace(
                rows=padded(backend, one.rows, width, fill=-1),
                powers=padded(backend, one.powers, width),
            )
            for one in (new, old)
        )
        return either(backend, (self._cost(new) < self._cost(old)) & where, new, old)

    def _has_gained(self, now: Powers, before: Powers) -> bool:
        gains = self._cost(before) - self._cost(now)
        return bool(self._backend.to_host(self._backend.xp.any(gains > _TIE)))
