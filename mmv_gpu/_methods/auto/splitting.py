"""Stage 2: the ADMM kernel, from the minimum-norm solution and with a rising penalty."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.kernel import Iterate, admm_step
from mmv_gpu._core.problem import Problem
from mmv_gpu._core.projection import RowProjection
from mmv_gpu._linalg.arrays import HostArray, cast, select, upload
from mmv_gpu._methods.auto.offers import offer
from mmv_gpu._methods.auto.search import Search
from mmv_gpu._sensing.unit import FIRST_PENALTY


class Round(NamedTuple):
    """Some iterations, and then a fit."""

    penalty: float  # over the mean eigenvalue of ΦΦᴴ
    iterations: int
    generous: bool = True  # with many spare rows in the fit


Schedule = Sequence[Round]

# A coherent Φ finds its rows near 1e-5 and 1e-4; noise calls for the larger penalties.
RISING: Schedule = (
    Round(1e-5, 16),
    Round(1e-4, 16),
    Round(1e-3, 20),
    Round(1e-2, 20),
    Round(0.1, 12),
)


def opening(problem: Problem) -> Round:
    """What comes before `RISING`. More signals reveal the rows sooner."""
    signals = problem.y.shape[1] * problem.y.shape[2]
    return Round(FIRST_PENALTY, 10 if signals >= 8 else 17 if signals >= 3 else 24)


def split(search: Search, part: Problem, counts: HostArray, schedule: Schedule) -> None:
    """Run `schedule` on `part`, keeping `counts` (B,) groups, until a fit is likely right."""
    whole = sum(one.iterations for one in schedule)
    allowances = np.minimum(search.terms.budget - search.iterations[part.positions], whole)
    # Problems step together, so those with less budget left must not be in with the others.
    for allowance in np.unique(allowances):
        alike = allowances == allowance
        _split_within(search, part.select(alike), counts[alike], schedule, int(allowance))


def _split_within(
    search: Search, part: Problem, counts: HostArray, schedule: Schedule, allowance: int
) -> None:
    backend = part.backend
    unit = part.unit
    mean_eigenvalue = unit.mean_eigenvalue
    iterate = None
    for share, length, generous in schedule:
        steps = min(length, allowance)
        allowance -= steps
        if steps:
            quick, penalty = part.unit.quick, share * mean_eigenvalue
            y = cast(backend, part.y, quick.dtype)
            project = RowProjection(backend, counts, part.group_size, part.nonnegative)
            iterate = _first_iterate(part, penalty) if iterate is None else iterate
            for _ in range(steps):
                iterate, _, residual = admm_step(quick, y, iterate, project, penalty)
                search.tally(part, residual)
            offer(search, part, project.scores(iterate.v), counts, generous=generous)
            search.report(f"ADMM, penalty {share:g}")
        going = search.is_open(part) & ~search.likely[part.positions]
        if steps < length:
            search.out_of_budget[part.positions] |= going
        if steps < length or not going.any():
            return
        assert iterate is not None
        part, iterate, counts = part.select(going), select(backend, iterate, going), counts[going]


def _first_iterate(part: Problem, penalty: float) -> Iterate:
    """The step that follows B = start, or B = 0: V is B plus twice the minimum-norm correction."""
    backend, quick = part.backend, part.unit.quick
    residual = cast(backend, part.y, quick.dtype)
    start = None
    if part.start is not None and part.start.shape[2] == part.y.shape[2]:
        start = cast(backend, part.start, quick.dtype)
        residual = residual - quick.forward(start)
    u = -quick.factor(penalty)(residual)
    v = quick.adjoint(-2 * u)
    return Iterate(v if start is None else v + start, u)


def split_growing(search: Search, first: Round, then: Schedule) -> None:
    """With the sparsity unknown: a short run at each doubling of s, so that a small K is cheap.

    Each run is as long as `first`. `then` follows, a little above the best count found.
    """
    generous = np.minimum(search.most, np.ceil(0.57 * search.room).astype(np.int64))
    short = [first._replace(generous=False)]
    level = max(8 // search.problem.group_size, 2)
    while True:
        for part in search.parts(among=~search.likely):
            split(search, part, np.minimum(level, generous[part.positions]), short)
        if level >= generous.max():
            break
        level *= 2
    for part in search.parts(among=~search.likely):
        counts = np.minimum(search.count + search.count // 4 + 2, search.most)
        split(search, part, counts[part.positions], then)


def scattered_start(search: Search, seed: int) -> None:
    """Stage 2 again, from a random point that is the same for every problem."""
    problem, backend = search.problem, search.problem.backend
    shape = (*problem.y.shape[1:3], problem.sensing.shape[1])
    draw = np.random.default_rng(seed).standard_normal(shape) / math.sqrt(math.prod(shape) / 16)
    start = problem.zeros() + upload(backend, draw, problem.y)
    counts = search.most if problem.sparsity is not None else (search.most + 1) // 2
    split(search, problem._replace(start=start), counts, RISING[seed % 3 :])
