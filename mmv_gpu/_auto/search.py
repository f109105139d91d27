"""The books of a search: each problem's best support so far, and whether it is finished."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmv_gpu._arrays import HostArray, cast, download, energy, select, spread_groups
from mmv_gpu._auto.criterion import Criterion
from mmv_gpu._auto.elimination import eliminate
from mmv_gpu._auto.evidence import weigh
from mmv_gpu._auto.order import Order
from mmv_gpu._fit import Fit, fit_rows, removal_losses
from mmv_gpu._monitor import Monitor
from mmv_gpu._problem import Problem
from mmv_gpu._projection import top_slots
from mmv_gpu._scaling import Choice
from mmv_gpu.backend import Array


class Terms(NamedTuple):
    """What holds for a search and all its branches."""

    order: Order | None  # None if an answer holds as many rows as it may
    monitor: Monitor
    tol: float
    budget: float  # iterations for a problem
    trusts_evidence: bool  # whether a fit that is plainly right ends the search


class Search:
    """Stages take a part of the batch, rank its rows, and `offer` that ranking here.

    The supports stay on the device. The flags and counts, (B,) each, are on the host, and a part's
    `positions` index them.
    """

    def __init__(self, problem: Problem, terms: Terms, room: HostArray) -> None:
        backend, xp, batch = problem.backend, problem.backend.xp, problem.batch
        self.problem = problem
        self.terms = terms
        self._good_enough = max(terms.tol, problem.precision) ** 2
        self._origin = problem.positions

        self.room = room
        self.most = self.room if problem.sparsity is None else problem.sparsity
        """The most groups that an answer may hold."""
        self.misfit = backend.to_host(problem.size).astype(np.float64)
        self.count = np.zeros(batch, np.int64)
        self.iterations = np.zeros(batch, np.int64)
        self.finished = (self.misfit <= self._good_enough) | (self.most == 0)
        self.out_of_budget = np.zeros(batch, bool)
        self.likely = np.zeros(batch, bool)
        """Only an exchange of a few weak rows could still improve on the best."""
        self.confirmed = np.zeros(batch, bool)
        """The latest offer led to the same fit as the best before it."""

        width = max(int(self.with_spare(problem, self.most).max()), 1)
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

    def with_spare(self, part: Problem, counts: HostArray) -> HostArray:
        """`counts` and a few more: a row just outside the top s is often a true one."""
        free = self.room[part.positions] - counts
        spare = np.minimum(np.clip((free + 5) // 10, 2, counts // 4 + 2), free)
        return np.asarray(np.minimum(counts + np.maximum(spare, 0), part.groups))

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
            monitor.record(self._origin[part.positions], residual=part.relative(residual))

    def report(self, activity: str) -> None:
        is_branch = self._origin is not self.problem.positions
        done = None if is_branch else int(np.count_nonzero(~self.is_open(self.problem)))
        self.terms.monitor.report(done, activity)

    # Branches

    def branch(self, part: Problem) -> "Search":
        """A search of `part` with blank books, for a start that must not be judged too early."""
        at = part.positions
        twig = Search(replace(part, positions=np.arange(part.batch)), self.terms, self.room[at])
        twig._origin = self._origin[at]
        twig.iterations = self.iterations[at]
        return twig

    def merge(self, part: Problem, twig: "Search", groups: Array, used: Array) -> None:
        """Take in the branch of `part` that ended on the `used` of `groups` (B, W)."""
        at = part.positions
        self.iterations[at] = twig.iterations
        self.consider(part, groups, used)
        self.out_of_budget[at] = twig.out_of_budget & ~self.finished[at]

    # Offers

    def offer(self, part: Problem, scores: Array, counts: HostArray) -> None:
        """Fit the top `counts` (B,) of `scores` (B, groups) and some spare, prune, keep if best."""
        backend = part.backend
        widths = self.with_spare(part, counts)
        wide = fit_rows(part, *top_slots(backend, scores, widths), constrained=False)
        rest, needed = self._accept_exact(part, wide)
        if rest.any():
            part, wide = part.select(rest), select(backend, wide, rest)
            self._judge(part, self._prune(part, wide, needed[rest]))

    def consider(self, part: Problem, groups: Array, used: Array) -> None:
        """Keep the `used` of `groups` (B, W) just as they are, if that is best."""
        self._judge(part, fit_rows(part, groups, used))

    def keep(self, part: Problem, fit: Fit) -> None:
        """Keep `fit` where it beats the best, which has as many rows."""
        misfit = part.backend.to_host(fit.misfit)
        count = self.count[part.positions]
        self._store(part, fit, misfit < self.misfit[part.positions], count, misfit)

    def _accept_exact(self, part: Problem, wide: Fit) -> tuple[HostArray, HostArray]:
        """Finish the fits that are exact on few enough rows: the common case, at one fit's cost.

        Returns which problems are left, and how many slots of each matter.
        """
        backend, xp = part.backend, part.backend.xp
        needed = wide.used & (removal_losses(part, wide) > part.precision**2 / 16)
        kept = spread_groups(backend, needed, part.group_size)[:, None, None, :]
        if part.nonnegative:
            kept = kept & (wide.answer > 0)
        answer = xp.where(kept, wide.answer, 0.0)
        misfit = wide.misfit + energy(backend, wide.answer - answer)
        trimmed = Choice(wide.groups, needed, answer, misfit)
        misfit, count = download(backend, misfit, xp.sum(xp.astype(needed, xp.int32), axis=-1))
        count = count.astype(np.int64)
        exact = (misfit <= part.precision**2) & (count <= self.most[part.positions])
        self._store(part, trimmed, exact, count, misfit)
        self.finished[part.positions] |= exact
        return ~exact, count

    def _criterion(self, part: Problem) -> Criterion | None:
        order = self.terms.order
        return order and order.criterion(part, self._origin[part.positions], self._good_enough)

    def _prune(self, part: Problem, wide: Fit, needed: HostArray) -> Fit:
        backend, xp = part.backend, part.backend.xp
        width = wide.groups.shape[1]
        counts = np.minimum(self.most[part.positions], needed)
        order = self.terms.order
        steps = width if order else max(width - int(counts.min()), 1)
        survival, losses = eliminate(part, wide, steps)
        if order:
            rises = backend.to_host(xp.concat([wide.misfit[:, None], losses], axis=-1))
            path = np.cumsum(rises, axis=1)[:, ::-1]
            at = self._origin[part.positions]
            order.study(part, at, self._good_enough, wide, path)
            counts = order.criterion(part, at, self._good_enough).choose(path, counts)
        slots, used = top_slots(backend, cast(backend, survival, xp.float32), counts)
        used = used & backend.take_along(wide.used, slots)
        return fit_rows(part, backend.take_along(wide.groups, slots), used)

    def _judge(self, part: Problem, fit: Fit) -> None:
        """Keep `fit` where it is the best so far, and see there whether the search can end."""
        backend, xp, at = part.backend, part.backend.xp, part.positions
        misfit, count = download(
            backend, fit.misfit, xp.sum(xp.astype(fit.used, xp.int32), axis=-1)
        )
        count = count.astype(np.int64)
        same = np.isclose(misfit, self.misfit[at], rtol=1e-9, atol=0)
        better = misfit < self.misfit[at]
        criterion = self._criterion(part)
        if criterion:
            better = criterion.cost(count, misfit) < criterion.cost(self.count[at], self.misfit[at])
        good = misfit <= self._good_enough
        leading = better | same | good
        self._store(part, fit, leading, count, misfit)
        self.confirmed[at] = same
        self.finished[at] |= good
        undecided = leading & ~good
        if not (undecided.any() and self.terms.trusts_evidence):
            return

        # A few strong rows among many weak ones can pass for a sparse fit in noise, the more
        # easily the fewer the signals.
        margin = 1.5 + (6 / (part.y.shape[1] * part.y.shape[2]) if criterion else 0)
        evidence = weigh(part, fit, margin)
        # An empty slot must not be wanted, and with the order unknown neither must one more.
        complete = (
            (count == self.most[at]) | (evidence.gain <= self._good_enough) | part.nonnegative
        )
        certain, likely = evidence.certain, evidence.likely
        if criterion:
            significant, suspicious = criterion.wants_more(count, misfit, evidence.gain)
            explained = criterion.within_noise(count, misfit) & ~significant
            complete = (
                (count == self.most[at]) | explained | ~np.where(same, significant, suspicious)
            )
            certain = certain | (explained & (count == 0))
        self.finished[at] |= undecided & complete & certain
        self.likely[at] = np.where(undecided, complete & likely, self.likely[at])

    def _store(
        self,
        part: Problem,
        fit: Fit | Choice,
        where: HostArray,
        count: HostArray,
        misfit: HostArray,
    ) -> None:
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
    rank = np.broadcast_to(problem.sensing.unit.rank, problem.batch)
    # Independent columns all fit, if measurements remain to tell the noise by.
    tall = (rank == problem.sensing.shape[1]) & (rank < problem.measurements)
    rows = np.where(tall, rank, rank - 1 - rank // 40)
    return np.asarray(np.maximum(rows // problem.group_size, 1))
