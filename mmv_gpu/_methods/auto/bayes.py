"""Two Bayesian rankings, at M²N a step. They rescue a count near M, and a coherent Φ."""

from typing import NamedTuple

from mmv_gpu._core.posterior import least_noise, posterior, reweighted
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.projection import row_scores
from mmv_gpu._linalg.arrays import (
    HostArray,
    at_least,
    at_most,
    energy,
    is_complex,
    item_bytes,
    per_problem,
    spread_groups,
    sum_groups,
    upload,
)
from mmv_gpu._linalg.signals import principal_signals
from mmv_gpu._methods.auto.restart import Arrays, Ranking, Steps
from mmv_gpu.backend import Array

_DAMPING = 0.5
"""The share of each update of expectation propagation that is taken."""


def bayes_bytes(problem: ScaledProblem) -> int:
    """The memory that one problem's step takes."""
    m, n = problem.sensing.shape
    _, channels, signals, _ = problem.y.shape
    entries = channels * (2 * m * n + 4 * m * m + 8 * signals * n)
    return int(entries * item_bytes(problem.backend, problem.y.dtype))


def sparse_bayes(problem: ScaledProblem, counts: HostArray) -> Steps:
    """Multiple sparse Bayesian learning (M-SBL): each row's variance is estimated in turn.

    At first all rows share Y's energy evenly, and the noise has a hundredth of it.
    """
    m, n = problem.sensing.shape
    channel_energy = problem.size / problem.y.shape[1]
    shape = (problem.batch, 1, 1, n)
    variances = problem.backend.xp.broadcast_to(per_problem(channel_energy / n), shape)
    noise = channel_energy * (0.01 / m)
    return Steps((variances, noise), _reweight, lambda iterate: Ranking(iterate[-1]))


def _reweight(part: ScaledProblem, iterate: Arrays) -> tuple[Arrays, Array]:
    """`iterate` holds the variances (B, 1, 1, N), the noise (B,) and then any scores."""
    backend = part.backend
    dense = part.unit.dense
    size = part.options.group_size
    variances, noise, *_ = iterate
    found = posterior(dense, part.y, variances, noise)
    noise = at_least(backend, found.noise, least_noise(dense))
    means = variances * found.quality
    scores = row_scores(backend, means, size) - noise[:, None]
    return (reweighted(dense, variances, found, size), noise, scores), found.residual


class _Sites(NamedTuple):
    y: Array  # (B, C, J, M), whitened
    shape: Array  # (B, 1, 1, 1): half the real degrees of freedom in one channel of a row
    rate: Array  # (B, 1): the chance that a group is active
    most_rate: Array  # (B, 1)
    slab: Array  # (B, 1, 1, 1): the energy of an active row in one channel
    noise: Array  # (B,)
    means: Array  # (B, C, J, N)
    variances: Array  # (B, C, 1, N)
    odds: Array  # (B, groups)
    steady: Array  # (B,)


def expectation_propagation(problem: ScaledProblem, counts: HostArray) -> Steps:
    """With a prior that a row is zero or Gaussian, stood in for by a Gaussian "site" for each row.

    A step finds what all the other rows say of one (its cavity), applies the true prior, and moves
    the site to match. It is VAMP with a variance for each row.
    """
    backend = problem.backend
    xp = backend.xp
    m, n = problem.sensing.shape
    channels = problem.y.shape[1]
    y, signals = _levelled(problem)
    most_rate = upload(backend, counts / (problem.groups + 1), problem.size)[:, None]
    rate = most_rate if problem.sparsity is not None else most_rate / 2
    zeros = xp.zeros((*y.shape[:3], n), dtype=y.dtype, device=backend.device)
    first = _Sites(
        y=y,
        shape=per_problem(signals) * (1 if is_complex(backend, y.dtype) else 0.5),
        rate=rate,
        most_rate=most_rate,
        slab=1 / (channels * n * rate[..., None, None]),
        noise=problem.size * (1e-3 / (channels * m)),
        means=zeros,
        variances=xp.abs(zeros[:, :, :1, :]) + 1 / (channels * n),
        odds=rate,
        steady=rate,
    )
    return Steps(first, _propagate, lambda iterate: Ranking(*iterate[-2:]))


