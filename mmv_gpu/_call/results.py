"""Gathering the outcomes of a call's parts into a `Result`, where the caller's Y is."""

from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._call.batch_axes import BatchAxes
from mmv_gpu._call.inputs import Members
from mmv_gpu._call.plan import CallPlan
from mmv_gpu._core.problem import Outcome
from mmv_gpu._devices import move
from mmv_gpu._linalg.arrays import HostArray, cast, item_bytes, padded
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu._result import Result, Status, from_rows
from mmv_gpu.backend import Array, Backend

History = dict[str, HostArray]

# NumPy is slow to take an enum.
_EXACT = int(Status.EXACT)
_MAX_ITER = int(Status.MAX_ITER)
_BYTES_WORTH_A_LOOK = 2**24
"""For a smaller result, nobody asks how much memory is free."""


class LoneResult:
    """Of one problem, whose residual, iterations and status are Python's own numbers."""

    batch = 1

    def __init__(self, plan: CallPlan, source: Backend, home: Backend) -> None:
        self._plan = plan
        self._source = source
        self._home = home
        self.unfinished = 0

    def store(self, members: Members, outcome: Outcome, history: History) -> None:
        plan = self._plan
        source = self._source
        if outcome.overflowed is not None and outcome.overflowed[0]:
            raise _overflow(plan, "0")
        residual = float(source.to_host(outcome.residual)[0])
        status = Status.CONVERGED if outcome.stopped[0] else Status.MAX_ITER
        if residual <= plan.precision:
            status = Status.EXACT
        if _leaves_all(residual, plan.precision):
            residual = 1.0
        self.unfinished = int(status == Status.MAX_ITER)

        count = int(np.count_nonzero(source.to_host(outcome.rows) >= 0))
        values = cast(source, outcome.values[0, :count, :], plan.result_dtype)
        self._rows = self._at_home(outcome.rows[0, :count])
        self._values = self._at_home(values[:, 0] if plan.shapes.is_vector else values)
        self._runs_on = outcome.runs_on
        self._fields: dict[str, Any] = {
            "residual": residual if plan.is_double else float(np.float32(residual)),
            "iterations": int(outcome.iterations[0]),
            "status": status,
            "method": plan.method.name,
            "device": source.label,
            "history": None,
            "_doubts_left": outcome.doubts_left,
            "_crowded_from": plan.crowded_from,
        }
        if plan.options.history:
            tables = _history_tables(plan, outcome.iterations, [(slice(None), history)])
            self._fields["history"] = {name: self._home.asarray(tables[name][0]) for name in tables}
        if outcome.probability is not None:
            chances = cast(source, outcome.probability[0, :], plan.real_dtype)
            self._fields["probability"] = self._at_home(chances)
            self._fields["_rivals"] = outcome.rivals

    def _at_home(self, array: Array) -> Array:
        return array if self._source is self._home else move(array, self._source, self._home)

    def forget(self, span: slice) -> None:
        """Storing it again replaces it."""

    def result(self) -> Result:
        shape = self._plan.solution_shape
        return from_rows(Result, shape, self._rows, self._values, self._runs_on, **self._fields)


class _Piece(NamedTuple):
    """What leaves the device, for B problems."""

    rows: Array  # (B, W)
    values: Array  # (B, W, J)
    residual: Array  # (B,)
    status: Array  # (B,)
    probability: Array  # (B, N), or None


