"""Gathering the pieces' outcomes into a `Result`, where the caller's Y is."""

import threading
from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._call.inputs import Members
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.request import Request
from mmv_gpu._core.problem import Outcome
from mmv_gpu._devices import move
from mmv_gpu._linalg.arrays import HostArray, cast, dtype_for
from mmv_gpu._methods.auto.plain import Found
from mmv_gpu._result import Result, Status, with_hint
from mmv_gpu.backend import Array, Backend

# The relative residuals that count as exact, a few thousand and a few dozen roundings.
_EXACT_IN_DOUBLE = 1e-12
_EXACT_IN_SINGLE = 4e-6
_STATUSES = tuple(Status)
_EXACT, _CONVERGED, _MAX_ITER = map(int, Status)  # NumPy is slow to take an enum


class Form(NamedTuple):
    """A result, but for its numbers."""

    home: Backend
    shape: tuple[int, int, int]  # B, N, J
    solution_shape: tuple[int, ...]
    is_batch: bool
    double: bool
    complex_: bool
    method: str
    device: str

    @property
    def dtype(self) -> Any:
        return dtype_for(self.home, double=self.double, complex_=self.complex_)

    @property
    def precision(self) -> float:
        return _EXACT_IN_DOUBLE if self.double else _EXACT_IN_SINGLE

    def result(
        self,
        solution: Array,
        support: Array,
        residual: HostArray,
        iterations: HostArray,
        status: HostArray,
        history: dict[str, Array] | None = None,
    ) -> Result:
        """From a flat solution (B·N or more, J) and support, and three (B,) arrays."""
        xp, (batch, n, _) = self.home.xp, self.shape
        support, numbers = support[: batch * n], list[Any]()
        residual = residual if self.double else residual.astype(np.float32)
        if self.is_batch:
            support = xp.reshape(support, (batch, n))
            numbers += map(self.home.asarray, (residual, iterations, status))
        else:
            numbers += residual.item(), iterations.item(), _STATUSES[status.item()]
        return Result(
            solution=xp.reshape(solution[: batch * n, :], self.solution_shape),
            support=support,
            residual=numbers[0],
            iterations=numbers[1],
            status=numbers[2],
            method=self.method,
            device=self.device,
            history=history,
        )


def form_of(matrices: Matrices, request: Request) -> Form:
    home, backend, shape = request.y.home, matrices.backend, request.solution_shape
    double, complex_ = matrices.promote(request.y)
    double = double and backend.has_double and home.has_double
    is_batch = request.shapes.is_batch or request.path
    sizes = (shape[0] if is_batch else 1, matrices.shape.n, request.shapes.columns)
    return Form(home, sizes, shape, is_batch, double, complex_, request.method.name, backend.label)


class Results:
    """Filled by any thread in any order."""

    def __init__(self, form: Form) -> None:
        self._form, batch = form, form.shape[0]
        self._lock = threading.Lock()
        self._flat: tuple[Array, Array] | None = None
        self.residual = np.zeros(batch, np.float64 if form.double else np.float32)
        self._iterations = np.zeros(batch, np.int64)
        self.status = np.zeros(batch, np.int64)
        self.histories: list[tuple[Members, dict[str, HostArray]]] = []
        self._runs_on = False

    def adopt(self, found: Found) -> None:
        """Begin from these; a problem that is still to be stored must have no rows there."""
        home = self._form.home
        self._flat = home.asarray(found.solution), home.asarray(found.support)
        self.residual[:] = found.residual
        self._iterations, self.status = found.iterations, found.status

    def store(self, members: Members, outcome: Outcome, source: Backend) -> None:
        precision, residual = self._form.precision, source.to_host(outcome.residual)
        if not np.isfinite(residual).all():
            first = np.arange(len(self.status))[members][np.argmin(np.isfinite(residual))]
            raise FloatingPointError(
                f"method {self._form.method!r} overflowed on problem "
                f"{first}; rescale phi and y, "
                "pass them in double precision, or use the default method"
            )
        # A solution of zeros leaves all of Y, whichever way its two norms were rounded.
        self.residual[members] = np.where(abs(residual - 1) < precision / 4, 1, residual)
        self._iterations[members] = outcome.iterations
        unfinished = np.where(outcome.stopped, _CONVERGED, _MAX_ITER)
        self.status[members] = np.where(residual <= precision, _EXACT, unfinished)
        self._runs_on |= outcome.runs_on
        self._store_rows(members, outcome, source)

    def _store_rows(self, members: Members, outcome: Outcome, source: Backend) -> None:
        """Only the chosen rows leave the `source`, if the method has named them."""
        dtype = dtype_for(source, double=self._form.double, complex_=self._form.complex_)
        home, xp, (batch, n, columns) = self._form.home, self._form.home.xp, self._form.shape
        values = move(cast(source, outcome.values, dtype), source, home)
        used = move(outcome.used, source, home)
        rows = np.arange(n) if outcome.rows is None else move(outcome.rows, source, home)
        with home.context():
            values, used = xp.reshape(values, (-1, columns)), xp.reshape(used, (-1,))
            if outcome.rows is None and outcome.values.shape[0] == batch:
                self._flat = values, used
                return
            firsts = home.asarray(n * np.arange(batch)[members, None])
            places = xp.reshape(firsts + home.asarray(rows), (-1,))
            if outcome.rows is not None:  # empty slots all land on one extra row
                places = xp.where(used, places, batch * n)
            with self._lock:
                solution, support = self._flat or self._zeros()
                self._flat = home.put(solution, places, values), home.put(support, places, used)

    def _zeros(self) -> tuple[Array, Array]:
        home, (batch, n, columns) = self._form.home, self._form.shape
        xp, device = home.xp, home.device
        return (
            xp.zeros((batch * n + 1, columns), dtype=self._form.dtype, device=device),
            xp.zeros(batch * n + 1, dtype=xp.bool, device=device),
        )

    def result(self, with_history: bool) -> Result:
        with self._form.home.context():
            numbers = self.residual, self._iterations, self.status
            history = self._history() if with_history else None
            result = self._form.result(*(self._flat or self._zeros()), *numbers, history)
        return with_hint(result, self._runs_on)

    def _history(self) -> dict[str, Array]:
        shape = (len(self.status), int(self._iterations.max(initial=0)))
        tables = {"residual": np.full(shape, np.nan, self.residual.dtype)}
        for members, piece in self.histories:
            for name, values in piece.items():
                table = tables.setdefault(name, np.full(shape, np.nan, self.residual.dtype))
                table[members, : values.shape[1]] = values
        which = slice(None) if self._form.is_batch else 0
        return {name: self._form.home.asarray(table[which]) for name, table in tables.items()}