def _levelled(problem: ScaledProblem) -> tuple[Array, Array]:
    """Y with its strong directions levelled, and how many independent signals (B,) it then holds.

    The prior takes the signals to be independent, which a Y of low rank is far from. Directions
    with the energies λ are worth (Σλ)²/Σλ² equal ones.
    """
    backend = problem.backend
    xp = backend.xp
    if problem.y.shape[2] == 1:
        return problem.y, xp.ones_like(problem.size)
    signals, energies = principal_signals(backend, problem.y)
    # Directions much weaker than this are as likely noise, and are not lifted.
    weights = 1 / (energies + 0.01 * energies[..., -1:])
    levelled = (energies * weights)[:, 0, :]
    total = xp.sum(levelled, axis=-1)
    y = signals * xp.sqrt(weights)[..., None] / per_problem(xp.sqrt(total))
    return y, total**2 / xp.sum(levelled**2, axis=-1)


def _propagate(part: ScaledProblem, arrays: Arrays) -> tuple[_Sites, Array]:
    backend = part.backend
    xp = backend.xp
    dense = part.unit.dense
    size = part.options.group_size
    sites = _Sites(*arrays)
    found = posterior(dense, sites.y - dense.forward(sites.means), sites.variances, sites.noise)

    # The cavity. By all the other rows' sites, the data show a row as its mean plus Q/S, with an
    # error of variance 1/S. Of that, the site's own variance is no part of the cavity's.
    precision = at_least(backend, found.sparsity, 1e-12)
    cavity_mean = sites.means + found.quality / precision
    cavity_variance = at_least(backend, 1 / precision - sites.variances, 1e-6 * sites.variances)
    cavity_energy = backend.sum_squares(cavity_mean, -2)[:, :, None, :]

    # The true prior, applied to the cavity. soft_projection.py derives the odds and the mean.
    shrinkage = sites.slab / (sites.slab + cavity_variance)
    evidence = cavity_energy * shrinkage / cavity_variance - xp.log1p(sites.slab / cavity_variance)
    evidence = sum_groups(backend, (sites.shape * evidence)[:, :, 0, :], size)
    odds = evidence + xp.log(sites.rate / (1 - sites.rate))
    chances = (1 + xp.tanh(odds / 2)) / 2  # the logistic function, which thus cannot overflow
    active = spread_groups(backend, chances, size)[:, None, None, :]
    mean = active * shrinkage * cavity_mean
    # That of an active row, and that of not knowing whether it is active.
    variance = active * shrinkage * (cavity_variance + (1 - active) * shrinkage * cavity_energy)
    variance = at_least(backend, variance, 1e-9 * cavity_variance)
    variance = at_most(backend, variance, 0.9999 * cavity_variance)

    # Damping the moments, and not the sites, keeps a site of huge variance from taking over.
    weight = sites.variances / (sites.variances + cavity_variance)
    change = mean - (sites.means + weight * (cavity_mean - sites.means))
    mean = mean - (1 - _DAMPING) * change
    variance = _DAMPING * variance + (1 - _DAMPING) * weight * cavity_variance

    # The site that gives these moments: 1/variance = 1/(the site's) + 1/(the cavity's).
    stretch = variance / at_least(backend, cavity_variance - variance, 1e-5 * cavity_variance)
    count = at_least(backend, xp.sum(chances, axis=-1, keepdims=True), 0.5)
    second_moments = active * shrinkage * (cavity_variance + shrinkage * cavity_energy)
    active_rows = count[..., None, None] * size * cavity_mean.shape[1]
    slab = xp.sum(second_moments, axis=(1, 2, 3), keepdims=True) / active_rows
    noise = at_least(backend, found.noise, least_noise(dense))
    following = sites._replace(
        rate=at_most(backend, count / part.groups, sites.most_rate),
        slab=at_least(backend, slab, 1e-12),
        noise=noise,
        means=mean + stretch * (mean - cavity_mean),
        variances=at_least(backend, stretch * cavity_variance, 1e-30),
        odds=odds,
        steady=energy(backend, change) < 1e-2 * dense.shape[0] * noise,
    )
    return following, found.residual
