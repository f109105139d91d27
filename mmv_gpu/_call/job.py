"""Carrying out a checked request, in pieces that fit in memory."""

import math
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from mmv_gpu._call.cautions import Cautions
from mmv_gpu._call.complex_model import joined_parts
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.parts import Part
from mmv_gpu._call.piece_order import PieceOrder
from mmv_gpu._call.pieces import Cut, plan_overlap, plan_pieces, run_pieces, turn_on_device
from mmv_gpu._call.problems import Problems
from mmv_gpu._call.request import Request
from mmv_gpu._call.results import BatchResult, History, LoneResult, missing_outcome
from mmv_gpu._core.monitor import ABANDONED, Monitor
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._linalg.arrays import item_bytes, widest_dtype
from mmv_gpu._linalg.nonnegative import pivoting_workspace
from mmv_gpu._linalg.operations import shared_cores
from mmv_gpu._result import Result
from mmv_gpu._system.warning import warn_caller

_SHARE_OF_FREE_MEMORY = 0.5
"""What a call plans with. The rest is for the result, and for errors in the estimates."""
_NOTHING = nullcontext()


class Job:
    """One solve. Pieces may finish in any order and in different threads."""

    def __init__(self, matrices: Matrices, request: Request) -> None:
        self._matrices = matrices
        self._request = request
        self._plan = plan = request.plan
        self._backend = matrices.backend
        self._batch = plan.shapes.batch
        self._problems = Problems(matrices, request)
        gatherer = BatchResult if plan.shapes.is_batch or plan.options.path else LoneResult
        self._results = gatherer(plan, self._backend, request.y.home)
        self._cautions = Cautions(plan)
        self._bar: Any = None
        self._credits: dict[str, float] = {}
        self._order: PieceOrder | None = None
        self._device_lock: threading.Lock | None = None  # where threads take turns on a GPU
        self._abandoned = ABANDONED.get()  # the pieces' threads have contexts of their own

    def run(self) -> Result:
        """The result, after any warnings about it."""
        if self._plan.options.progress:
            with self._progress_bar() as self._bar:
                self._solve_batch()
        else:
            self._solve_batch()
        results = self._results
        for message, category in self._cautions.messages(results.unfinished, results.batch):
            warn_caller(message, category)
        result = results.result()
        return joined_parts(result) if self._matrices.has_complex_model else result

    def _progress_bar(self) -> Any:
        from tqdm.auto import tqdm

        return tqdm(total=self._batch, desc=self._plan.method.name, unit="problem", miniters=0)

    def _solve_batch(self) -> None:
        backend = self._backend
        # Where compiled operations do the work, threads within them beat threads over pieces.
        mostly_shares_phi = self._problems.own_copies < 0.5 or self._batch == 1
        shares_cores = self._plan.is_compiled and mostly_shares_phi
        cores = shared_cores(backend) if shares_cores else _NOTHING
        with backend._working_for(self._request.y.home), cores, backend.context():
            self._problems.check_phi()
            if self._batch == 0:
                self._results.store(slice(0, 0), missing_outcome(self._plan, backend, 0), {})
            elif self._batch == 1:  # there is nothing to cut
                self._solve_piece(slice(0, 1), self._plan.options.memory_limit or sys.maxsize, None)
            else:
                self._solve_in_pieces(self._cut(shares_cores))

    def _solve_in_pieces(self, cut: Cut) -> None:
        if cut.threads > 1:
            self._order = PieceOrder()
        if cut.takes_turns:  # a scan of Y on the host could take longer than the solve
            self._device_lock = threading.Lock()
        elif cut.size < self._batch:  # so that no work is lost to a NaN in a late piece
            self._problems.check_y()
        run_pieces(self._backend, self._batch, cut, self._solve_piece, self._matrices.forget_pieces)

    def _cut(self, shares_cores: bool) -> Cut:
        plan = self._plan
        backend = self._backend
        phi = plan.shapes.phi
        memory = plan.options.memory_limit or int(_SHARE_OF_FREE_MEMORY * backend.free_memory())
        each = self._workspace_bytes()
        copy = self._problems.bytes_for_a_copy()
        if each * self._batch + phi.matrices * phi.channels * copy > memory:
            self._matrices.forget_pieces()
        each += math.ceil(self._problems.own_copies * copy)
        threaded = not (shares_cores or self._matrices.is_operator)
        if threaded and self._request.y.home.label == "cpu":
            upload = phi.m * plan.shapes.columns * item_bytes(backend, plan.dtype)
            overlapping = plan_overlap(backend, self._batch, each, memory, upload)
            if overlapping is not None:
                return overlapping
        return plan_pieces(
            backend, self._batch, each, memory, phi.m * phi.n, plan.method.cpu_piece_bytes, threaded
        )

    def _workspace_bytes(self) -> int:
        """The working memory for one problem, without any copy of Φ."""
        plan = self._plan
        sparsity = self._request.sparsity
        m = plan.shapes.phi.m
        n = plan.shapes.phi.n
        columns = plan.shapes.columns
        rank = min(m, n)
        rows = rank if sparsity is None else int(sparsity.max()) * plan.options.group_size
        entries = max(
            channels * plan.method.workspace(rank, n, rows, signals)
            for channels, signals in self._request.arrangements()
        )
        entries += 3 * m * columns
        if plan.options.nonnegative:
            entries += pivoting_workspace(rows, columns)
        return entries * item_bytes(self._backend, widest_dtype(self._backend, plan.dtype))

    def _solve_piece(self, span: slice, memory: int, cancel: threading.Event | None) -> None:
        monitors = []
        solved = []
        try:
            y = self._problems.fetch_y(span)
            with _NOTHING if self._device_lock is None else self._turn(span, cancel):
                for part, problem in self._problems.of(span, y, memory):
                    batch = part.batch
                    monitor = Monitor(
                        self._backend,
                        batch,
                        memory,
                        history=self._plan.options.history,
                        bar=self._bar,
                        cancel=cancel,
                        abandoned=self._abandoned,
                        credits=partial(self._credits_for, span, cancel),
                    )
                    monitors += [monitor]
                    if problem is None:
                        found = missing_outcome(self._plan, self._backend, batch), History()
                    else:
                        found = self._solve(part, problem, monitor)
                    solved += [(part.members, *found)]
                    monitor.report(batch)
            if self._order is not None:
                self._order.mark_solved(span)
            for members, outcome, history in solved:
                self._results.store(members, outcome, history)
        except Exception:  # a retry takes these problems again
            self._results.forget(span)
            for monitor in monitors:
                monitor.report(0)
            raise

    def _turn(self, span: slice, cancel: threading.Event | None) -> AbstractContextManager[None]:
        assert self._device_lock is not None
        # A piece must not hold the device while it waits for another.
        self._wait_for_earlier(span, cancel)
        return turn_on_device(self._backend, self._device_lock)

    def _wait_for_earlier(self, span: slice, cancel: threading.Event | None) -> None:
        if self._order is not None and cancel is not None:
            self._order.wait_for_earlier(span, cancel)

    def _credits_for(self, span: slice, cancel: threading.Event | None) -> dict[str, float]:
        """Pieces spend the credits in their order, so that threads cannot change an answer."""
        self._wait_for_earlier(span, cancel)
        return self._credits

    def _solve(self, part: Part, problem: Problem, monitor: Monitor) -> tuple[Outcome, History]:
        """The outcome, and any history."""
        plan = self._plan
        reduction = self._request.reduction
        if reduction is not None:
            problem = reduction.applied(problem, part.members)
        outcome = plan.method.solve(problem, monitor, **plan.settings)
        self._cautions.examine(problem, outcome)
        if reduction is not None:
            outcome = reduction.reported(outcome)
        history = {}
        if plan.options.history:
            last = slice(-problem.batch, None)  # a path has the history of its largest fit
            residual = self._backend.to_host(outcome.residual)
            history = monitor.history(outcome.iterations[last], residual[last])
        if part.columns is not None:
            values = part.restored(self._backend, outcome.values, plan.shapes.columns)
            outcome = outcome._replace(values=values)
        return outcome, history
