"""The kernel as a ranker of rows, with weights that it sets itself."""

from mmv_gpu._core.kernel import Relaxation, admm_step
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.projection import Projection, RowProjection
from mmv_gpu._core.soft_projection import Belief, Model, soft_projection
from mmv_gpu._linalg.arrays import HostArray, cast, contiguous, per_problem, upload
from mmv_gpu._linalg.signals import principal_signals
from mmv_gpu._methods.auto.restart import Arrays, Ranking, Steps
from mmv_gpu._sensing.base import Sensing
from mmv_gpu.backend import Array

_DAMPING = 0.85
"""The share of each VAMP update that is taken; undamped, it oscillates at these sizes."""
_STEADY = 0.013
"""An error that moves by less than this share in two steps has settled."""


def message_passing(problem: ScaledProblem, counts: HostArray, whitened: bool) -> Steps:
    """Approximate message passing, with the top-s projection. It is the cheapest step."""
    backend = problem.backend
    options = problem.options
    sensing = _sensing(problem)
    penalty = problem.unit.penalty
    # Undamped, the gain would be N/M with the factor and 1 without.
    redundancy = problem.unit.mean_eigenvalue
    gain = 0.2 + 0.8 * redundancy if whitened else 0.65 + 0.35 / redundancy
    y = contiguous(backend, cast(backend, problem.y, sensing.dtype))
    u = gain * (sensing.factor(penalty)(y) if whitened else y)
    project = RowProjection(backend, counts, options.group_size, options.nonnegative)

    # Onsager's term: the share of the measurements that the chosen rows use up.
    shares = counts * (options.group_size / sensing.shape[0])
    is_uniform = shares.min() == shares.max()
    memory = float(shares[0]) if is_uniform else per_problem(upload(backend, shares, y))
    relaxation = Relaxation(memory, gain, whitened)

    def step(_: ScaledProblem, iterate: Arrays) -> tuple[Arrays, Array]:
        y, v, u = iterate
        following, residual = admm_step(sensing, y, u, project(v), penalty, relaxation)
        return (y, *following), residual

    def ranking(iterate: Arrays) -> Ranking:
        _, v, _ = iterate
        return Ranking(project.scores(v))

    return Steps((y, sensing.adjoint(u), u), step, ranking)


def vamp(problem: ScaledProblem, counts: HostArray, whitened: bool) -> Steps:
    """Vector approximate message passing, which learns the count and the noise as it goes."""
    backend = problem.backend
    xp = backend.xp
    options = problem.options
    sensing = _sensing(problem)
    m, n = sensing.shape
    y = problem.y
    if whitened and y.shape[2] > 1 and not options.nonnegative:
        y, _ = principal_signals(backend, y)  # the prior takes the signals to be independent
    y = contiguous(backend, cast(backend, y, sensing.dtype))
    gain = problem.unit.mean_eigenvalue if whitened else 1.0
    relaxation = Relaxation(None, gain, whitened)
    u = gain * (sensing.factor(problem.unit.penalty)(y) if whitened else y)
    v = sensing.adjoint(u)

    # The first anchor is zero, so its error is the variance of S. V's variance is N/M times that
    # with the factor, and (N + M)/M times without.
    share_of_v = m / n / (n if whitened else n + m)  # for each of the N entries
    error = backend.sum_squares(v, -1)[..., None] * share_of_v
    expected = counts if problem.sparsity is not None else (counts + 3) // 4
    rate = upload(backend, expected[:, None] / (problem.groups + 1), y)
    zeros = xp.zeros_like(rate[:, 0])
    prior = Belief(
        anchor=xp.zeros_like(v),
        anchor_error=error,
        slab=error / rate[..., None, None],
        rate=rate,
        odds=zeros,
        error=zeros,
        progress=zeros,
    )
    model = Model(
        measured_share=m / n,
        group_size=options.group_size,
        nonnegative=options.nonnegative,
        learns_rate=problem.sparsity is None,
        damping=_DAMPING if whitened else 1.0,
    )

    def step(part: ScaledProblem, iterate: Arrays) -> tuple[Arrays, Array]:
        y = iterate[0]
        belief = Belief(*iterate[1:])
        anchor = Projection(belief.anchor)
        following, residual = admm_step(_sensing(part), y, y, anchor, part.unit.penalty, relaxation)
        return (y, *soft_projection(backend, following.v, belief, model)), residual

    def ranking(iterate: Arrays) -> Ranking:
        belief = Belief(*iterate[1:])
        is_steady = xp.abs(belief.error / belief.progress - 1) < _STEADY
        noise = belief.error * (y.shape[1] * y.shape[2])
        return Ranking(belief.odds, is_steady, noise)

    return Steps((y, *soft_projection(backend, v, prior, model)), step, ranking)


def _sensing(problem: ScaledProblem) -> Sensing:
    return problem.unit.for_search(problem.batch * problem.y.shape[2])
