"""What a method is given, and what it hands back."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mmv_gpu._core.options import Options
from mmv_gpu._core.plan import Plan
from mmv_gpu._linalg.arrays import (
    HostArray,
    energy,
    nonzero_or_one,
    per_problem,
    rows_and_values,
    scatter,
)
from mmv_gpu._sensing.base import Sensing
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array, Backend


class Start(NamedTuple):
    """A first guess at S, in the caller's units: whole, or as some rows and their values."""

    values: Array
    """(B, C, J, W), with zeros where `rows` has −1."""
    rows: Array | None = None
    """(B, W) with W > 0, distinct or −1; None if they are all N in order."""

    def dense(self, backend: Backend, n: int) -> Array:
        """(B, C, J, N)."""
        return self.values if self.rows is None else self.spread(backend, self.values, n)

    def spread(self, backend: Backend, entries: Array, n: int) -> Array:
        """(B, ..., W) `entries`, one for each of the rows → (B, ..., N), and zero elsewhere."""
        if self.rows is None:
            return entries
        xp = backend.xp
        shape = (*entries.shape[:-1], n)
        by_rows = xp.reshape(entries, (shape[0], -1, self.rows.shape[1])).mT
        return xp.reshape(scatter(backend, by_rows, self.rows, self.rows >= 0, n).mT, shape)

    def take(self, backend: Backend, indices: Array) -> "Start":
        rows = None if self.rows is None else backend.take(self.rows, indices)
        return Start(backend.take(self.values, indices), rows)


@dataclass(kw_only=True, eq=False)
class Problem:
    """A checked batch of problems, on the device and in one dtype. It is never changed.

    A tall dense Φ has been replaced by the square factor of its QR decomposition, and Y by its
    coordinates in that basis; `outside` and `measurements` remember what that left out.
    """

    sensing: Sensing
    unit: UnitSensing
    """Φ with unit columns."""
    y: Array
    """(B, C, J, M)."""
    size: Array
    """(B,): ‖Y‖ as the caller gave it."""
    outside: Array
    """(B,): the share of ‖Y‖² that no solution can fit and that `y` no longer holds."""
    measurements: int
    """M as the caller gave it."""
    precision: float
    """The relative residual that counts as exact."""
    positions: HostArray
    """(B,): each problem's place in the batch that the method was called with."""
    options: Options
    plan: Plan
    """Where a method keeps what it need not work out again for the next such call."""
    sparsity: HostArray | None = None
    """(B,), in groups."""
    noise_std: HostArray | None = None
    """(B,), in the units of `y`."""
    start: Start | None = None
    ridge: Array | None = None
    """(N,): the misfit also holds Σ ridgeᵢ·‖Φᵢ‖²·‖Sᵢ‖²."""
    beyond: Array | None = None
    """(B, C, J, ·): the part of Y that `outside` measures, where the count needs it."""
    samples: HostArray | None = None
    """(B, C): those of the `measurements` that are neither zero nor copies, if not all are."""
    signals: tuple[int, ...] | None = None
    """(C,): the signals that each channel holds, if not all hold J. The rest of it is zero."""

    def _replace(self, **changes: Any) -> Self:
        """A copy with other values for some fields. `dataclasses.replace` takes far longer."""
        if not changes.keys() <= self.__dict__.keys():
            raise TypeError(f"a problem has no field {changes.keys() - self.__dict__.keys()}")
        changed = object.__new__(type(self))
        changed.__dict__ = self.__dict__ | changes
        return changed

    def with_options(self, **changes: Any) -> Self:
        return self._replace(options=self.options._replace(**changes))

    @property
    def backend(self) -> Backend:
        return self.sensing.backend

    @property
    def batch(self) -> int:
        return len(self.positions)

    @property
    def groups(self) -> int:
        return self.sensing.shape[1] // self.options.group_size

    @property
    def is_single(self) -> bool:
        """Whether the answer is returned in single precision, whatever the work is done in."""
        return self.precision > 2.0**-23

    @property
    def channel_signals(self) -> tuple[int, ...]:
        """(C,): the signals that each channel really holds."""
        return self.signals or (self.y.shape[2],) * self.y.shape[1]

    def zeros(self) -> Array:
        """The zero solution, (B, C, J, N)."""
        shape = (*self.y.shape[:3], self.sensing.shape[1])
        return self.backend.xp.zeros(shape, dtype=self.y.dtype, device=self.backend.device)

    def relative(self, residual: Array) -> Array:
        """Y − ΦS as (B, C, J, M) → (B,): its norm over ‖Y‖."""
        backend = self.backend
        scaled = residual / per_problem(nonzero_or_one(backend, self.size))
        return backend.xp.sqrt(energy(backend, scaled) + self.outside)

    def select(self, keep: HostArray) -> Self:
        """The problems where the boolean (B,) `keep` holds; at least one."""
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def take(self, keep: HostArray) -> Self:
        """The problems at the places `keep`, which may repeat."""
        take = self.backend.take
        indices = self.backend.asarray(keep)
        unit = self.unit.take(indices)
        taken = {id(self.unit): unit, id(self.unit.base): unit.base}
        return self._replace(
            sensing=taken.get(id(self.sensing)) or self.sensing.take(indices),
            unit=unit,
            y=take(self.y, indices),
            size=take(self.size, indices),
            outside=take(self.outside, indices),
            positions=self.positions[keep],
            sparsity=None if self.sparsity is None else self.sparsity[keep],
            noise_std=None if self.noise_std is None else self.noise_std[keep],
            beyond=None if self.beyond is None else take(self.beyond, indices),
            samples=None if self.samples is None else self.samples[keep],
            start=None if self.start is None else self.start.take(self.backend, indices),
        )


@dataclass(kw_only=True, eq=False)
class ScaledProblem(Problem):
    """At unit scale, and in the device's best precision: `sensing` is `unit`, and `size` is 1 or 0.

    Only `start` is still in the caller's units.
    """

    y_scale: Array
    """(B,): what Y has been divided by."""

    def take(self, keep: HostArray) -> Self:
        y_scale = self.backend.take(self.y_scale, self.backend.asarray(keep))
        return super().take(keep)._replace(y_scale=y_scale)


class Outcome(NamedTuple):
    """A method's answer, in the caller's units."""

    rows: Array  # (B, R): rising, and then −1
    values: Array  # (B, R, C·J); zero in the padding
    residual: Array  # (B,)
    iterations: HostArray  # (B,)
    stopped: HostArray  # (B,): whether the method's own rule ended it, and not the budget
    runs_on: bool = False  # whether some count ran on into a residual that is not noise
    doubts_left: int = 0  # the doubtful fits that a stage was due for, and did not search
    overflowed: HostArray | None = None  # (B,), from a method that does not work at unit scale
    probability: Array | None = None  # (B, N)
    rivals: dict[int, int] | None = None  # of a lone problem's doubtful rows

    @classmethod
    def of(
        cls, problem: Problem, signals: Array, iterations: HostArray, stopped: HostArray
    ) -> "Outcome":
        """The outcome whose solution is the (B, C, J, N) `signals`."""
        backend = problem.backend
        xp = backend.xp
        solution = xp.reshape(signals, (problem.batch, -1, signals.shape[-1])).mT
        rows, values = rows_and_values(backend, solution, xp.any(solution != 0, axis=-1))
        residual = problem.relative(problem.y - problem.sensing.forward(signals))
        overflowed = ~backend.to_host(xp.isfinite(residual))
        return cls(rows, values, residual, iterations, stopped, overflowed=overflowed)
