"""Carrying out a checked request: solve it in pieces and gather the result."""

import threading
import warnings
from contextlib import nullcontext
from typing import Any

import numpy as np

from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.pieces import Plan, plan_pieces, run_pieces
from mmv_gpu._call.request import Request
from mmv_gpu._core.monitor import ABANDONED, Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._devices import move
from mmv_gpu._linalg.arrays import (
    HostArray,
    cast,
    dtype_for,
    item_bytes,
    ordinary_norms,
    safe_norms,
    widest_dtype,
)
from mmv_gpu._linalg.nonnegative import pivoting_workspace
from mmv_gpu._result import ConvergenceWarning, Result, Status
from mmv_gpu.backend import Array

# The relative residuals that count as exact, a few thousand and a few dozen roundings.
_EXACT_IN_DOUBLE = 1e-12
_EXACT_IN_SINGLE = 4e-6
_EXACT, _CONVERGED, _MAX_ITER = map(int, Status)  # NumPy is slow to take an enum


class Job:
    """One solve. Pieces may finish in any order and in different threads."""

    def __init__(self, matrices: Matrices, request: Request) -> None:
        self._matrices = matrices
        self._request = request
        self._backend = matrices.backend
        self._dtype = matrices.working_dtype(request.y)
        self._home = home = request.y.home
        double, complex_ = matrices.promote(request.y)
        double = double and self._backend.has_double and home.has_double
        self._precision = _EXACT_IN_DOUBLE if double else _EXACT_IN_SINGLE
        self._result_dtype = dtype_for(home, double=double, complex_=complex_)
        self._piece_dtype = dtype_for(self._backend, double=double, complex_=complex_)

        self._batch = batch = request.shapes.batch
        self._residual = np.zeros(batch, np.float64 if double else np.float32)
        self._iterations = np.zeros(batch, np.int64)
        self._status = np.zeros(batch, np.int64)
        self._saturated = np.zeros(batch, np.int64)
        self._histories: list[tuple[slice, dict[str, HostArray]]] = []
        self._arrays: tuple[Array, Array] | None = None
        self._lock = threading.Lock()
        self._bar: Any = None
        self._abandoned = ABANDONED.get()  # the pieces' threads have contexts of their own

    def run(self) -> Result:
        """The result. Warnings point at the line that called the public function above this."""
        if self._batch:
            with self._progress_bar() as self._bar:
                plan = self._plan()
                forget = self._matrices.forget_pieces
                run_pieces(self._backend, self._batch, plan, self._solve_piece, forget)
        for message, category in self._warnings():
            warnings.warn(message, category, stacklevel=3)
        with self._home.context():
            return self._result()

    def _progress_bar(self) -> Any:
        if not self._request.progress:
            return nullcontext()
        from tqdm.auto import tqdm

        return tqdm(total=self._batch, desc=self._request.method.name, unit="problem", miniters=0)

    def _plan(self) -> Plan:
        request, backend, shape = self._request, self._backend, self._matrices.shape
        if self._batch == 1:
            return Plan(1, 1, request.memory)
        columns = request.shapes.columns
        rows = min(shape.m, shape.n)
        widest = rows if request.sparsity is None else request.sparsity.max() * request.group_size
        entries = request.method.workspace(rows, shape.n, int(widest), columns // shape.channels)
        entries = entries * shape.channels + 3 * shape.m * columns
        entries += request.nonnegative * pivoting_workspace(int(widest), columns)
        each = entries * item_bytes(backend, widest_dtype(backend, self._dtype))
        each += self._matrices.bytes_per_problem(self._dtype)
        if each * self._batch > request.memory:
            self._matrices.forget_pieces()
        threadsafe = not self._matrices.is_operator
        return plan_pieces(
            backend, self._batch, each, request.memory, shape.m * shape.n, threadsafe
        )

    def _solve_piece(self, span: slice, memory: int, cancel: threading.Event | None) -> None:
        request = self._request
        problem = self._problem(span)
        monitor = Monitor(
            self._backend,
            problem.batch,
            memory,
            history=request.history,
            bar=self._bar,
            cancel=cancel,
            abandoned=self._abandoned,
        )
        try:
            outcome = request.method.solve(problem, monitor, **request.settings)
            self._store(span, outcome)
            self._note_saturation(span, problem)
            if request.history:
                tables = monitor.history(outcome.iterations, self._residual[span])
                self._histories.append((span, tables))
        except Exception:
            monitor.report(0)  # a retry counts these problems again
            raise
        monitor.report(problem.batch)

    def _problem(self, span: slice) -> Problem:
        request, backend, shapes = self._request, self._backend, self._request.shapes
        with self._lock if not shapes.phi.per_problem else nullcontext():
            placed = self._matrices.place(self._dtype, span)
            unit = placed.unit  # made once here, so that the threads share its factors
        within = span if shapes.is_batch else None
        y = shapes.to_signals(backend, request.y.fetch(backend, self._dtype, within))
        flat = backend.xp.reshape(y, (y.shape[0], -1))
        size = ordinary_norms(backend, flat, -1)
        size = safe_norms(backend, flat, -1) if size is None else size
        y, outside = placed.reduce(y, size)
        start = request.start and request.start.fetch(backend, self._dtype, within)
        return Problem(
            sensing=placed.sensing,
            unit=unit,
            y=y,
            size=size,
            outside=outside,
            measurements=shapes.phi.m,
            precision=self._precision,
            positions=np.arange(y.shape[0]),
            sparsity=None if request.sparsity is None else request.sparsity[span],
            noise_std=None if request.noise_std is None else request.noise_std[span],
            start=None if start is None else shapes.to_signals(backend, start),
            group_size=request.group_size,
            nonnegative=request.nonnegative,
            sum_to_one=request.sum_to_one,
            ridge=request.ridge,
            include=request.include,
            dominant=request.dominant,
        )

    def _store(self, span: slice, outcome: Outcome) -> None:
        backend, home = self._backend, self._home
        residual = backend.to_host(outcome.residual)
        if not np.isfinite(residual).all():
            raise FloatingPointError(
                f"method {self._request.method.name!r} overflowed on problem "
                f"{span.start + int(np.argmin(np.isfinite(residual)))}; rescale phi and y, "
                "pass them in double precision, or use the default method"
            )
        # A solution of zeros leaves all of Y, whichever way its two norms were rounded.
        self._residual[span] = np.where(abs(residual - 1) < self._precision / 4, 1, residual)
        self._iterations[span] = outcome.iterations
        unfinished = np.where(outcome.stopped, _CONVERGED, _MAX_ITER)
        self._status[span] = np.where(residual <= self._precision, _EXACT, unfinished)

        solution = move(cast(backend, outcome.solution, self._piece_dtype), backend, home)
        support = move(outcome.support, backend, home)
        if span.stop - span.start == self._batch:
            self._arrays = (solution, support)
            return
        with self._lock, home.context():
            solutions, supports = self._arrays or self._allocate()
            self._arrays = (home.put(solutions, span, solution), home.put(supports, span, support))

    def _allocate(self) -> tuple[Array, Array]:
        xp, device, shapes = self._home.xp, self._home.device, self._request.shapes
        rows = (self._batch, shapes.phi.n)
        return (
            xp.empty((*rows, shapes.columns), dtype=self._result_dtype, device=device),
            xp.empty(rows, dtype=xp.bool, device=device),
        )

    def _note_saturation(self, span: slice, problem: Problem) -> None:
        if problem.sparsity is None or problem.ridge:
            return
        unit, rows = problem.unit, problem.sparsity * problem.group_size
        # The rank costs a factor, and a large incoherent Φ has more than half of the most it can.
        if max(2 * rows.max(), 64) <= min(unit.shape) and unit.is_incoherent.all():
            return
        # With independent columns, choosing them all is plain least squares.
        self._saturated[span] = unit.rank * ((rows >= unit.rank) & (unit.rank < unit.shape[1]))

    def _warnings(self) -> list[tuple[str, type[Warning]]]:
        found: list[tuple[str, type[Warning]]] = []
        if self._saturated.any():
            found.append((
                f"sparsity reaches the rank of phi ({self._saturated.max()}): any such set of "
                "columns fits y equally well, so the support means little. Lower it, or pass None.",
                UserWarning,
            ))  # fmt: skip
        if unfinished := np.count_nonzero(self._status == _MAX_ITER):
            other = "" if self._request.method.name == "auto" else ", or use method='auto'"
            found.append((
                f"{unfinished} of {self._batch} problems reached max_iter and hold the best "
                f"solution so far. Raise max_iter or tol{other}.",
                ConvergenceWarning,
            ))  # fmt: skip
        return found

    def _result(self) -> Result:
        home, shapes = self._home, self._request.shapes
        solution, support = self._arrays or self._allocate()
        if shapes.is_batch:
            numbers = [
                home.asarray(one) for one in (self._residual, self._iterations, self._status)
            ]
        else:
            support = support[0, :]
            numbers = [float(self._residual[0]), int(self._iterations[0]), Status(self._status[0])]
        return Result(
            solution=home.xp.reshape(solution, shapes.solution),
            support=support,
            residual=numbers[0],
            iterations=numbers[1],
            status=numbers[2],
            method=self._request.method.name,
            device=self._backend.label,
            history=self._history() if self._request.history else None,
        )

    def _history(self) -> dict[str, Array]:
        shape = (self._batch, int(self._iterations.max(initial=0)))
        tables = {"residual": np.full(shape, np.nan, self._residual.dtype)}
        for span, piece in self._histories:
            for name, values in piece.items():
                table = tables.setdefault(name, np.full(shape, np.nan, self._residual.dtype))
                table[span, : values.shape[1]] = values
        which = slice(None) if self._request.shapes.is_batch else 0
        return {name: self._home.asarray(table[which]) for name, table in tables.items()}
