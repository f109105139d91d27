"""From a ranking of the rows to a verdict: fit, prune, keep if best, and see if the search ends."""

import numpy as np

from mmv_gpu._arrays import HostArray, cast, energy, select, spread_groups
from mmv_gpu._auto.criterion import Criterion
from mmv_gpu._auto.elimination import eliminate
from mmv_gpu._auto.evidence import weigh
from mmv_gpu._auto.search import Search, measure
from mmv_gpu._fit import Fit, fit_rows, removal_losses
from mmv_gpu._problem import Problem
from mmv_gpu._projection import top_slots
from mmv_gpu._scaling import Choice
from mmv_gpu.backend import Array

_PROMISING = 4
"""How far the s-th row must stand above the next for a hasty offer to be looked into."""


def offer(
    search: Search,
    part: Problem,
    scores: Array,
    counts: HostArray,
    *,
    generous: bool = False,
    hasty: bool = False,
) -> None:
    """Offer the top `counts` (B,) of `scores` (B, groups), with spare rows that are pruned again.

    A `hasty` offer will be followed by a better one, so it is dropped unless it looks final.
    """
    backend = part.backend
    widths = search.with_spare(part, counts, generous)
    groups, used = top_slots(backend, scores, widths)
    wide = fit_rows(part, groups, used, constrained=False, full=widths.min() == used.shape[1])
    losses = removal_losses(part, wide)
    rest, needed = _accept_exact(search, part, wide, losses)
    if hasty and rest.any():
        ranked = -np.sort(-np.pad(backend.to_host(losses)[rest], ((0, 0), (0, 1))))
        last, following = np.take_along_axis(ranked, counts[rest, None] + [-1, 0], axis=1).T
        rest[rest] = last >= _PROMISING * following
    if rest.any():
        part, wide = part.select(rest), select(backend, wide, rest)
        judge(search, part, _prune(search, part, wide, needed[rest]))


def _accept_exact(
    search: Search, part: Problem, wide: Fit, losses: Array
) -> tuple[HostArray, HostArray]:
    """Finish the fits that are exact on few enough rows: the common case, at one fit's cost.

    Returns which problems are left, and how many slots of each matter.
    """
    backend, xp = part.backend, part.backend.xp
    needed = losses > part.precision**2 / 16
    kept = spread_groups(backend, needed, part.group_size)[:, None, None, :]
    if part.nonnegative:
        kept = kept & (wide.answer > 0)
    answer = xp.where(kept, wide.answer, 0.0)
    trimmed = Choice(
        wide.groups, needed, answer, wide.misfit + energy(backend, wide.answer - answer)
    )
    misfit, count = measure(part, trimmed)
    exact = (misfit <= part.precision**2) & (count <= search.most[part.positions])
    search.store(part, trimmed, exact, count, misfit)
    search.finished[part.positions] |= exact
    return ~exact, count


def _prune(search: Search, part: Problem, wide: Fit, needed: HostArray) -> Fit:
    """The fit on as many of the slots as an answer may hold, or as the data supports."""
    backend, xp, order = part.backend, part.backend.xp, search.terms.order
    width = wide.groups.shape[1]
    counts = np.minimum(search.most[part.positions], needed)
    survival, losses = eliminate(part, wide, width if order else max(width - int(counts.min()), 1))
    if order:
        rises = backend.to_host(xp.concat([wide.misfit[:, None], losses], axis=-1))
        path = np.cumsum(rises, axis=1)[:, ::-1]
        at = search.origin[part.positions]
        order.study(part, at, search.good_enough, wide, path)
        counts = order.criterion(part, at, search.good_enough).choose(path, counts)
    slots, used = top_slots(backend, cast(backend, survival, xp.float32), counts)
    groups = backend.take_along(wide.groups, slots)
    return fit_rows(part, groups, used, full=counts.min() == used.shape[1])


def judge(search: Search, part: Problem, fit: Fit) -> None:
    """Keep `fit` where it is the best so far, and see there whether the search can end."""
    at, order = part.positions, search.terms.order
    misfit, count = measure(part, fit)
    criterion = order and order.criterion(part, search.origin[at], search.good_enough)
    if criterion:
        better = criterion.cost(count, misfit) < criterion.cost(search.count[at], search.misfit[at])
    else:
        better = misfit < search.misfit[at]
    same, good = same_misfit(misfit, search.misfit[at]), misfit <= search.good_enough
    search.store(part, fit, better | same | good, count, misfit)
    search.confirmed[at] = same
    search.finished[at] |= good
    undecided = (better | same) & ~good
    if undecided.any() and search.terms.trusts_evidence:
        certain, likely = _settled(search, part, fit, criterion)
        search.finished[at] |= undecided & certain
        search.likely[at] = np.where(undecided, likely, search.likely[at])


def same_misfit(first: HostArray, second: HostArray) -> HostArray:
    """Whether two fits are, but for a fluke, on the same rows."""
    return np.asarray(np.abs(first - second) <= 1e-9 * second)


def _settled(
    search: Search, part: Problem, fit: Fit, criterion: Criterion | None
) -> tuple[HostArray, HostArray]:
    """Whether `fit`, where it has just been stored, is certainly right, and likely so."""
    at = part.positions
    count, misfit = search.count[at], search.misfit[at]
    full = count == search.most[at]
    if not criterion:
        certain, likely, gain = weigh(part, fit, margin=1.5)
        complete = full | (gain <= search.good_enough)
        return certain & complete, likely & complete

    # A few strong rows among many weak ones can pass for a sparse fit in noise, the more easily
    # the fewer the signals.
    certain, likely, gain = weigh(part, fit, margin=1.5 + 6 / (part.y.shape[1] * part.y.shape[2]))
    significant, suspicious = criterion.wants_more(count, misfit, gain)
    explained = criterion.within_noise(count, misfit) & ~significant
    # A mere hint of more rows earns one more look.
    complete = full | explained | ~np.where(search.confirmed[at], significant, suspicious)
    return (certain | (explained & (count == 0))) & complete, likely & complete
