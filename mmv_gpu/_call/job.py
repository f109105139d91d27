"""Carrying out a checked request, in pieces that fit in memory."""

import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from mmv_gpu._call.inputs import Members
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.missing import Part
from mmv_gpu._call.piece_order import PieceOrder
from mmv_gpu._call.pieces import Plan, plan_overlap, plan_pieces, run_pieces, turn_on_device
from mmv_gpu._call.problems import Problems
from mmv_gpu._call.request import Request
from mmv_gpu._call.results import Results
from mmv_gpu._call.weak_directions import inflated_groups
from mmv_gpu._core.monitor import ABANDONED, Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._linalg.arrays import HostArray, item_bytes, widest_dtype
from mmv_gpu._linalg.nonnegative import pivoting_workspace
from mmv_gpu._linalg.operations import is_compiled, shared_cores
from mmv_gpu._result import ConvergenceWarning, Result
from mmv_gpu._sensing.base import BLOCK_ENTRIES

_SHARE_OF_FREE_MEMORY = 0.5


class Job:
    """One solve. Pieces may finish in any order and in different threads."""

    def __init__(self, matrices: Matrices, request: Request) -> None:
        self._plan = request.plan
        self._options = request.plan.options
        self._matrices = matrices
        self._request = request
        self._backend = matrices.backend
        self._dtype = request.plan.dtype
        self._batch = self._plan.shapes.batch
        self._results = Results(matrices, request)
        self._problems = Problems(matrices, request)
        self._saturated = np.zeros(self._batch, np.int64)
        self._inflated = np.full(self._batch, -1)
        self._bar: Any = None
        self._credits: dict[str, float] = {}
        self._order: PieceOrder | None = None
        self._takes_turns = False
        self._turn: Callable[[], AbstractContextManager[object]] = nullcontext
        self._abandoned = ABANDONED.get()  # the pieces' threads have contexts of their own

    def run(self) -> Result:
        """The result. Warnings point at the line that called the public function above this."""
        with self._backend._working_for(self._request.y.home), self._progress_bar() as self._bar:
            self._solve_batch()
        for message, category in self._warnings():
            warnings.warn(message, category, stacklevel=3)
        return self._results.result()

    def _solve_batch(self) -> None:
        backend, shares = self._backend, self._operations_share_cores()
        with shared_cores(backend) if shares else nullcontext():
            self._problems.check_phi()
            if not self._batch:
                return
            plan = self._cut(shares)
            if plan.threads > 1:
                self._order = PieceOrder()
            self._takes_turns = plan.takes_turns
            if plan.takes_turns:  # a scan of Y on the host could take longer than the solve
                self._turn = partial(turn_on_device, backend, threading.Lock())
            elif plan.size < self._batch:  # so that no work is lost to a NaN in a late piece
                self._problems.check_y()
            run_pieces(backend, self._batch, plan, self._solve_piece, self._matrices.forget_pieces)

    def _progress_bar(self) -> Any:
        if not self._options.progress:
            return nullcontext()
        from tqdm.auto import tqdm

        return tqdm(total=self._batch, desc=self._plan.method.name, unit="problem", miniters=0)

    def _operations_share_cores(self) -> bool:
        """Where compiled operations do the work, threads within them beat threads over pieces."""
        shape, is_auto = self._matrices.shape, self._plan.method.name == "auto"
        is_small = shape.m * shape.n <= BLOCK_ENTRIES and not self._matrices.is_operator
        is_shared = self._problems.is_shared or self._batch == 1
        return is_auto and is_small and is_shared and is_compiled(self._backend, shared_cores)

    def _cut(self, operations_share_cores: bool) -> Plan:
        request, backend, shape = self._request, self._backend, self._matrices.shape
        if self._batch == 1:  # there is nothing to cut
            return Plan(1, 1, self._options.memory_limit or sys.maxsize)
        memory = self._options.memory_limit or int(_SHARE_OF_FREE_MEMORY * backend.free_memory())
        columns = self._plan.shapes.columns
        rows = min(shape.m, shape.n)
        widest = (
            rows if request.sparsity is None else request.sparsity.max() * self._options.group_size
        )
        entries = self._plan.method.workspace(
            rows, shape.n, int(widest), columns // request.channels
        )
        entries = entries * request.channels + 3 * shape.m * columns
        entries += self._options.nonnegative * pivoting_workspace(int(widest), columns)
        each = entries * item_bytes(backend, widest_dtype(backend, self._dtype))
        each += self._problems.bytes_each()
        if each * self._batch > memory:
            self._matrices.forget_pieces()
        threaded = not (operations_share_cores or self._matrices.is_operator)
        if threaded and request.y.home.label == "cpu":
            upload = shape.m * columns * item_bytes(backend, self._dtype)
            if overlapping := plan_overlap(backend, self._batch, each, memory, upload):
                return overlapping
        limits = (memory, shape.m * shape.n, self._plan.method.cpu_piece_bytes)
        return plan_pieces(backend, self._batch, each, *limits, threaded)

    def _solve_piece(self, span: slice, memory: int, cancel: threading.Event | None) -> None:
        monitors, solved, missing = [], [], span.stop - span.start
        try:
            y = self._problems.fetch_y(span)
            if self._takes_turns:  # a piece must not hold the device while it waits for another
                self._wait_for_earlier(span, cancel)
            with self._turn():
                for part, problem in self._problems.of(span, y):
                    monitors.append(self._monitor(span, problem.batch, memory, cancel))
                    solved.append((part.members, *self._solve(part, problem, monitors[-1])))
                    monitors[-1].report(problem.batch)
                    missing -= problem.batch
            if self._order is not None:
                self._order.mark_solved(span)
            for members, outcome, history in solved:
                self._results.store(
                    slice(None) if self._options.path else members, outcome, history
                )
        except Exception:  # a retry takes these problems again
            self._results.forget(span)
            for monitor in monitors:
                monitor.report(0)
            raise
        if missing:
            self._monitor(span, missing, memory, None).report(missing)

    def _wait_for_earlier(self, span: slice, cancel: threading.Event | None) -> None:
        if self._order is not None and cancel is not None:
            self._order.wait_for_earlier(span, cancel)

    def _credits_for(self, span: slice, cancel: threading.Event | None) -> dict[str, float]:
        """Pieces spend the credits in their order, so that threads cannot change an answer."""
        self._wait_for_earlier(span, cancel)
        return self._credits

    def _monitor(
        self, span: slice, batch: int, memory: int, cancel: threading.Event | None
    ) -> Monitor:
        return Monitor(
            self._backend,
            batch,
            memory,
            history=self._options.history,
            bar=self._bar,
            cancel=cancel,
            abandoned=self._abandoned,
            credits=partial(self._credits_for, span, cancel),
        )

    def _solve(
        self, part: Part, problem: Problem, monitor: Monitor
    ) -> tuple[Outcome, dict[str, HostArray]]:
        """The outcome, and any history."""
        members, history = part.members, {}
        outcome = self._plan.method.solve(problem, monitor, **self._plan.settings)
        if not self._options.path and not self._options.ridge:
            self._note_saturation(members, problem)
            if problem.group_size > 1:
                self._inflated[members] = inflated_groups(problem, outcome)
        if self._options.history:
            last = slice(-problem.batch, None)  # a path has the history of its largest fit
            residual = self._backend.to_host(outcome.residual)
            history = monitor.history(outcome.iterations[last], residual[last])
        values = part.restored(self._backend, outcome.values, self._plan.shapes.columns)
        return outcome._replace(values=values), history

    def _note_saturation(self, members: Members, problem: Problem) -> None:
        if problem.sparsity is None:
            return
        unit, rows = problem.unit, problem.sparsity * problem.group_size
        if unit.surely_has_rank_above(int(rows.max())):
            return
        # With independent columns, choosing them all is plain least squares.
        rank = unit.rank + problem.sum_to_one
        self._saturated[members] = unit.rank * ((rows >= rank) & (rank < unit.shape[1]))

    def _warnings(self) -> list[tuple[str, type[Warning]]]:
        found: list[tuple[str, type[Warning]]] = []
        if self._saturated.any():
            found.append((
                f"sparsity reaches the rank of phi ({self._saturated.max()}): any such set of "
                "columns fits y equally well, so the support means little. Lower it, or pass None.",
                UserWarning,
            ))  # fmt: skip
        if self._options.group_size > 1 and (self._inflated >= 0).any():
            found.append((self._describe_inflation(), UserWarning))
        if unfinished := np.count_nonzero(self._results.unfinished):
            other = "" if self._plan.method.name == "auto" else ", or use method='auto'"
            found.append((
                f"{unfinished} of {self._results.batch} problems reached max_iter and hold the "
                f"best solution so far. Raise max_iter or tol{other}.",
                ConvergenceWarning,
            ))  # fmt: skip
        return found

    def _describe_inflation(self) -> str:
        # It names no problem, so that the pieces of a cluster's batch agree on the words.
        group = "a chosen group" if self._plan.shapes.is_batch else f"group {self._inflated[0]}"
        return (
            f"the columns of {group} are nearly dependent, and its coefficients are large along "
            "a direction that phi barely sees, where noise decides them. Pass a ridge, such as "
            "ridge=0.01, or leave that direction out of phi."
        )
