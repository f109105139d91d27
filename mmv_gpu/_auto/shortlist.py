"""A dense stand-in for a Φ that is too large, or too implicit, for stages 3 and 4."""

from dataclasses import replace

from mmv_gpu._arrays import rows_of, scatter
from mmv_gpu._auto.evidence import survey
from mmv_gpu._auto.search import Search
from mmv_gpu._fit import fit_rows
from mmv_gpu._problem import Problem
from mmv_gpu._unit import UnitSensing
from mmv_gpu.backend import Array

_LARGEST_WHOLE = 2**23
"""Entries of a channel's Φ."""


def working_groups(search: Search) -> int:
    """How many groups of columns the later stages see."""
    problem = search.problem
    m, n = problem.sensing.shape
    needed = int(search.with_spare(problem, search.most).max())
    if problem.sensing.is_dense:
        columns = n if m * n <= _LARGEST_WHOLE else max(_LARGEST_WHOLE // m, 3 * m)
    else:
        columns = min(_LARGEST_WHOLE // (4 * m), n // 2)
    return min(max(columns // problem.group_size, needed), problem.groups)


def shortlisted(search: Search, part: Problem, count: int) -> tuple[Problem, Array]:
    """`part` on `count` groups, and which (B, count) those are.

    The best fit's groups come first, then those most able to displace one of them.
    """
    backend, xp = part.backend, part.backend.xp
    groups, used = search.best_of(part)
    threats = survey(part, fit_rows(part, groups, used)).threats
    held = scatter(backend, used, groups, used, part.groups)
    chosen = backend.top_indices(xp.where(held, xp.inf, threats), count)
    columns = part.sensing.columns(rows_of(backend, chosen, part.group_size))
    return replace(part, sensing=UnitSensing.from_columns(backend, columns), start=None), chosen
