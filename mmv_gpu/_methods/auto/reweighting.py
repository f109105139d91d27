"""A second start by sparse Bayesian learning (M-SBL). It rescues s near M, and a coherent Φ."""

from typing import NamedTuple

from mmv_gpu._core.posterior import least_noise, posterior, reweighted
from mmv_gpu._core.problem import Problem
from mmv_gpu._core.projection import row_scores
from mmv_gpu._linalg.arrays import at_least
from mmv_gpu._methods.auto.restart import Update, restart
from mmv_gpu._methods.auto.search import Search
from mmv_gpu.backend import Array

_ROUNDS = (10, 10, 20)


class _State(NamedTuple):
    variances: Array  # (B, 1, 1, N)
    noise: Array  # (B,)


def reweight(search: Search) -> None:
    problem = search.problem
    backend, xp = problem.backend, problem.backend.xp
    m, n = problem.sensing.shape
    ones = xp.ones((problem.batch, 1, 1, n), dtype=problem.size.dtype, device=backend.device)
    share = 1 / problem.y.shape[1]
    restart(
        search,
        "M-SBL",
        _State(ones * (share / n), problem.size * (0.01 * share / m)),
        _step,
        _ROUNDS,
    )


def _step(part: Problem, state: _State) -> Update[_State]:
    backend, xp, dense = part.backend, part.backend.xp, part.unit.dense
    found = posterior(dense, part.y, *state)
    variances = reweighted(dense, state.variances, found, part.group_size)
    mean = state.variances * found.quality
    if part.nonnegative:
        mean = at_least(backend, mean, 0.0)
    change = xp.sum(xp.abs(variances - state.variances), axis=(1, 2, 3))
    return Update(
        _State(variances, at_least(backend, found.noise, least_noise(dense))),
        row_scores(backend, mean, part.group_size),
        found.residual,
        change < 1e-3 * xp.sum(variances, axis=(1, 2, 3)),
    )
