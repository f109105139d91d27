"""When a row is worth keeping, and how many a fit may hold."""

from collections.abc import Callable, Hashable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import HostArray, at_most, is_complex, is_double
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu._methods.auto.dimensions import testable_rows, true_dimensions
from mmv_gpu._methods.auto.thresholds import NoiseModel, thresholds
from mmv_gpu.backend import Array

Kept = TypeVar("Kept")

_EXACT_BONUS = 1e6
"""Taken off the cost of a fit that meets the target, so that it beats those that do not."""
_LEAST_FREE = 1e-3
"""Stands for no free samples at all, which could not be divided by."""


class Sizes(NamedTuple):
    """What all the problems of a batch have in common."""

    groups: int
    fixed: int  # the groups that are included
    columns: int  # the signals that are judged together: a lone channel's, and else 1
    signals: int  # the entries of S in one group
    parts: int  # the real numbers in an entry
    target_misfit: float  # the misfit that needs no further row


class Limits(NamedTuple):
    """Each is (B,) on the host, or (1,) where the problems do not differ."""

    max_count: HostArray  # the groups that an answer may hold
    max_testable: HostArray  # the groups that a fit can hold without being exact whatever Y is
    expected_count: HostArray  # the sparsity, or a guess at it for sizing the work
    noise: HostArray  # the noise energy in one measurement of all signals; 0 if it is not known
    ranks: HostArray  # (·, C): of Φ
    samples: HostArray  # (·, C): the dimensions that a signal really has
    share: HostArray  # of the signals, that the noise is worth as independent ones


def criterion_for(problem: ScaledProblem, tol: float, false_alarm: float) -> "Criterion":
    """For a unit-scale batch. The plan keeps it, unless the problems' own entries shape it."""
    if problem.sparsity is not None and problem.noise_std is None:
        return problem.plan.kept("criterion", lambda: Criterion(problem, tol, false_alarm))
    ranks, samples = true_dimensions(problem)
    dimensions = _compact(ranks), _compact(samples)
    if len(dimensions[0]) > 1 or len(dimensions[1]) > 1:
        criterion = Criterion(problem, tol, false_alarm, dimensions)
    else:
        key = "criterion", dimensions[0].tobytes(), dimensions[1].tobytes()
        criterion = problem.plan.kept(key, lambda: Criterion(problem, tol, false_alarm, dimensions))
    return criterion if problem.noise_std is None else criterion.with_noise_of(problem)


