"""From a ranking of the rows to a verdict: fit, prune, keep if best, and see if the search ends."""

import numpy as np

from mmv_gpu._core.fit import Fit, fit_rows, leading_fit
from mmv_gpu._core.problem import Problem
from mmv_gpu._core.projection import top_slots
from mmv_gpu._linalg.arrays import HostArray, cast, select
from mmv_gpu._methods.auto.criterion import Criterion
from mmv_gpu._methods.auto.elimination import eliminate
from mmv_gpu._methods.auto.evidence import weigh
from mmv_gpu._methods.auto.search import Search
from mmv_gpu._methods.auto.trial import Trial, looks_final, measure, try_rows
from mmv_gpu.backend import Array


def offer(
    search: Search, part: Problem, scores: Array, counts: HostArray, *, generous: bool = False
) -> None:
    """Offer the top `counts` (B,) of `scores` (B, groups), with spare rows to be pruned again."""
    consider(search, part, try_rows(part, scores, search.with_spare(part, counts, generous)))


def consider(search: Search, part: Problem, trial: Trial, *, hasty: bool = False) -> None:
    """Finish the problems that `trial` fits exactly; prune it and judge it for the others.

    A `hasty` trial will be followed by a better one, so it is dropped unless it looks final.
    """
    exact = trial.is_exact(part, search.most[part.positions])
    search.store(part, trial.trimmed, exact, trial.counts, trial.misfit)
    search.finished[part.positions] |= exact
    rest = ~exact
    if hasty and rest.any():
        final, in_order = looks_final(part, trial, search.most[part.positions], rest)
        in_order &= not (search.terms.order or part.nonnegative)  # these prune by other rules
        rest = final & ~in_order
        if in_order.any():
            ahead, wide = part.select(in_order), select(part.backend, trial.wide, in_order)
            judge(search, ahead, leading_fit(ahead, wide, search.most[ahead.positions]))
    if rest.any():
        part, wide = part.select(rest), select(part.backend, trial.wide, rest)
        judge(search, part, _prune(search, part, wide, trial.counts[rest]))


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
    criterion = order.criterion(part, search.origin[at], search.good_enough) if order else None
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
