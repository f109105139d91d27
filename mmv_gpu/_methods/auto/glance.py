"""Stage 2 in a hurry: a few relaxed steps and one fit end most problems on an incoherent Φ."""

from typing import NamedTuple

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._methods.auto.offers import consider
from mmv_gpu._methods.auto.passing import pass_messages
from mmv_gpu._methods.auto.search import Search, Terms
from mmv_gpu._methods.auto.trial import Trial, try_rows

_ROWS_THAT_AVERAGE_OUT = 64
"""From this M on, the first glance takes ΦΦᴴ for a multiple of I, and so needs no factor."""


class Glance(NamedTuple):
    part: Problem  # the problems that it suited
    trial: Trial
    steps: int

    def ends_all(self) -> bool:
        assert self.part.sparsity is not None
        return bool(self.trial.is_exact(self.part, self.part.sparsity).all())


def first_glance(problem: Problem, terms: Terms) -> Glance | None:
    """Needs no `Search`, whose books cost an easy problem as much as its arithmetic."""
    if problem.sparsity is None or problem.start is not None:
        return None
    m, n = problem.sensing.shape
    suited = (problem.sparsity > 0) & (problem.sparsity <= min(m, n) // (2 * problem.group_size))
    suited &= problem.unit.is_incoherent
    if not suited.any():
        return None
    part, counts = problem.select(suited), problem.sparsity[suited]
    whitened = m < _ROWS_THAT_AVERAGE_OUT
    steps = int(min(_steps(part, (3, 3, 6) if whitened else (3, 4, 8)), terms.budget))
    memory = counts * (part.group_size / m)
    scores = pass_messages(part, terms.monitor, memory, steps, whitened=whitened)
    widths = np.minimum(counts + np.maximum(counts // 16, 2), min(m, n) // part.group_size)
    return Glance(part, try_rows(part, scores, widths), steps)


def follow_up(search: Search, glance: Glance) -> None:
    """Enter the first glance in the books, and take a longer one where it found nothing."""
    terms, at = search.terms, glance.part.positions
    search.iterations[at] = glance.steps * search.is_open(glance.part)
    consider(search, glance.part, glance.trial, hasty=glance.steps < terms.budget)

    steps = _steps(glance.part, (8, 10, 16))
    if glance.steps + steps >= terms.budget:
        return
    glanced = np.zeros(search.problem.batch, bool)
    glanced[at] = True
    for part in search.parts(among=glanced & ~search.likely):
        counts = search.most[part.positions]
        # Halfway to ADMM's memory of 1, which frees the iterates that the first glance left stuck.
        memory = (1 + counts * (part.group_size / part.sensing.shape[0])) / 2
        scores = pass_messages(part, terms.monitor, memory, steps, whitened=True)
        search.iterations[part.positions] += steps
        trial = try_rows(part, scores, search.with_spare(part, counts, generous=True))
        consider(search, part, trial, hasty=True)


def _steps(part: Problem, choices: tuple[int, int, int]) -> int:
    """More signals reveal the rows sooner."""
    signals = part.y.shape[1] * part.y.shape[2]
    return choices[(signals < 8) + (signals < 3)]
