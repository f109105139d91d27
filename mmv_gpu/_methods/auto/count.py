"""When a row is worth keeping.

A row is significant if the best of the remaining columns would seldom lower the misfit so much on
noise alone. Those chances are exact for white Gaussian noise: a beta law for the ratio of two
misfits, or a chi-squared law where the noise level is known.
"""

from copy import copy
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import HostArray, at_most, epsilon, is_complex, upload
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu.backend import Array

_NEGLIGIBLE_ENERGY = 1e-11
"""A direction with less than this share of the energy holds only the rounding of stored data."""


class Sizes(NamedTuple):
    """What all the problems of a batch have in common."""

    groups: int
    fixed: int  # the groups that are included
    columns: int  # the signals that are judged together: a lone channel's, and else 1
    signals: int  # the entries of S in one group
    parts: int  # the real numbers in an entry
    enough: float  # the misfit that needs no further row


class Limits(NamedTuple):
    """Each is (B,) on the host, or (1,) where the problems do not differ."""

    most: HostArray  # the groups that an answer may hold
    room: HostArray  # the groups that a fit can hold without being exact whatever Y is
    usual: HostArray  # the sparsity, or a guess at it for sizing the work
    noise: HostArray  # the noise energy in one measurement of all signals; 0 if it is not known
    ranks: HostArray  # (·, C): of Φ
    samples: HostArray  # (·, C): the dimensions that a signal really has
    share: HostArray  # of the signals, that the noise is worth as independent ones


