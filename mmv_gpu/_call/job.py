"""Carrying out a checked request: solve it in pieces and gather the result."""

import sys
import threading
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from mmv_gpu._call.inputs import Members, check_finite
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.pieces import Plan, SolvePiece, plan_pieces, run_pieces
from mmv_gpu._call.problems import Problems
from mmv_gpu._call.request import Request
from mmv_gpu._call.shortcut import search_plainly
from mmv_gpu._call.solutions import Solutions
from mmv_gpu._call.weak_directions import inflated_groups
from mmv_gpu._core.monitor import ABANDONED, Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._linalg.arrays import (
    HostArray,
    chosen_groups,
    dtype_for,
    item_bytes,
    widest_dtype,
)
from mmv_gpu._linalg.nonnegative import pivoting_workspace
from mmv_gpu._linalg.operations import is_compiled, shared_cores
from mmv_gpu._methods.auto.plain import IN_DOUBT, UNSEARCHED, Found
from mmv_gpu._methods.auto.state import Begun
from mmv_gpu._result import ConvergenceWarning, Result, Status, with_hint
from mmv_gpu._sensing.base import BLOCK_ENTRIES
from mmv_gpu.backend import Array

# The relative residuals that count as exact, a few thousand and a few dozen roundings.
_EXACT_IN_DOUBLE = 1e-12
_EXACT_IN_SINGLE = 4e-6
_SHARE_OF_FREE_MEMORY = 0.5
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
        self._piece_dtype = dtype_for(self._backend, double=double, complex_=complex_)
        self._problems = Problems(matrices, request, self._precision)

        self._batch = request.shapes.batch
        self._is_batch = request.shapes.is_batch or request.path
        batch = request.solution_shape[0] if self._is_batch else 1
        self._solutions = Solutions(
            home,
            (batch, matrices.shape.n, request.shapes.columns),
            dtype_for(home, double=double, complex_=complex_),
        )
        self._residual = np.zeros(batch, np.float64 if double else np.float32)
        self._iterations = np.zeros(batch, np.int64)
        self._status = np.zeros(batch, np.int64)
        self._saturated = np.zeros(batch, np.int64)
        self._inflated = np.full(batch, -1)
        self._histories: list[tuple[Members, dict[str, HostArray]]] = []
        self._runs_on = False
        self._bar: Any = None
        self._abandoned = ABANDONED.get()  # the pieces' threads have contexts of their own

    def run(self) -> Result:
        """The result. Warnings point at the line that called the public function above this."""
        with self._progress_bar() as self._bar:
            if self._batch and (found := self._search_plainly()):
                self._finish(found)
            else:
                self._check_finite()
                self._run_pieces(self._batch, self._solve_piece)
        for message, category in self._warnings():
            warnings.warn(message, category, stacklevel=3)
        with self._home.context():
            return self._result()

    def _check_finite(self) -> None:
        self._matrices.check_finite(self._request.y)
        if self._request.weights is None:  # which have checked the entries that count
            check_finite(self._request.y)

    def _search_plainly(self) -> Found | None:
        def pulse(found: Found) -> None:
            monitor.pulse()
            if self._bar is not None:
                monitor.report(int(np.count_nonzero((found.iterations > 0) & (found.status >= 0))))

        monitor = self._monitor(self._batch, 0, None)
        given = (self._matrices, self._request, self._piece_dtype, self._precision)
        if found := search_plainly(*given, pulse):
            pulse(found)
        return found

    def _finish(self, found: Found) -> None:
        """Take what is `found`, and give the problems that it leaves to the method."""
        self._solutions.adopt(found.solution, found.support)
        self._residual[:] = found.residual
        self._iterations, self._status = found.iterations, found.status
        (left,) = (found.status < 0).nonzero()
        if not len(left):
            return
        in_doubt, afresh = (left[found.status[left] == one] for one in (IN_DOUBT, UNSEARCHED))
        if len(afresh):
            self._check_finite()
        support = found.support[:-1].reshape(self._batch, -1)
        groups = chosen_groups(support[in_doubt, :: self._request.group_size])
        begun = Begun(groups, found.gain[in_doubt], found.iterations[in_doubt])
        support[left] = False
        self._run_pieces(len(in_doubt), partial(self._solve_some, in_doubt, begun))
        self._run_pieces(len(afresh), partial(self._solve_some, afresh, None))

    def _run_pieces(self, batch: int, solve_piece: SolvePiece) -> None:
        if batch:
            shares = self._operations_share_cores()
            with shared_cores(self._backend) if shares else nullcontext():
                plan, forget = self._plan(batch, shares), self._matrices.forget_pieces
                run_pieces(self._backend, batch, plan, solve_piece, forget)

    def _progress_bar(self) -> Any:
        if not self._request.progress:
            return nullcontext()
        from tqdm.auto import tqdm

        return tqdm(total=self._batch, desc=self._request.method.name, unit="problem", miniters=0)

    def _operations_share_cores(self) -> bool:
        """Where compiled operations do the work, threads within them beat threads over pieces."""
        shape, is_auto = self._matrices.shape, self._request.method.name == "auto"
        is_small = shape.m * shape.n <= BLOCK_ENTRIES and not self._matrices.is_operator
        is_shared = self._problems.is_shared or self._batch == 1
        return is_auto and is_small and is_shared and is_compiled(self._backend, shared_cores)

    def _plan(self, batch: int, operations_share_cores: bool) -> Plan:
        request, backend, shape = self._request, self._backend, self._matrices.shape
        if self._batch == 1:  # there is nothing to cut
            return Plan(1, 1, request.memory_limit or sys.maxsize)
        memory = request.memory_limit or int(_SHARE_OF_FREE_MEMORY * backend.free_memory())
        columns = request.shapes.columns
        rows = min(shape.m, shape.n)
        widest = rows if request.sparsity is None else request.sparsity.max() * request.group_size
        entries = request.method.workspace(rows, shape.n, int(widest), columns // request.channels)
        entries = entries * request.channels + 3 * shape.m * columns
        entries += request.nonnegative * pivoting_workspace(int(widest), columns)
        each = entries * item_bytes(backend, widest_dtype(backend, self._dtype))
        each += self._problems.bytes_each()
        if each * batch > memory:
            self._matrices.forget_pieces()
        threaded = not (operations_share_cores or self._matrices.is_operator)
        limits = (memory, shape.m * shape.n, request.method.cpu_piece_bytes)
        return plan_pieces(backend, batch, each, *limits, threaded)

    def _solve_piece(self, span: slice, memory: int, cancel: threading.Event | None) -> None:
        self._solve_each(self._problems.of(span), memory, cancel)

    def _solve_some(
        self,
        numbers: HostArray,
        begun: Begun | None,
        span: slice,
        memory: int,
        cancel: threading.Event | None,
    ) -> None:
        """The problems at `span` of these `numbers`, for which `begun` is."""
        members = numbers[span] if self._is_batch else span
        state = [Begun(*(field[span] for field in begun))] if begun else []
        self._solve_each([(members, self._problems.problem(members))], memory, cancel, *state)

    def _solve_each(
        self,
        problems: Iterable[tuple[Members, Problem]],
        memory: int,
        cancel: threading.Event | None,
        *begun: Begun,
    ) -> None:
        monitors = []
        try:
            for members, problem in problems:
                monitors.append(self._monitor(problem.batch, memory, cancel))
                self._solve(members, problem, monitors[-1], *begun)
                monitors[-1].report(problem.batch)
        except Exception:
            for monitor in monitors:
                monitor.report(0)  # a retry counts these problems again
            raise

    def _monitor(self, batch: int, memory: int, cancel: threading.Event | None) -> Monitor:
        return Monitor(
            self._backend,
            batch,
            memory,
            history=self._request.history,
            bar=self._bar,
            cancel=cancel,
            abandoned=self._abandoned,
        )

    def _solve(self, members: Members, problem: Problem, monitor: Monitor, *begun: Begun) -> None:
        request = self._request
        outcome = request.method.solve(problem, monitor, *begun, **request.settings)
        members = slice(None) if request.path else members
        self._store(members, outcome)
        if not (request.path or request.ridge):
            self._note_saturation(members, problem)
            if problem.group_size > 1:
                self._inflated[members] = inflated_groups(problem, outcome)
        if request.history:
            last = slice(-problem.batch, None)  # a path has the history of its largest fit
            tables = monitor.history(outcome.iterations[last], self._residual[members][last])
            self._histories.append((members, tables))

    def _store(self, members: Members, outcome: Outcome) -> None:
        backend = self._backend
        residual = backend.to_host(outcome.residual)
        if not np.isfinite(residual).all():
            first = np.arange(len(self._status))[members][np.argmin(np.isfinite(residual))]
            raise FloatingPointError(
                f"method {self._request.method.name!r} overflowed on problem "
                f"{first}; rescale phi and y, "
                "pass them in double precision, or use the default method"
            )
        # A solution of zeros leaves all of Y, whichever way its two norms were rounded.
        self._residual[members] = np.where(abs(residual - 1) < self._precision / 4, 1, residual)
        self._iterations[members] = outcome.iterations
        unfinished = np.where(outcome.stopped, _CONVERGED, _MAX_ITER)
        self._status[members] = np.where(residual <= self._precision, _EXACT, unfinished)

        self._runs_on |= outcome.runs_on
        self._solutions.store(members, outcome, backend, self._piece_dtype)

    def _note_saturation(self, members: Members, problem: Problem) -> None:
        if problem.sparsity is None:
            return
        unit, rows = problem.unit, problem.sparsity * problem.group_size
        if unit.surely_has_rank_above(int(rows.max())):
            return
        # With independent columns, choosing them all is plain least squares.
        self._saturated[members] = unit.rank * ((rows >= unit.rank) & (unit.rank < unit.shape[1]))

    def _warnings(self) -> list[tuple[str, type[Warning]]]:
        found: list[tuple[str, type[Warning]]] = []
        if self._saturated.any():
            found.append((
                f"sparsity reaches the rank of phi ({self._saturated.max()}): any such set of "
                "columns fits y equally well, so the support means little. Lower it, or pass None.",
                UserWarning,
            ))  # fmt: skip
        if self._request.group_size > 1 and (self._inflated >= 0).any():
            found.append((self._describe_inflation(), UserWarning))
        if unfinished := np.count_nonzero(self._status == _MAX_ITER):
            other = "" if self._request.method.name == "auto" else ", or use method='auto'"
            found.append((
                f"{unfinished} of {len(self._status)} problems reached max_iter and hold the best "
                f"solution so far. Raise max_iter or tol{other}.",
                ConvergenceWarning,
            ))  # fmt: skip
        return found

    def _describe_inflation(self) -> str:
        # It names no problem, so that the pieces of a cluster's batch agree on the words.
        group = "a chosen group" if self._request.shapes.is_batch else f"group {self._inflated[0]}"
        return (
            f"the columns of {group} are nearly dependent, and its coefficients are large along "
            "a direction that phi barely sees, where noise decides them. Pass a ridge, such as "
            "ridge=0.01, or leave that direction out of phi."
        )

    def _result(self) -> Result:
        home, (solution, support) = self._home, self._solutions.arrays()
        if self._is_batch:
            numbers = [
                home.asarray(one) for one in (self._residual, self._iterations, self._status)
            ]
        else:
            support = support[0, :]
            numbers = [float(self._residual[0]), int(self._iterations[0]), Status(self._status[0])]
        result = Result(
            solution=home.xp.reshape(solution, self._request.solution_shape),
            support=support,
            residual=numbers[0],
            iterations=numbers[1],
            status=numbers[2],
            method=self._request.method.name,
            device=self._backend.label,
            history=self._history() if self._request.history else None,
        )
        return with_hint(result, self._runs_on)

    def _history(self) -> dict[str, Array]:
        shape = (len(self._status), int(self._iterations.max(initial=0)))
        tables = {"residual": np.full(shape, np.nan, self._residual.dtype)}
        for members, piece in self._histories:
            for name, values in piece.items():
                table = tables.setdefault(name, np.full(shape, np.nan, self._residual.dtype))
                table[members, : values.shape[1]] = values
        which = slice(None) if self._is_batch else 0
        return {name: self._home.asarray(table[which]) for name, table in tables.items()}