class Criterion:
    """Prices the rows of a unit-scale batch. Its methods take any selection from that `problem`.

    If the count is to be found, it needs the `true_dimensions`. It holds none of the data.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        tol: float,
        false_alarm: float,
        dimensions: tuple[HostArray, HostArray] | None = None,
    ) -> None:
        options = problem.options
        m, n = problem.sensing.shape
        _, channels, columns, _ = problem.y.shape
        if channels > 1:
            columns = 1
        self.batch = problem.batch
        self.finds_count = dimensions is not None
        self.target_misfit = max(tol, problem.precision) ** 2
        self.sizes = Sizes(
            groups=problem.groups,
            fixed=len(options.include),
            columns=columns,
            signals=sum(problem.channel_signals) * options.group_size,
            parts=2 if is_complex(problem.backend, problem.y.dtype) else 1,
            target_misfit=self.target_misfit,
        )
        self._backend = problem.backend
        self._real = np.float64 if is_double(problem.backend, problem.y.dtype) else np.float32
        self._false_alarm = false_alarm
        self._group_size = options.group_size
        self._repeats = tuple(count // columns for count in problem.channel_signals)

        ranks = np.full((1, channels), min(m, n))
        samples = np.full((1, channels), problem.measurements)
        if dimensions is not None:
            ranks, samples = dimensions
        if options.sum_to_one:  # one more equation, which every fit meets
            ranks = np.minimum(ranks + 1, n)
            samples = samples + 1
        rank = ranks.max(axis=1)
        tells_noise = (rank < samples.max(axis=1)) | (problem.noise_std is not None)
        max_testable = testable_rows(rank, n, tells_noise) // options.group_size
        max_testable = np.maximum(max_testable, max(len(options.include), 1))
        max_count = max_testable if problem.sparsity is None else _compact(problem.sparsity)
        expected_count = (max_count + 3) // 4 if problem.sparsity is None else max_count
        # A level of 1 stands for any that is known, until `with_noise_of` gives the true one.
        noise = np.zeros(1) if problem.noise_std is None else np.ones(1)
        self._set_limits(
            Limits(max_count, max_testable, expected_count, noise, ranks, samples, np.ones(1))
        )

    def _set_limits(self, limits: Limits) -> None:
        self._limits = limits
        self._is_uniform = max(map(len, limits)) == 1
        self._kept: dict[Hashable, Any] = {}

    def limits(self, problem: ScaledProblem) -> Limits:
        if self._is_uniform:
            return self._limits
        return Limits(*(_of(problem, values) for values in self._limits))

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """`make()`, which reads only `limits` and the `key`: once, if all problems share those."""
        if not self._is_uniform:
            return make()
        if key not in self._kept:
            self._kept[key] = make()
        found: Kept = self._kept[key]
        return found

    def on_device(self, problem: ScaledProblem) -> tuple[Array, Array, Array]:
        """(B or 1,) each: `max_count`, the samples for each row of a group, and `noise`."""

        def uploaded() -> tuple[Array, Array, Array]:
            limits = self.limits(problem)
            samples = limits.samples.max(axis=1) / self._group_size
            return (
                self._uploaded(limits.max_count),
                self._uploaded(samples),
                self._uploaded(limits.noise),
            )

        return self.kept("on device", uploaded)

    def _uploaded(self, values: HostArray) -> Array:
        """Every verdict and price reads the same few small tables, so each goes up once."""
        key = values.dtype, values.shape, values.tobytes()
        if key not in self._kept:
            is_real = values.dtype.kind == "f"
            self._kept[key] = self._backend.asarray(
                values.astype(self._real) if is_real else values
            )
        return self._kept[key]

    def free_samples(self, problem: ScaledProblem, counts: Array) -> Array:
        """(B, C): the dimensions that a fit of (B,) `counts` groups leaves to its residual."""

        def uploaded() -> tuple[Array, Array]:
            limits = self.limits(problem)
            return self._uploaded(1.0 * limits.ranks), self._uploaded(1.0 * limits.samples)

        ranks, samples = self.kept("dimensions", uploaded)
        return _free_samples(self._backend, counts[:, None], self._group_size, ranks, samples)

    # Variants

    def for_other_problems(self, problem: ScaledProblem) -> "Criterion":
        """As strict, for a batch with a sparsity that is no selection from this one's."""
        return Criterion(problem, self.target_misfit**0.5, self._false_alarm)

    def no_finer_than(self, misfit: float) -> "Criterion":
        changed = copy(self)
        changed.target_misfit = max(self.target_misfit, misfit)
        changed.sizes = self.sizes._replace(target_misfit=changed.target_misfit)
        changed._kept = {}
        return changed

    def with_noise_of(self, problem: ScaledProblem) -> "Criterion":
        """At the whole batch's `noise_std`. Noise within `target_misfit` counts as unknown."""
        assert problem.noise_std is not None
        noise = problem.noise_std**2 * (self.sizes.signals // self._group_size)
        matters = noise * self._limits.samples.max(axis=1) > self.target_misfit
        changed = self._with(problem, noise=np.where(matters, noise, 0.0))
        if matters.all():
            changed._tables = self._tables
        return changed

    def with_unknown_noise(self, problem: ScaledProblem) -> "Criterion":
        if not self._limits.noise.any():
            return self
        return self._with(problem, noise=np.zeros(1))

    def within_the_range(self) -> "Criterion":
        """For problems that lack Y's part outside the range of Φ."""
        changed = copy(self)
        vars(changed).pop("_tables", None)
        changed._set_limits(self._limits._replace(samples=self._limits.ranks))
        return changed

    def with_signal_share(self, problem: ScaledProblem, share: HostArray) -> "Criterion":
        return self._with(problem, share=share)

    def with_sparsity(self, problem: ScaledProblem, sparsity: HostArray) -> "Criterion":
        changed = self._with(problem, max_count=sparsity, expected_count=sparsity)
        changed.finds_count = False
        return changed

    def _with(self, problem: ScaledProblem, **changes: HostArray) -> "Criterion":
        """A variant for `problem` and selections from it, but not for the rest of the batch."""
        for name, values in changes.items():
            whole = np.full(self.batch, values[0])
            whole[problem.positions] = values
            changes[name] = _compact(whole)
        changed = copy(self)
        vars(changed).pop("_tables", None)
        changed._set_limits(self._limits._replace(**changes))
        return changed

    # Prices

    @cached_property
    def _tables(self) -> tuple[HostArray, Array]:
        """Each problem's kind (B or 1,), and the kinds' `thresholds` (2, kinds, W)."""
        limits = self._limits
        channels = len(self._repeats)
        traits = [limits.share, _compact(limits.noise > 0), *limits.ranks.T, *limits.samples.T]
        kinds = np.array([[trait[0] for trait in traits]])
        kind = np.zeros(1, np.int64)
        if max(map(len, traits)) > 1:
            of_each = np.column_stack(np.broadcast_arrays(*traits))
            kinds, kind = np.unique(of_each, axis=0, return_inverse=True)
        width = int(max(limits.max_count.max(), limits.max_testable.max())) + 1
        tables = []
        for share, is_known, *dimensions in kinds.tolist():
            model = NoiseModel(
                groups=self.sizes.groups,
                group_size=self._group_size,
                real_signals=self.sizes.parts * self.sizes.columns * share,
                repeats=self._repeats,
                ranks=tuple(dimensions[:channels]),
                samples=tuple(dimensions[channels:]),
                is_level_known=bool(is_known),
            )
            tables.append(thresholds(model, self._false_alarm, width))
        return kind.ravel(), self._backend.asarray(np.stack(tables, axis=1).astype(self._real))

    def prices(self, problem: ScaledProblem) -> tuple[HostArray, Array]:
        """Each problem's kind, and a table (kinds, W) of what row k + 1 must gain; see `Rules`."""
        kind, tables = self._tables
        return _of(problem, kind), tables[0, ...]

    def _looked_up(self, table: int, problem: ScaledProblem, counts: Array) -> Array:
        backend = self._backend
        xp = backend.xp
        kind, tables = self._tables
        _, kinds, width = tables.shape
        places = at_most(backend, counts, width - 1)
        if kinds > 1:
            places = places + self._uploaded(_of(problem, kind) * width)
        found = backend.take(xp.reshape(tables[table, ...], (-1,)), xp.reshape(places, (-1,)))
        return xp.reshape(found, counts.shape)

    def price(self, problem: ScaledProblem, counts: Array, misfits: Array) -> Array:
        """(B,): the gain of one more row that noise seldom gives."""
        noise = self.on_device(problem)[2]
        return _priced(self._backend, self._looked_up(0, problem, counts), noise, misfits)

    def cost(self, problem: ScaledProblem, counts: Array, misfits: Array) -> Array:
        """(..., B): lower is better. Only a shorter fit beats one that is good enough."""
        max_count, _, noise = self.on_device(problem)
        penalties = self._looked_up(1, problem, counts) if self.finds_count else None
        return _cost(
            self._backend, counts, misfits, max_count, noise, penalties, self.target_misfit
        )


@elementwise
def _free_samples(xp: Any, counts: Array, size: int, ranks: Array, samples: Array) -> Array:
    free = samples - xp.minimum(xp.astype(counts, ranks.dtype) * size, ranks)
    return xp.where(free < _LEAST_FREE, _LEAST_FREE, free)


@elementwise
def _priced(xp: Any, prices: Array, noise: Array, misfits: Array) -> Array:
    return prices * xp.where(noise > 0, noise, misfits)


@elementwise
def _cost(
    xp: Any,
    counts: Array,
    misfits: Array,
    max_count: Array,
    noise: Array,
    penalties: Array | None,
    target_misfit: float,
) -> Array:
    """Up to scale, the negative log likelihood: misfit/σ², or log misfit if σ is not known."""
    cost = xp.log(misfits)
    if penalties is not None:
        cost = xp.where(noise > 0, misfits / noise, cost) + penalties
    cost = xp.where(misfits <= target_misfit, xp.astype(counts, cost.dtype) - _EXACT_BONUS, cost)
    return xp.where((counts <= max_count) & ~xp.isnan(cost), cost, xp.inf)


def _compact(values: HostArray) -> HostArray:
    """(B, ...) → (1, ...) if all are equal."""
    return values[:1] if len(values) == 1 or (values == values[:1]).all() else values


def _of(problem: ScaledProblem, values: HostArray) -> HostArray:
    """Those of the whole batch's (B or 1,) `values` that belong to `problem`."""
    return values if len(values) == 1 else values[problem.positions]
