"""A dense stand-in for a Φ that is too large, or too implicit, for stages 3 and 4."""

from mmv_gpu._core.fit import fit_rows
from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import rows_of, scatter
from mmv_gpu._methods.auto.evidence import survey
from mmv_gpu._methods.auto.search import Search
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array

# In entries of a channel's Φ. A second start needs every column far more than an exchange does.
_WHOLE_FOR_EXCHANGE = 2**22
_WHOLE_FOR_RESTART = 2**24
_LARGEST_SHORTLIST = 2**23


def working_groups(search: Search, restarting: bool) -> int:
    """How many groups of columns the exchange, or a second start, sees."""
    problem = search.problem
    m, n = problem.sensing.shape
    needed = int(search.with_spare(problem, search.most).max())
    if not problem.sensing.is_dense:
        columns = min(_LARGEST_SHORTLIST // (4 * m), n // 2)
    elif m * n <= (_WHOLE_FOR_RESTART if restarting else _WHOLE_FOR_EXCHANGE):
        columns = n
    else:
        columns = max(min(_LARGEST_SHORTLIST // m, n // 16), 3 * m)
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
    unit = UnitSensing.from_columns(backend, columns)
    return part._replace(sensing=unit, unit=unit, start=None), chosen
