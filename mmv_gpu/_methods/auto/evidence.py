"""Whether a fit with a residual is plainly the right one, so that later stages can be skipped."""

import math
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.fit import Fit, removal_losses
from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import (
    HostArray,
    at_least,
    cast,
    count_true,
    download,
    scatter,
    spans,
    sum_groups,
)
from mmv_gpu._sensing.base import BLOCK_ENTRIES
from mmv_gpu.backend import Array

_CACHED_ENTRIES = 2**20


class Outsiders(NamedTuple):
    """What each group of columns offers a fit; (B, groups), and zero for those it holds."""

    gains: Array  # the fall of the misfit if it were added
    threats: Array  # a chosen row whose loss is above this cannot be swapped for it with profit
    overlaps: Array  # the share of its energy within the span of the chosen columns


def survey(problem: Problem, fit: Fit) -> Outsiders:
    """Exact for single rows. Groups and channels add their gains as if they were orthogonal."""
    backend, xp = problem.backend, problem.backend.xp
    quick, size = problem.unit.quick, problem.group_size
    basis = cast(backend, fit.whitener @ fit.atoms, quick.dtype)
    # Blocks that stay in cache, unless Φ is so large that reading it for each would cost more.
    block = min(max(_CACHED_ENTRIES, math.prod(quick.shape)), BLOCK_ENTRIES)
    entries_each = problem.batch * basis.shape[1] * quick.shape[1]
    overlap = sum(
        backend.sum_squares(quick.adjoint(basis[:, :, span, :]), -2)
        for span in spans(basis.shape[2], block // entries_each)
    )
    distance = at_least(backend, 1 - overlap, 1e-5)
    # Scaled up first, as a small residual's square would vanish in single precision.
    misfit = at_least(backend, fit.misfit, 1e-30)[:, None]
    residual = cast(backend, fit.residual / xp.sqrt(misfit)[..., None, None], quick.dtype)
    correlations = quick.adjoint(residual)
    gains = backend.sum_squares(correlations, -2) / distance
    # A column at distance d with gain G replaces a row of loss L only if L < G(1 + √(1−d))²/d.
    threats = gains * (1 + xp.sqrt(overlap)) ** 2 / distance
    if problem.nonnegative:
        gains = backend.sum_squares(at_least(backend, correlations, 0.0), -2) / distance

    held = scatter(backend, fit.used, fit.groups, fit.used, problem.groups)
    gains, threats, overlap = (
        xp.where(held, 0.0, cast(backend, sum_groups(backend, one, size), misfit.dtype))
        for one in (gains, threats, overlap)
    )
    return Outsiders(gains * misfit, threats * misfit, overlap / (size * basis.shape[1]))


class Evidence(NamedTuple):
    """(B,) each, on the host."""

    certain: HostArray  # every row stands far above anything left out
    likely: HostArray  # all but a few do, and Φ is too incoherent for those few to matter
    gain: HostArray  # the most that one more row would gain


def weigh(problem: Problem, fit: Fit, margin: float) -> Evidence:
    """A row is clear if its loss is `margin` times the most that a swap could win back."""
    backend, xp = problem.backend, problem.backend.xp
    outsiders = survey(problem, fit)
    losses = removal_losses(problem, fit)
    clear = fit.used & (losses > margin * xp.max(outsiders.threats, axis=-1, keepdims=True))
    gain, overlap, misfit, explained, count, clear_count = download(
        backend,
        xp.max(outsiders.gains, axis=-1),
        xp.max(outsiders.overlaps, axis=-1),
        fit.misfit,
        xp.sum(xp.where(clear, losses, 0.0), axis=-1),
        count_true(backend, fit.used),
        count_true(backend, clear),
    )
    certain = (count > 0) & (clear_count == count)
    spare = problem.measurements / problem.group_size - count
    # A column drawn at random would keep this share of its energy outside the chosen ones.
    typical_distance = spare * problem.group_size / problem.measurements
    incoherent = 1 - overlap > 0.25 * typical_distance
    likely = incoherent & (count - clear_count <= spare / 8) & (explained > misfit)
    return Evidence(certain, np.asarray(certain | likely), gain)
