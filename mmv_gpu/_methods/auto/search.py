"""The books of a search: each problem's best support so far, and whether it is finished."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.fit import Fit
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Problem
from mmv_gpu._core.scaling import Choice
from mmv_gpu._linalg.arrays import HostArray, cast, select
from mmv_gpu._methods.auto.order import Order
from mmv_gpu._methods.auto.trial import measure
from mmv_gpu.backend import Array


class Terms(NamedTuple):
    """What holds for a search and all its branches."""

    order: Order | None  # None if an answer holds as many rows as it may
    monitor: Monitor
    tol: float
    budget: float  # iterations for a problem
    trusts_evidence: bool  # whether a fit that is plainly right ends the search


class Search:
    """Stages take a part of the batch, rank its rows, and offer that ranking to the search.

    The supports stay on the device. The flags and counts, (B,) each, are on the host, and a part's
    `positions` index them.
    """

    def __init__(self, problem: Problem, terms: Terms, room: HostArray) -> None:
        backend, xp, batch = problem.backend, problem.backend.xp, problem.batch
        self.problem = problem
        self.terms = terms
        self.good_enough = max(terms.tol, problem.precision) ** 2
        """The misfit at which a problem is finished."""
        self.origin = problem.positions
        """Each problem's place in the batch, which a branch renumbers."""

        self.room = room
        self.most = self.room if problem.sparsity is None else problem.sparsity
        """The most groups that an answer may hold."""
        self.misfit = backend.to_host(problem.size).astype(np.float64)
        self.count = np.zeros(batch, np.int64)
        self.iterations = np.zeros(batch, np.int64)
        self.finished = (self.misfit <= self.good_enough) | (self.most == 0)
        self.out_of_budget = np.zeros(batch, bool)
        self.likely = np.zeros(batch, bool)
        """Only an exchange of a few weak rows could still improve on the best."""
        self.confirmed = np.zeros(batch, bool)
        """The latest offer led to the same fit as the best before it."""

        width = max(int(self.with_spare(problem, self.most, True).max()), 1)
        device = backend.device
        coefficients = (*problem.y.shape[:3], width * problem.group_size)
        self.best = Choice(
            xp.zeros((batch, width), dtype=xp.int64, device=device),
            xp.zeros((batch, width), dtype=xp.bool, device=device),
            xp.zeros(coefficients, dtype=problem.y.dtype, device=device),
            xp.asarray(problem.size, copy=True),
        )

    # What is left to do

    def is_open(self, part: Problem) -> HostArray:
        return np.asarray(~(self.finished | self.out_of_budget)[part.positions])

    def parts(self, entries_each: int = 0, among: HostArray | None = None) -> Iterator[Problem]:
        """The open problems, as many at a time as memory allows at `entries_each` apiece."""
        wanted = self.is_open(self.problem)
        places = np.flatnonzero(wanted if among is None else wanted & among)
        step = (
            max(self.terms.monitor.memory // (16 * entries_each), 1)
            if entries_each
            else len(wanted)
        )
        for first in range(0, len(places), step):
            keep = np.zeros(len(wanted), bool)
            keep[places[first : first + step]] = True
            yield self.problem.select(keep)

    def with_spare(self, part: Problem, counts: HostArray, generous: bool = False) -> HostArray:
        """`counts` and some more: a row just outside the top s is often a true one."""
        free = self.room[part.positions] - counts
        spare = np.minimum(free // 3, counts) if generous else np.minimum(free // 10, counts // 4)
        widths = np.minimum(counts + np.maximum(spare, 2), counts + np.maximum(free, 0))
        return np.asarray(np.minimum(widths, part.groups))

    def best_of(self, part: Problem) -> tuple[Array, Array]:
        """The best supports of `part`: (B, W) groups, and which of those slots are used."""
        backend = part.backend
        keep = np.zeros(self.problem.batch, bool)
        keep[part.positions] = True
        best = select(backend, self.best, keep)
        width = max(int(self.count[part.positions].max()), 1)
        slots = backend.top_indices(cast(backend, best.used, backend.xp.float32), width)
        return backend.take_along(best.groups, slots), backend.take_along(best.used, slots)

    def tally(self, part: Problem, residual: Array) -> None:
        """Count one iteration of `part`, whose iterate leaves `residual` (B, C, J, M)."""
        monitor = self.terms.monitor
        monitor.pulse()
        self.iterations[part.positions] += 1
        if monitor.recording:
            monitor.record(self.origin[part.positions], residual=part.relative(residual))

    def report(self, activity: str) -> None:
        is_branch = self.origin is not self.problem.positions
        done = None if is_branch else int(np.count_nonzero(~self.is_open(self.problem)))
        self.terms.monitor.report(done, activity)

    # Branches

    def branch(self, part: Problem) -> "Search":
        """A search of `part` with blank books, for a start that must not be judged too early."""
        at = part.positions
        twig = Search(part._replace(positions=np.arange(part.batch)), self.terms, self.room[at])
        twig.origin = self.origin[at]
        twig.iterations = self.iterations[at]
        return twig

    # Results

    def keep(self, part: Problem, fit: Fit) -> None:
        """Keep `fit` where it beats the best, which has at least as many rows."""
        misfit, count = measure(part, fit)
        self.store(part, fit, misfit < self.misfit[part.positions], count, misfit)

    def store(
        self,
        part: Problem,
        fit: Fit | Choice,
        where: HostArray,
        count: HostArray,
        misfit: HostArray,
    ) -> None:
        """Make `fit`, of that `count` and `misfit`, the best of the problems `where` (B,) holds."""
        if not where.any():
            return
        backend, xp = part.backend, part.backend.xp
        at = part.positions[where]
        self.count[at], self.misfit[at] = count[where], misfit[where]
        choice = select(backend, Choice(fit.groups, fit.used, fit.answer, fit.misfit), where)
        places = backend.asarray(at)
        fields = []
        for stored, new in zip(self.best, choice, strict=True):
            if new.ndim > 1 and new.shape[-1] < stored.shape[-1]:
                shape = (*new.shape[:-1], stored.shape[-1] - new.shape[-1])
                padding = xp.zeros(shape, dtype=new.dtype, device=backend.device)
                new = xp.concat([new, padding], axis=-1)
            fields.append(backend.put(stored, places, new))
        self.best = Choice(*fields)


def room_for(problem: Problem) -> HostArray:
    """(B,): the most groups that a fit can hold without being exact whatever Y is."""
    rank = np.broadcast_to(problem.unit.rank, problem.batch)
    # Independent columns all fit, if measurements remain to tell the noise by.
    tall = (rank == problem.sensing.shape[1]) & (rank < problem.measurements)
    rows = np.where(tall, rank, rank - 1 - rank // 40)
    return np.asarray(np.maximum(rows // problem.group_size, 1))