class Criterion:
    """Prices rows for a unit-scale batch. Its methods take any selection from that `problem`."""

    def __init__(self, problem: Problem, tol: float, false_alarm: float) -> None:
        (m, n), (_, channels, columns, _) = problem.sensing.shape, problem.y.shape
        size, fixed, enough = problem.group_size, len(problem.include), max(tol, problem.precision)
        parts = 1 + is_complex(problem.backend, problem.y.dtype)
        self._problem, self._false_alarm = problem, false_alarm
        self._uploads: dict[tuple[Any, ...], Array] = {}
        held = problem.channel_signals
        signals = sum(held)
        columns = columns if channels == 1 else 1
        self._repeats = tuple(count // columns for count in held)
        self.sizes = Sizes(n // size, fixed, columns, signals * size, parts, enough**2)
        self.finds_count = problem.sparsity is None or problem.noise_std is not None

        ranks = np.full((1, channels), min(m, n))
        samples = np.full((1, channels), problem.measurements)
        if self.finds_count:
            ranks, samples = map(_compact, true_dimensions(problem))
        if problem.sum_to_one:  # one more equation, which every fit meets
            ranks, samples = np.minimum(ranks + 1, n), samples + 1
        tells_noise = (ranks.max(axis=1) < samples.max(axis=1)) | (problem.noise_std is not None)
        rows = room_for(ranks.max(axis=1), n, tells_noise)
        room = np.maximum(rows // size, max(fixed, 1))
        most = room if problem.sparsity is None else _compact(problem.sparsity)
        usual = (most + 3) // 4 if problem.sparsity is None else most
        noise = np.zeros(1)
        if problem.noise_std is not None:
            noise = problem.noise_std**2 * signals
            noise = np.where(noise * samples.max(axis=1) > self.enough, noise, 0.0)
        self._limits = Limits(most, room, usual, noise, ranks, samples, np.ones(1))

    @property
    def enough(self) -> float:
        return self.sizes.enough

    def limits(self, problem: Problem) -> Limits:
        if max(map(len, self._limits)) == 1:
            return self._limits
        return Limits(*(_of(problem, values) for values in self._limits))

    def on_device(self, problem: Problem) -> tuple[Array, Array, Array]:
        """(B or 1,) each: `most`, the samples for each row of a group, and `noise`."""
        limits = self.limits(problem)
        samples = limits.samples.max(axis=1) / problem.group_size
        return self._uploaded(limits.most), self._uploaded(samples), self._uploaded(limits.noise)

    def _uploaded(self, values: HostArray) -> Array:
        """Every verdict and price reads the same few small tables, so each goes up once."""
        key, problem = (values.dtype, values.shape, values.tobytes()), self._problem
        if key not in self._uploads:
            backend, is_real = problem.backend, values.dtype.kind == "f"
            found = upload(backend, values, problem.y) if is_real else backend.asarray(values)
            self._uploads[key] = found
        return self._uploads[key]

    def free_samples(self, problem: Problem, counts: Array) -> Array:
        """(B, C): the dimensions that a fit of (B,) `counts` groups leaves to its residual."""
        limits = self.limits(problem)
        ranks, samples = (self._uploaded(1.0 * one) for one in (limits.ranks, limits.samples))
        return _free_samples(problem.backend, counts[:, None], problem.group_size, ranks, samples)

    # Variants

    def no_finer_than(self, misfit: float) -> "Criterion":
        changed = copy(self)
        changed.sizes = self.sizes._replace(enough=max(self.enough, misfit))
        return changed

    def with_signal_share(self, problem: Problem, share: HostArray) -> "Criterion":
        return self._with(problem, share=share)

    def with_unknown_noise(self, problem: Problem) -> "Criterion":
        if not self._limits.noise.any():
            return self
        return self._with(problem, noise=np.zeros(1))

    def with_sparsity(self, problem: Problem, sparsity: HostArray) -> "Criterion":
        changed = self._with(problem, most=sparsity, usual=sparsity)
        changed.finds_count = False
        return changed

    def _with(self, problem: Problem, **limits: HostArray) -> "Criterion":
        """A variant for `problem` and selections from it, but not for the rest of the batch."""
        changed = copy(self)
        vars(changed).pop("_tables", None)
        for name, values in limits.items():
            whole = np.full(self._problem.batch, values[0])
            whole[problem.positions] = values
            changed._limits = changed._limits._replace(**{name: _compact(whole)})
        return changed

    # Prices

    @cached_property
    def _tables(self) -> tuple[HostArray, Array]:
        """Each problem's kind (B or 1,), and the kinds' `thresholds` (2, kinds, W)."""
        problem, limits = self._problem, self._limits
        traits = [limits.share, _compact(limits.noise > 0), *limits.ranks.T, *limits.samples.T]
        kinds, kind = np.array([[one[0] for one in traits]]), np.zeros(1, np.int64)
        if max(map(len, traits)) > 1:
            each = np.column_stack(np.broadcast_arrays(*traits))
            kinds, kind = np.unique(each, axis=0, return_inverse=True)
        width = int(max(limits.most.max(), limits.room.max())) + 1
        sizes = (problem.groups, problem.group_size, self.sizes.parts * self.sizes.columns, width)
        tables = [
            thresholds(self._false_alarm, *sizes, self._repeats, *one) for one in kinds.tolist()
        ]
        return kind.ravel(), upload(problem.backend, np.stack(tables, axis=1), problem.y)

    def prices(self, problem: Problem) -> tuple[HostArray, Array]:
        """Each problem's kind, and a table (kinds, W) of what row k + 1 must gain; see `Rules`."""
        kind, tables = self._tables
        return _of(problem, kind), tables[0, ...]

    def _looked_up(self, table: int, problem: Problem, counts: Array) -> Array:
        backend, xp, (kind, tables) = problem.backend, problem.backend.xp, self._tables
        places = at_most(backend, counts, tables.shape[2] - 1)
        if tables.shape[1] > 1:
            places = places + self._uploaded(_of(problem, kind) * tables.shape[2])
        found = backend.take(xp.reshape(tables[table, ...], (-1,)), xp.reshape(places, (-1,)))
        return xp.reshape(found, counts.shape)

    def price(self, problem: Problem, counts: Array, misfits: Array) -> Array:
        """(B,): the gain of one more row that noise seldom gives."""
        noise = self._uploaded(_of(problem, self._limits.noise))
        return _priced(problem.backend, self._looked_up(0, problem, counts), noise, misfits)

    def cost(self, problem: Problem, counts: Array, misfits: Array) -> Array:
        """(..., B): lower is better. Only a shorter fit beats one that is good enough."""
        most, _, noise = self.on_device(problem)
        penalties = self._looked_up(1, problem, counts) if self.finds_count else None
        return _cost(problem.backend, counts, misfits, most, noise, penalties, self.enough)


@elementwise
def _free_samples(xp: Any, counts: Array, size: int, ranks: Array, samples: Array) -> Array:
    free = samples - xp.minimum(xp.astype(counts, ranks.dtype) * size, ranks)
    return xp.where(free < 1e-3, 1e-3, free)


@elementwise
def _priced(xp: Any, prices: Array, noise: Array, misfits: Array) -> Array:
    return prices * xp.where(noise > 0, noise, misfits)


@elementwise
def _cost(
    xp: Any,
    counts: Array,
    misfits: Array,
    most: Array,
    noise: Array,
    penalties: Array | None,
    enough: float,
) -> Array:
    cost = xp.log(misfits)
    if penalties is not None:
        cost = xp.where(noise > 0, misfits / noise, cost) + penalties
    cost = xp.where(misfits <= enough, xp.astype(counts, cost.dtype) - 1e6, cost)
    return xp.where((counts <= most) & ~xp.isnan(cost), cost, xp.inf)


def _compact(values: HostArray) -> HostArray:
    return values[:1] if len(values) == 1 or (values == values[:1]).all() else values


def _of(problem: Problem, values: HostArray) -> HostArray:
    return values if len(values) == 1 else values[problem.positions]


def room_for(rank: HostArray, n: int, tells_noise: HostArray) -> HostArray:
    """As many rows as the rank fit anything, unless there is another way to tell the noise."""
    return np.where((rank == n) & tells_noise, rank, rank - 1 - rank // 40)


@lru_cache(maxsize=256)
def thresholds(
    false_alarm: float,
    groups: int,
    size: int,
    signals: int,
    width: int,
    repeats: tuple[int, ...],
    share: float,
    known: float,
    *channels: float,
) -> HostArray:
    """(2, width): the price of row k + 1, and the penalty on k rows in the units of `cost`.

    `channels` holds their ranks, then their samples. Each channel has so many `repeats` of
    `signals` real signals, so it counts as that many channels which are alike.
    """
    from scipy.special import betaincinv, gammainccinv

    ranks, samples = np.reshape(channels, (2, -1, 1))
    have = np.arange(width)
    spanned = np.minimum(np.arange(width + 1) * size, ranks)
    spanned = np.array(repeats) @ spanned
    dimensions = np.dot(repeats, samples[:, 0])
    freedom = max(signals * share, 1) / 2
    taken = freedom * np.maximum(np.diff(spanned), 1)
    left = freedom * np.maximum(dimensions - spanned[1:], 0.5)
    # A set of k rows competes with C(N, k) others and not Nᵏ, so each needs less than a lone one.
    in_a_set = np.minimum(false_alarm * (have + 1), max(false_alarm, 0.5))
    chances = np.stack([np.full(width, false_alarm), in_a_set])
    chances /= np.maximum(groups - have, 1)
    if known:
        price, step = gammainccinv(taken, chances) / (freedom * sum(repeats))
    else:
        remaining = betaincinv(left, taken, chances)
        price, step = 1 - remaining[0], -np.log(remaining[1])
    if not known and spanned[1] >= dimensions:  # nothing is left to test even one row by
        price[0] = step[0] = 0
    return np.stack([price, np.cumsum(step) - step])


def true_dimensions(problem: Problem) -> tuple[HostArray, HostArray]:
    """(B or 1, C) each: the rank of Φ, and the dimensions that Y has.

    After a projection, or with samples repeated, Y lies within Φ's range, and so does its noise.
    """
    backend, (m, n) = problem.backend, problem.sensing.shape
    shape, spectrum = (problem.batch, problem.y.shape[1]), problem.unit.spectrum
    if spectrum is None and problem.measurements == m:
        return np.full((1, shape[1]), min(m, n)), np.full((1, shape[1]), m)
    negligible = max(_NEGLIGIBLE_ENERGY, 30 * epsilon(backend, problem.y.dtype))
    ranks, outside = np.full(shape, min(m, n)), backend.to_host(problem.outside)[:, None]
    if spectrum is not None:
        is_null = spectrum[0] <= negligible
        along = backend.to_host(backend.sum_squares(problem.y @ spectrum[1], -2))
        ranks = np.broadcast_to(m - is_null.sum(axis=-1), shape)
        outside = outside + (along * is_null).sum(axis=-1)
    samples = problem.measurements if problem.samples is None else problem.samples
    return ranks, np.where(outside <= negligible, ranks, np.maximum(samples, ranks))
