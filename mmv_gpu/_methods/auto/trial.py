"""A fit on the best-ranked rows, with some to spare, and whether it is exact or final."""

from typing import NamedTuple

import numpy as np

from mmv_gpu._core.fit import Fit, fit_rows, removal_losses
from mmv_gpu._core.problem import Problem
from mmv_gpu._core.projection import row_scores, top_slots
from mmv_gpu._core.scaling import Choice
from mmv_gpu._linalg.arrays import HostArray, cast, count_true, download, energy, spread_groups
from mmv_gpu.backend import Array

_PROMISING = 4
"""How far the s-th row must stand above the next for a trial to be looked into."""
_BEYOND_CHANCE = 25
"""A row that stands so far above the misfit per measurement is no stand-in for a missed one."""
_MISSED = 0.3
"""A column that matches this share of the misfit is a row that a trial has missed."""


class Trial(NamedTuple):
    wide: Fit
    losses: Array  # (B, W): how much the misfit would rise without each slot
    trimmed: Choice  # without the slots that only rounding fills
    misfit: HostArray  # (B,), of `trimmed`
    counts: HostArray  # (B,): its groups

    def is_exact(self, part: Problem, most: HostArray) -> HostArray:
        """(B,): whether `trimmed` fits to working precision, on at most `most` (B,) groups."""
        return np.asarray((self.misfit <= part.precision**2) & (self.counts <= most))


def try_rows(part: Problem, scores: Array, widths: HostArray) -> Trial:
    """Fit the top `widths` (B,) of `scores` (B, groups)."""
    backend, xp = part.backend, part.backend.xp
    groups, used = top_slots(backend, scores, widths)
    wide = fit_rows(part, groups, used, constrained=False, full=widths.min() == used.shape[1])
    losses = removal_losses(part, wide)
    needed = losses > part.precision**2 / 16
    kept = spread_groups(backend, needed, part.group_size)[:, None, None, :]
    if part.nonnegative:
        kept = kept & (wide.answer > 0)
    answer = xp.where(kept, wide.answer, 0.0)
    trimmed = Choice(groups, needed, answer, wide.misfit + energy(backend, wide.answer - answer))
    return Trial(wide, losses, trimmed, *measure(part, trimmed))


def looks_final(
    part: Problem, trial: Trial, most: HostArray, among: HostArray
) -> tuple[HostArray, HostArray]:
    """Of the problems `among`, those whose slots beyond `most` add little and that miss no row.

    And of those, the ones whose spare slots are the last, so that pruning is a mere cut. All (B,).
    """
    backend, xp = part.backend, part.backend.xp
    losses, counts = backend.to_host(trial.losses)[among], most[among, None]
    misfit, width = trial.misfit[among], losses.shape[1]
    ranked = -np.sort(-np.column_stack([losses, np.zeros(len(losses))]))
    last, following = np.take_along_axis(ranked, counts + np.array([-1, 0]), axis=1).T
    is_strong = losses > np.maximum(following, part.precision**2)[:, None]

    final, in_order, doubtful = np.zeros((3, part.batch), bool)
    final[among] = last >= _PROMISING * following
    in_order[among] = (is_strong == (np.arange(width) < counts)).all(axis=1)
    free = part.measurements / part.group_size - counts[:, 0]
    doubtful[among] = final[among] & (last * free <= _BEYOND_CHANCE * misfit)
    if doubtful.any():
        quick = part.select(doubtful).unit.quick
        residual = backend.take(trial.wide.residual, backend.asarray(np.flatnonzero(doubtful)))
        matches = row_scores(backend, quick.adjoint(cast(backend, residual, quick.dtype)))
        best = backend.to_host(xp.max(matches, axis=-1))
        final[doubtful] = best <= _MISSED * trial.misfit[doubtful]
    return final, final & in_order


def measure(part: Problem, fit: Fit | Choice) -> tuple[HostArray, HostArray]:
    """The misfit and the number of groups used, (B,) each, on the host."""
    misfit, count = download(part.backend, fit.misfit, count_true(part.backend, fit.used))
    return misfit, count.astype(np.int64)
