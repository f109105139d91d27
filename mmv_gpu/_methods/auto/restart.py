"""Stage 4: the loop around a Bayesian second start. At M²N a step it is the dear stage."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import Record, select
from mmv_gpu._methods.auto.offers import offer
from mmv_gpu._methods.auto.search import Search
from mmv_gpu.backend import Array


class Update(NamedTuple, Generic[Record]):
    state: Record  # a named tuple of (B, ...) arrays
    scores: Array  # (B, groups): how strongly it believes in each
    residual: Array  # (B, C, J, M)
    steady: Array  # (B,): further steps would change little


def restart(
    search: Search,
    name: str,
    state: Record,
    step: Callable[[Problem, Record], Update[Record]],
    rounds: Sequence[int],
) -> None:
    """Step through `rounds` of iterations, offering the ranking after each, until it is steady."""
    part, backend = search.problem, search.problem.backend
    going = search.is_open(part)
    for length in rounds:
        spent = search.iterations[part.positions] + length > search.terms.budget
        search.out_of_budget[part.positions] |= going & spent
        going &= ~spent
        if not going.any():
            return
        part, state = part.select(going), select(backend, state, going)
        for _ in range(length):
            state, scores, residual, steady = step(part, state)
            search.tally(part, residual)
        offer(search, part, scores, search.most[part.positions], generous=True)
        search.report(name)
        going = search.is_open(part) & ~backend.to_host(steady)


def restart_workspace(problem: Problem, groups: int) -> int:
    """Entries that one problem's step takes, on `groups` of Φ's."""
    m, n = problem.sensing.shape[0], groups * problem.group_size
    _, channels, columns, _ = problem.y.shape
    return int(channels * (2 * m * n + 4 * m * m + 8 * columns * n))
