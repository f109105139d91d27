"""Stage 3: swap chosen rows for unchosen ones while that lowers the misfit."""

import numpy as np

from mmv_gpu._arrays import (
    HostArray,
    abs2,
    conj,
    hermitian,
    identity,
    real,
    scatter,
)
from mmv_gpu._auto.evidence import survey
from mmv_gpu._auto.search import Search
from mmv_gpu._fit import Fit, fit_rows, group_grams, in_groups, ridge_for
from mmv_gpu._problem import Problem
from mmv_gpu.backend import Array

_WORTHWHILE = 1e-9
"""The least share of the misfit that a swap must win."""


def exchange(search: Search, part: Problem) -> None:
    """Improve the best fits of `part` by swaps, and by rows joining or leaving."""
    backend, xp = part.backend, part.backend.xp
    for _ in range(8):
        _swap_to_a_minimum(search, part)
        groups, used = search.best_of(part)
        gains = survey(part, fit_rows(part, groups, used)).gains
        held = scatter(backend, used, groups, used, part.groups)
        before = search.misfit[part.positions]
        search.offer(part, xp.where(held, xp.inf, gains), search.count[part.positions])
        changed = ~np.isclose(search.misfit[part.positions], before, rtol=1e-9, atol=0)
        again = search.is_open(part) & changed
        if not again.any():
            return
        part = part.select(again)


def _swap_to_a_minimum(search: Search, part: Problem) -> None:
    backend = part.backend
    # Swaps far apart hardly interact, so try several at once until that first fails.
    at_once = 1 + search.count[part.positions] // 16
    for _ in range(50 + 4 * int(search.count[part.positions].max())):
        search.terms.monitor.pulse()
        fit = fit_rows(part, *search.best_of(part))
        groups, hopeful = _best_swaps(part, fit, at_once)
        before = search.misfit[part.positions]
        hopeful = backend.to_host(hopeful) & (before > part.precision**2)
        if not hopeful.any():
            return
        search.keep(part, fit_rows(part, groups, fit.used))
        improved = search.misfit[part.positions] < before * (1 - _WORTHWHILE)
        going = hopeful & (improved | (at_once > 1))
        if not going.any():
            return
        part, at_once = part.select(going), np.where(improved, at_once, 1)[going]


def _best_swaps(part: Problem, fit: Fit, at_once: HostArray) -> tuple[Array, Array]:
    """The groups (B, W) after up to `at_once` (B,) swaps, and whether any swap promises a gain."""
    backend, xp = part.backend, part.backend.xp
    gains = swap_gains(part, fit)
    held = scatter(backend, fit.used, fit.groups, fit.used, part.groups)
    gains = xp.where(held[:, None, :] | ~fit.used[:, :, None] | xp.isnan(gains), -xp.inf, gains)
    partner, gain = xp.argmax(gains, axis=-1), xp.max(gains, axis=-1)

    slots = xp.arange(gain.shape[1], device=backend.device)
    mine, other = gain[:, :, None], gain[:, None, :]
    outranked = (other > mine) | ((other == mine) & (slots < slots[:, None]))
    contested = xp.any(outranked & (partner[:, :, None] == partner[:, None, :]), axis=-1)
    rank = xp.sum(xp.astype(outranked, xp.int64), axis=-1)
    swap = (gain > _WORTHWHILE * fit.misfit[:, None]) & ~contested
    swap = swap & (rank < backend.asarray(at_once)[:, None])
    return xp.where(swap, partner, fit.groups), xp.any(swap, axis=-1)


def swap_gains(part: Problem, fit: Fit) -> Array:
    """(B, W, groups): how far the misfit falls if slot i gives way to group j, for every pair.

    Without slot i the residual grows by zᵢeᵢ, where eᵢ is the unit direction that only that slot
    spans. Column j then has correlation cⱼ + zᵢωᵢⱼ and squared distance dⱼ + |ωᵢⱼ|², with
    ωᵢⱼ = ⟨eᵢ, φⱼ⟩.
    """
    backend = part.backend
    dense, size = part.sensing.unit.dense, part.group_size
    projections = dense.adjoint(fit.whitener @ fit.atoms)
    distances = group_grams(backend, dense.matrix, size) - group_grams(backend, projections, size)
    distances = distances + 64 * ridge_for(part) * identity(backend, size, distances.dtype)
    correlations = dense.adjoint(fit.residual)
    links = hermitian(backend, fit.whitener) @ projections
    pairs = _row_pairs if size == 1 else _group_pairs
    gains = pairs(part, fit, correlations, distances, links)
    return gains[:, 0, ...] if gains.shape[1] == 1 else backend.xp.sum(gains, axis=1)


def _row_pairs(
    part: Problem, fit: Fit, correlations: Array, distances: Array, links: Array
) -> Array:
    backend, xp = part.backend, part.backend.xp
    lengths = xp.sqrt(backend.sum_squares(fit.whitener, -2))[..., None]
    omega, z = links / lengths, fit.coefficients.mT / lengths
    d = distances[:, :, None, :, 0, 0]
    # The loss ‖z‖² is cancelled by hand, since it can dwarf the difference sought.
    gains = 2 * real(backend, omega * (z @ conj(backend, correlations)))
    gains += backend.sum_squares(correlations, -2)[:, :, None, :]
    gains -= d * backend.sum_squares(z, -1)[..., None]
    gains /= d + abs2(backend, omega)
    if part.nonnegative:
        newcomer = xp.sum(correlations, axis=-2, keepdims=True)
        newcomer = newcomer + omega * xp.sum(z, axis=-1, keepdims=True)
        gains = xp.where(newcomer > 0, gains, -backend.sum_squares(z, -1)[..., None])
    return gains


def _group_pairs(
    part: Problem, fit: Fit, correlations: Array, distances: Array, links: Array
) -> Array:
    """The same, with g×g blocks in place of numbers; axes are (B, C, slot, group, ·, ·)."""
    backend, xp, size = part.backend, part.backend.xp, part.group_size
    root = backend.inverse_cholesky(group_grams(backend, fit.whitener, size))[:, :, :, None, ...]
    links = xp.reshape(links, (*links.shape[:2], -1, size, part.groups, size))
    omega = root @ xp.permute_dims(links, (0, 1, 2, 4, 3, 5))
    z = in_groups(backend, fit.coefficients, size)[:, :, :, None, ...] @ hermitian(backend, root)
    after = in_groups(backend, correlations, size)[:, :, None, ...] + z @ omega
    whiten = backend.inverse_cholesky(
        distances[:, :, None, ...] + hermitian(backend, omega) @ omega
    )
    regained = abs2(backend, after @ hermitian(backend, whiten))
    return xp.sum(regained, axis=(-2, -1)) - xp.sum(abs2(backend, z), axis=(-2, -1))


def exchange_workspace(search: Search, groups: int) -> int:
    """Entries that one problem's tables take, on `groups` of Φ's."""
    problem = search.problem
    _, channels, columns, _ = problem.y.shape
    depth = 1 if problem.group_size == 1 else problem.group_size + columns
    per_column = 4 * (int(search.count.max()) + 2) * depth + problem.sensing.shape[0]
    return int(channels * per_column * groups * problem.group_size)
