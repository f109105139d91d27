"""A fit on the best-ranked rows, with some to spare, and whether it is exact."""

from typing import NamedTuple

import numpy as np

from mmv_gpu._arrays import HostArray, count_true, download, energy, spread_groups
from mmv_gpu._fit import Fit, fit_rows, removal_losses
from mmv_gpu._problem import Problem
from mmv_gpu._projection import top_slots
from mmv_gpu._scaling import Choice
from mmv_gpu.backend import Array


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


def measure(part: Problem, fit: Fit | Choice) -> tuple[HostArray, HostArray]:
    """The misfit and the number of groups used, (B,) each, on the host."""
    misfit, count = download(part.backend, fit.misfit, count_true(part.backend, fit.used))
    return misfit, count.astype(np.int64)
