"""Gathering the pieces' outcomes into a `Result`, where the caller's Y is."""

from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._call.inputs import Members
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.request import Request
from mmv_gpu._core.problem import Outcome
from mmv_gpu._devices import move
from mmv_gpu._linalg.arrays import HostArray, cast, dtype_for, padded
from mmv_gpu._linalg.operations import elementwise
from mmv_gpu._result import Result, Status, from_rows
from mmv_gpu.backend import Array

_STATUSES = tuple(Status)
_EXACT, _CONVERGED, _MAX_ITER = map(int, Status)  # NumPy is slow to take an enum


class _Piece(NamedTuple):
    """What leaves the device, for B problems."""

    rows: Array  # (B, W)
    values: Array  # (B, W, J)
    residual: Array  # (B,)
    status: Array  # (B,)
    probability: Array  # (B, N), or None


class Results:
    """Filled by any thread in any order."""

    def __init__(self, matrices: Matrices, request: Request) -> None:
        self._plan = request.plan
        self._options = request.plan.options
        self._request, self._source, self._home = request, matrices.backend, request.y.home
        self._complex = self._plan.is_complex
        self._double = self._plan.is_double
        self._is_batch = self._plan.shapes.is_batch or self._options.path
        self._shape = self._plan.solution_shape
        self.batch = self._shape[0] if self._is_batch else 1
        self._check_room()
        self._pieces: dict[int, tuple[HostArray, _Piece]] = {}
        self._iterations = np.zeros(self.batch, np.int64)
        self._histories: list[tuple[Members, dict[str, HostArray]]] = []
        self._runs_on = False
        self._rivals: dict[int, int] | None = None
        self.unfinished = np.zeros(self.batch, bool)

    def _check_room(self) -> None:
        """For one row of each problem, which is the least that a result holds."""
        entry = (4 + 4 * self._double) * (1 + self._complex)
        needed = self.batch * (32 + entry * self._plan.shapes.columns)
        if needed > 2**24 and needed > (free := self._home.free_memory()):
            raise MemoryError(
                f"the result of {self.batch} problems needs at least {needed} bytes, but "
                f"{self._home.label} has {free} free; solve the batch in parts"
            )

    def store(self, members: Members, outcome: Outcome, history: dict[str, HostArray]) -> None:
        source, numbers = self._source, np.arange(self.batch)[members]
        if outcome.overflowed is not None and outcome.overflowed.any():
            raise FloatingPointError(
                f"method {self._plan.method.name!r} overflowed on problem "
                f"{numbers[outcome.overflowed][0]}; rescale phi and y, "
                "pass them in double precision, or use the default method"
            )
        real = dtype_for(source, double=self._double, complex_=False)
        dtype = dtype_for(source, double=self._double, complex_=self._complex)
        stopped = source.asarray(outcome.stopped)
        residual, status = _ending(source, outcome.residual, stopped, self._plan.precision, real)
        chances = None if outcome.probability is None else cast(source, outcome.probability, real)
        piece = outcome.rows, cast(source, outcome.values, dtype), residual, status, chances
        moved = _Piece(*(None if one is None else move(one, source, self._home) for one in piece))
        self._pieces[numbers[0]] = numbers, moved
        self._iterations[members] = outcome.iterations
        self._histories.append((members, history))
        self._runs_on |= outcome.runs_on
        self._rivals = outcome.rivals
        if not outcome.stopped.all():
            self.unfinished[members] = source.to_host(status) == _MAX_ITER

    def forget(self, span: slice) -> None:
        """These problems will be solved again."""
        for first in range(span.start, span.stop):
            self._pieces.pop(first, None)

    def result(self) -> Result:
        home = self._home
        with home.context():
            rows, values, residual, status, chances = self._joined()
            if home.label == "cpu" or not self._is_batch:  # a GPU's batch is spared the wait
                width = int(np.count_nonzero((home.to_host(rows) >= 0).any(axis=0)))
                rows, values = rows[:, :width], values[:, :width, :]
            numbers: tuple[Any, ...] = residual, home.asarray(self._iterations), status
            if len(self._plan.shapes.y) == 1:
                values = values[..., 0]
            if not self._is_batch:
                rows, values = rows[0, :], values[0, ...]
                status = _STATUSES[home.to_host(status).item()]
                numbers = home.to_host(residual).item(), self._iterations.item(), status
                chances = None if chances is None else chances[0, :]
            fields = dict(zip(("residual", "iterations", "status"), numbers, strict=True))
            fields["history"] = self._history() if self._options.history else None
        fields |= {"method": self._plan.method.name, "device": self._source.label}
        if chances is not None:
            fields |= {"probability": chances, "_rivals": None if self._is_batch else self._rivals}
        return from_rows(Result, self._shape, rows, values, self._runs_on, **fields)

    def _joined(self) -> _Piece:
        """The pieces in the caller's order. A problem in none is missing, and exactly zero."""
        home, xp = self._home, self._home.xp
        if 0 in self._pieces and len(self._pieces[0][0]) == self.batch:
            return self._pieces[0][1]
        width = max((piece.rows.shape[1] for _, piece in self._pieces.values()), default=0)
        dtype = dtype_for(home, double=self._double, complex_=self._complex)
        real = dtype_for(home, double=self._double, complex_=False)
        shapes = (width,), (width, self._plan.shapes.columns), (), ()
        kinds, fills = (xp.int64, dtype, real, xp.int64), (-1, 0, 0, _EXACT)
        whole = [
            xp.full((self.batch, *shape), fill, dtype=kind, device=home.device)
            for shape, kind, fill in zip(shapes, kinds, fills, strict=True)
        ]
        chances = self._of_missing(real) if self._options.probability else None
        while self._pieces:
            numbers, (rows, values, *others, own) = self._pieces.popitem()[1]
            parts = padded(home, rows, width, fill=-1), padded(home, values, width, axis=1), *others
            places = home.asarray(numbers)
            whole = [home.put(one, places, part) for one, part in zip(whole, parts, strict=True)]
            chances = None if own is None else home.put(chances, places, own)
        return _Piece._make([*whole, chances])

    def _of_missing(self, dtype: Any) -> Array:
        """(B, N): the probabilities where Y is missing, which are as where it is zero."""
        xp = self._home.xp
        groups = np.arange(self._plan.shapes.phi.n) // self._options.group_size
        is_included = self._home.asarray(
            np.tile(np.isin(groups, self._options.include), (self.batch, 1))
        )
        return xp.astype(is_included, dtype)

    def _history(self) -> dict[str, Array]:
        shape = (self.batch, int(self._iterations.max(initial=0)))
        dtype = np.float64 if self._double else np.float32
        tables = {"residual": np.full(shape, np.nan, dtype)}
        for members, piece in self._histories:
            for name, values in piece.items():
                table = tables.setdefault(name, np.full(shape, np.nan, dtype))
                table[members, : values.shape[1]] = values
        which = slice(None) if self._is_batch else 0
        return {name: self._home.asarray(table[which]) for name, table in tables.items()}


@elementwise
def _ending(
    xp: Any, residual: Array, stopped: Array, precision: float, dtype: Any
) -> tuple[Array, Array]:
    """The residual as it is reported, and the status."""
    status = _MAX_ITER + (_CONVERGED - _MAX_ITER) * xp.astype(stopped, xp.int64)
    status = xp.where(residual <= precision, _EXACT, status)
    # A solution of zeros leaves all of Y, whichever way its two norms were rounded.
    residual = xp.where(xp.abs(residual - 1) < precision / 4, 1.0, residual)
    return xp.astype(residual, dtype), status