class BatchResult:
    """Of a batch or a path. Any thread may fill it, in any order."""

    def __init__(self, plan: CallPlan, source: Backend, home: Backend) -> None:
        self._plan = plan
        self._source = source
        self._home = home
        self._axes = BatchAxes(plan.solution_shape[:1]) if plan.options.path else plan.shapes.axes
        self.batch = self._axes.size
        self._check_memory()
        self._pieces: dict[int, tuple[HostArray, _Piece]] = {}  # by their first problems
        self._iterations = np.zeros(self.batch, np.int64)
        self._is_unfinished = np.zeros(self.batch, bool)
        self._histories: list[tuple[Members, History]] = []
        self._doubts_left = np.zeros(self.batch, np.int64)  # each piece's, at its first problem
        self._runs_on = False

    @property
    def unfinished(self) -> int:
        return int(np.count_nonzero(self._is_unfinished))

    def _check_memory(self) -> None:
        """For one row of each problem, which is the least that a result holds."""
        row = item_bytes(self._source, self._plan.result_dtype) * self._plan.shapes.columns
        needed = self.batch * (32 + row)
        if needed <= _BYTES_WORTH_A_LOOK:
            return
        free = self._home.free_memory()
        if needed > free:
            raise MemoryError(
                f"the result of {self.batch} problems needs at least {needed} bytes, but "
                f"{self._home.label} has {free} free; solve the batch in parts"
            )

    def store(self, members: Members, outcome: Outcome, history: History) -> None:
        plan = self._plan
        source = self._source
        if plan.options.path:  # whose one problem gives every entry
            members = slice(0, self.batch)
        numbers = np.arange(members.start, members.stop) if isinstance(members, slice) else members
        if outcome.overflowed is not None and outcome.overflowed.any():
            place = self._axes.place(numbers[outcome.overflowed][0])
            raise _overflow(plan, ", ".join(map(str, place)))
        stopped = source.asarray(outcome.stopped)
        residual, status = _ending(
            source, outcome.residual, stopped, plan.precision, plan.real_dtype
        )
        values = cast(source, outcome.values, plan.result_dtype)
        chances = outcome.probability
        if chances is not None:
            chances = cast(source, chances, plan.real_dtype)
        fields = outcome.rows, values, residual, status, chances
        moved = [None if one is None else move(one, source, self._home) for one in fields]
        self._pieces[numbers[0] if self.batch else 0] = numbers, _Piece(*moved)
        self._iterations[members] = outcome.iterations
        self._histories.append((members, history))
        self._doubts_left[numbers[:1]] = outcome.doubts_left
        if outcome.runs_on:
            self._runs_on = True
        if not outcome.stopped.all():
            self._is_unfinished[members] = source.to_host(status) == _MAX_ITER

    def forget(self, span: slice) -> None:
        """These problems will be solved again."""
        for first in range(span.start, span.stop):
            self._pieces.pop(first, None)
        self._doubts_left[span] = 0

    def result(self) -> Result:
        plan = self._plan
        home = self._home

        def split(array: Array) -> Array:
            return self._axes.split(home.xp, array)

        with home.context():
            rows, values, residual, status, chances = self._joined()
            if home.label == "cpu":  # a GPU is spared the wait
                width = int(np.count_nonzero((home.to_host(rows) >= 0).any(axis=0)))
                rows = rows[:, :width]
                values = values[:, :width, :]
            if plan.shapes.is_vector:
                values = values[..., 0]
            fields: dict[str, Any] = {
                "residual": split(residual),
                "iterations": split(home.asarray(self._iterations)),
                "status": split(status),
                "method": plan.method.name,
                "device": self._source.label,
                "history": None,
                "_doubts_left": int(self._doubts_left.sum()),
                "_crowded_from": plan.crowded_from,
            }
            if plan.options.history:
                tables = _history_tables(plan, self._iterations, self._histories)
                fields["history"] = {name: split(home.asarray(tables[name])) for name in tables}
            if chances is not None:
                fields["probability"] = split(chances)
            shape = plan.solution_shape
            return from_rows(Result, shape, split(rows), split(values), self._runs_on, **fields)

    def _joined(self) -> _Piece:
        """The pieces in the order of their problems, all as wide as the widest."""
        home = self._home
        if len(self._pieces) == 1:
            return self._pieces[0][1]
        width = max(piece.rows.shape[1] for _, piece in self._pieces.values())
        whole = None
        while self._pieces:  # each is freed once it has been copied
            numbers, piece = self._pieces.popitem()[1]
            piece = piece._replace(
                rows=padded(home, piece.rows, width, fill=-1),
                values=padded(home, piece.values, width, axis=1),
            )
            if whole is None:
                whole = [self._blank(field) for field in piece]
            places = home.asarray(numbers)
            for at, field in enumerate(piece):
                if field is not None:
                    whole[at] = home.put(whole[at], places, field)
        assert whole is not None
        return _Piece(*whole)

    def _blank(self, field: Array | None) -> Array | None:
        """An array like a piece's `field`, for the whole batch."""
        if field is None:
            return None
        shape = (self.batch, *field.shape[1:])
        return self._home.xp.zeros(shape, dtype=field.dtype, device=self._home.device)


def missing_outcome(plan: CallPlan, backend: Backend, batch: int) -> Outcome:
    """Of problems whose Y is wholly missing: no rows, and exact."""
    xp = backend.xp
    options = plan.options
    if options.path:
        batch = plan.solution_shape[0]
    chances = None
    if options.probability:  # as where Y is zero
        groups = np.arange(plan.shapes.phi.n) // options.group_size
        chances = backend.asarray(np.tile(np.isin(groups, options.include), (batch, 1)))
    return Outcome(
        rows=xp.zeros((batch, 0), dtype=xp.int64, device=backend.device),
        values=xp.zeros((batch, 0, plan.shapes.columns), dtype=plan.dtype, device=backend.device),
        residual=xp.zeros(batch, dtype=plan.real_dtype, device=backend.device),
        iterations=np.zeros(batch, np.int64),
        stopped=np.ones(batch, bool),
        probability=chances,
    )


def _history_tables(
    plan: CallPlan, iterations: HostArray, histories: list[tuple[Members, History]]
) -> History:
    """(B, most iterations) for each record, padded with NaN."""
    shape = (len(iterations), int(iterations.max(initial=0)))
    dtype = np.float64 if plan.is_double else np.float32
    tables = {"residual": np.full(shape, np.nan, dtype)}
    for members, history in histories:
        for name, values in history.items():
            if name not in tables:
                tables[name] = np.full(shape, np.nan, dtype)
            tables[name][members, : values.shape[1]] = values
    return tables


def _overflow(plan: CallPlan, problem: str) -> FloatingPointError:
    return FloatingPointError(
        f"method {plan.method.name!r} overflowed on problem {problem}; rescale phi and y, "
        "pass them in double precision, or use the default method"
    )


def _leaves_all(residual: Array, precision: float) -> Array:
    """A solution of zeros leaves all of Y, whichever way its two norms were rounded."""
    return (residual > 1 - precision / 4) & (residual < 1 + precision / 4)


@elementwise
def _ending(
    xp: Any, residual: Array, stopped: Array, precision: float, dtype: Any
) -> tuple[Array, Array]:
    """The residual as it is reported, and the status."""
    status = xp.where(stopped, xp.astype(stopped, xp.int64), _MAX_ITER)  # true is CONVERGED
    status = xp.where(residual <= precision, _EXACT, status)
    residual = xp.where(_leaves_all(residual, precision), 1.0, residual)
    return xp.astype(residual, dtype), status
