"""What the stages hand on: each problem's best fit so far, and what it has cost."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.fit import fit_rows
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import HostArray, cast, padded, spans
from mmv_gpu._methods.auto.count import Criterion
from mmv_gpu.backend import Array, Backend


class Search(NamedTuple):
    """What holds throughout a search."""

    criterion: Criterion
    monitor: Monitor
    budget: float  # iterations for a problem
    effort: str


class Begun(NamedTuple):
    """What is kept of a `State` that the first stages have reached elsewhere."""

    groups: HostArray
    gain: HostArray
    iterations: HostArray


class State(NamedTuple):
    """A fit for each problem, on W slots. Only `answer` and `residual` are on the device."""

    groups: HostArray  # (B, W), −1 in empty slots
    losses: HostArray  # (B, W): the rise of the misfit without each; ∞ if empty or included
    misfit: HostArray  # (B,)
    gain: HostArray  # (B,): of the best row left out; ∞ if not yet known
    answer: Array  # (B, C, J, W·g)
    residual: Array  # (B, C, J, M)
    iterations: HostArray  # (B,)
    interrupted: HostArray  # (B,): a stage was due, but the budget did not cover it
    runs_on: HostArray  # (B,): the count found is no property of the signal, which has no last row

    @classmethod
    def empty(cls, problem: Problem, iterations: HostArray) -> "State":
        """The fits on the included groups alone, if there are any."""
        backend, batch = problem.backend, problem.batch
        if problem.include:
            return cls.fitted(problem, np.tile(problem.include, (batch, 1)), iterations)
        shape = (*problem.y.shape[:3], problem.group_size)
        zeros = backend.xp.zeros(shape, dtype=problem.y.dtype, device=backend.device)
        unknown, misfit = np.full(batch, np.inf), backend.to_host(problem.size).astype(np.float64)
        slots = np.full((batch, 1), -1), np.full((batch, 1), np.inf)
        return cls(
            *slots, misfit, unknown, zeros, problem.y, iterations, *np.zeros((2, batch), bool)
        )

    @classmethod
    def fitted(cls, problem: Problem, groups: HostArray, iterations: HostArray) -> "State":
        """The fits on (B, W) `groups`, which start with the included ones."""
        backend, xp, fixed = problem.backend, problem.backend.xp, len(problem.include)
        groups = groups[:, : 1 + np.flatnonzero((groups >= 0).any(axis=0)).max(initial=0)]
        fit = fit_rows(problem, *_slots(backend, groups))
        losses = xp.where(fit.used, cast(backend, fit.losses, fit.misfit.dtype), -1.0)
        found = backend.to_host(xp.concat([fit.misfit[:, None], losses], axis=1)).astype(np.float64)
        misfit, losses = found[:, 0], found[:, 1:]
        losses[:, :fixed] = np.inf
        groups, losses = np.where(losses < 0, -1, groups), np.where(losses < 0, np.inf, losses)
        unknown, never = np.full(problem.batch, np.inf), np.zeros((2, problem.batch), bool)
        return cls(groups, losses, misfit, unknown, fit.answer, fit.residual, iterations, *never)

    @property
    def counts(self) -> HostArray:
        return np.asarray((self.groups >= 0).sum(axis=1))

    def slots(self, backend: Backend) -> tuple[Array, Array]:
        """On the device: (B, W) valid group numbers, and which of them are used."""
        return _slots(backend, self.groups)

    def refitted(self, problem: Problem) -> "State":
        """The same rows, fitted to other signals."""
        fit = State.fitted(problem, self.groups, self.iterations)
        return fit._replace(gain=self.gain, interrupted=self.interrupted)

    def counted(self, search: Search, problem: Problem) -> "State":
        """After one more iteration, which led to these fits."""
        if search.monitor.recording:
            search.monitor.record(problem.positions, residual=problem.relative(self.residual))
        return self._replace(iterations=self.iterations + 1)

    def select(self, backend: Backend, keep: HostArray) -> "State":
        """The problems where the boolean (B,) `keep` holds."""
        return self if keep.all() else self.take(backend, np.flatnonzero(keep))

    def take(self, backend: Backend, keep: HostArray) -> "State":
        places = backend.asarray(keep)
        return State(
            *(
                backend.take(field, places) if name in _ON_DEVICE else field[keep]
                for name, field in self._asdict().items()
            )
        )

    def updated(self, backend: Backend, where: HostArray, part: "State") -> "State":
        """With the problems `where` (B,) holds replaced by `part`, which has just those."""
        if where.all():
            return part
        places, fields = backend.asarray(np.flatnonzero(where)), []
        for name, old, new in zip(self._fields, self, part, strict=True):
            width = max(old.shape[-1], new.shape[-1])
            if name in _ON_DEVICE:
                old = backend.xp.asarray(padded(backend, old, width), copy=True)
                fields.append(backend.put(old, places, padded(backend, new, width)))
            elif old.ndim == 1:
                fields.append(old.copy())
                fields[-1][where] = new
            else:
                fields.append(np.full((len(old), width), -1 if name == "groups" else np.inf))
                fields[-1][~where, : old.shape[1]] = old[~where]
                fields[-1][where, : new.shape[1]] = new
        return State(*fields)


_ON_DEVICE = ("answer", "residual")


def _slots(backend: Backend, groups: HostArray) -> tuple[Array, Array]:
    return backend.asarray(np.maximum(groups, 0)), backend.asarray(groups >= 0)


def only_where(
    wanted: HostArray, stage: Callable[[Problem, State], State], problem: Problem, state: State
) -> State:
    """`state` after `stage` has run on the problems where the boolean (B,) `wanted` holds."""
    if not wanted.any():
        return state
    backend = problem.backend
    return state.updated(
        backend, wanted, stage(problem.select(wanted), state.select(backend, wanted))
    )


def in_memory(
    bytes_each: int,
    stage: Callable[[Search, Problem, State], State],
    search: Search,
    problem: Problem,
    state: State,
) -> State:
    """`stage`, in as many parts as it takes to keep within the memory at `bytes_each`."""
    for span in spans(problem.batch, search.monitor.memory // max(2 * bytes_each, 1)):
        wanted = np.zeros(problem.batch, bool)
        wanted[span] = True
        state = only_where(wanted, partial(stage, search), problem, state)
    return state


def better_of(search: Search, problem: Problem, old: State, new: State) -> State:
    """Each problem's fit of lower cost, or the `new` one in a tie; with its iterations."""
    before, after = (
        search.criterion.cost(problem.positions, one.counts, one.misfit) for one in (old, new)
    )
    backend, wins = problem.backend, after <= before + 1e-9
    best = old.updated(backend, wins, new.select(backend, wins)) if wins.any() else old
    return best._replace(iterations=new.iterations)
