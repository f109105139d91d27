"""Carrying out a checked request, in pieces where the compiled search does not finish it."""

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
from mmv_gpu._call.results import Results, form_of
from mmv_gpu._call.shortcut import Searched, search_plainly
from mmv_gpu._call.weak_directions import inflated_groups
from mmv_gpu._core.monitor import ABANDONED, Monitor
from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import (
    HostArray,
    chosen_groups,
    item_bytes,
    widest_dtype,
)
from mmv_gpu._linalg.nonnegative import pivoting_workspace
from mmv_gpu._linalg.operations import is_compiled, shared_cores
from mmv_gpu._methods.auto.plain import IN_DOUBT, UNSEARCHED, Found
from mmv_gpu._methods.auto.state import Begun
from mmv_gpu._result import ConvergenceWarning, Result, Status
from mmv_gpu._sensing.base import BLOCK_ENTRIES

_SHARE_OF_FREE_MEMORY = 0.5


class Job:
    """One solve. Pieces may finish in any order and in different threads."""

    def __init__(self, matrices: Matrices, request: Request) -> None:
        self._matrices = matrices
        self._request = request
        self._backend = matrices.backend
        self._dtype = matrices.working_dtype(request.y)
        self._batch = request.shapes.batch
        self._form = form = form_of(matrices, request)
        self._problems = Problems(matrices, request, form.precision)
        self._results = Results(form)
        self._saturated = np.zeros(form.shape[0], np.int64)
        self._inflated = np.full(form.shape[0], -1)
        self._bar: Any = None
        self._abandoned = ABANDONED.get()  # the pieces' threads have contexts of their own

    def run(self, searched: Searched | None = None) -> Result:
        """The result. Warnings point at the line that called the public function above this."""
        with self._progress_bar() as self._bar:
            monitor = self._monitor(self._batch, 0, None)
            found, result = searched or search_plainly(self._matrices, self._request, monitor)
            if result:
                return result
            if found:
                self._finish(found)
            else:
                self._check_finite()
                self._run_pieces(self._batch, self._solve_piece)
        for message, category in self._warnings():
            warnings.warn(message, category, stacklevel=3)
        return self._results.result(self._request.history)

    def _check_finite(self) -> None:
        self._matrices.check_finite(self._request.y)
        if self._request.weights is None:  # which have checked the entries that count
            check_finite(self._request.y)

    def _finish(self, found: Found) -> None:
        """Take what is `found`, and give the problems that it leaves to the method."""
        in_doubt, afresh = (np.flatnonzero(found.status == one) for one in (IN_DOUBT, UNSEARCHED))
        if len(afresh):
            self._check_finite()
        support = found.support[:-1].reshape(self._batch, -1)
        groups = chosen_groups(support[in_doubt, :: self._request.group_size])
        begun = Begun(groups, found.gain[in_doubt], found.iterations[in_doubt])
        support[in_doubt] = False
        self._results.adopt(found)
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
        members = numbers[span] if self._form.is_batch else span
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
        self._results.store(members, outcome, self._backend)
        if not (request.path or request.ridge):
            self._note_saturation(members, problem)
            if problem.group_size > 1:
                self._inflated[members] = inflated_groups(problem, outcome)
        if request.history:
            last = slice(-problem.batch, None)  # a path has the history of its largest fit
            tables = monitor.history(
                outcome.iterations[last], self._results.residual[members][last]
            )
            self._results.histories.append((members, tables))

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
        if unfinished := np.count_nonzero(self._results.status == Status.MAX_ITER.value):
            other = "" if self._request.method.name == "auto" else ", or use method='auto'"
            found.append((
                f"{unfinished} of {self._form.shape[0]} problems reached max_iter and hold the "
                f"best solution so far. Raise max_iter or tol{other}.",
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
