"""A few dipoles among the locations of a whitened lead field: where they are, and their moments."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._result import Result
from mmv_gpu._solver import Solver, solve, solve_path

_SILENT = 1e-5
"""The share of a location's largest gain that is rounding: forward files hold single precision."""
_PATH_LENGTH = 20
"""That along which "dominant" counts, if two thirds of the data's rank allow it."""
_CLEAR = 3.0
"""A dipole's gain over that of the path's late ones. "dominant" asks for 2.5, but a shortlist's
late gains are up to a fifth off."""
_TRIAL_SIGNALS = 64
_NEIGHBOURS = 6
_SPARE = 3


class DipoleFit(NamedTuple):
    """K dipoles, the one with the strongest field first."""

    locations: HostArray  # (K,)
    moments: HostArray  # (K, G, T), along the lead field's G orientations
    residual: HostArray  # (M, T)


def fit_dipoles(
    gain: HostArray, data: HostArray, positions: HostArray, count: int | None
) -> DipoleFit:
    """Fit (M, T) `data` with `count` of the L locations of `gain` (L, M, G), or the dominant ones.

    `positions` is (L, 3).
    """
    fields, gains, axes = np.linalg.svd(gain, full_matrices=False)
    is_heard = gains > _SILENT * gains[:, :1]
    size = max(int(is_heard.sum(axis=1).max()), 1)  # 2 for MEG in a sphere
    fields = (fields * is_heard[:, None])[:, :, :size]
    typical_gain = np.median(np.square(gains[is_heard[:, 0], :size]).mean(axis=1))
    gains = np.where(is_heard, gains, np.inf)[:, :size]
    y = _principal_signals(data)
    solver = Solver(_side_by_side(fields))
    plain = _search(solver, fields, y, positions, count)
    if not (count := int(plain.support.sum()) // size):
        return DipoleFit(np.zeros(0, int), np.zeros((0, gain.shape[2], data.shape[1])), data)

    # Least squares may explain noise by a huge moment that the sensors barely see. So moments get a
    # Gaussian prior, as wide as the moment with which a median location makes one dipole's field.
    energy = np.square(data).sum()
    misfit = plain.residual**2
    noise = energy * misfit / max(len(data) - count * size, 1)
    variance = energy * (1 - misfit) / count / typical_gain
    ridge = noise / variance / gains.ravel() ** 2
    found = solver.solve(
        y, count, group_size=size, ridge=ridge, start=plain.solution, effort="fast"
    )
    at = np.flatnonzero(found.support[::size])

    # One width for all would leave too much noise in the weak orientations of a shallow dipole.
    moments = found.solution.reshape(*gains.shape, -1)[at] / gains[at, :, None]
    variances = np.square(moments).sum(axis=2).mean(axis=1, keepdims=True)
    signals = _ridge_fit(fields[at], noise / variances / gains[at] ** 2, data)
    moments = axes[at, :size].mT @ (signals / gains[at, :, None])
    order = np.argsort(-np.linalg.norm(signals, axis=(1, 2)), stable=True)
    return DipoleFit(at[order], moments[order], data - (fields[at] @ signals).sum(axis=0))


def _principal_signals(data: HostArray) -> HostArray:
    """(M, T) → (M, min(M, T)), strongest first, which every set of dipoles fits equally well."""
    vectors, values, _ = np.linalg.svd(data, full_matrices=False)
    return np.asarray(vectors * values)


def _side_by_side(fields: HostArray) -> HostArray:
    """(L, M, G) → (M, L·G)."""
    return fields.swapaxes(0, 1).reshape(fields.shape[1], -1)


def _search(
    solver: Solver, fields: HostArray, y: HostArray, positions: HostArray, count: int | None
) -> Result:
    """The least-squares fit. Every orientation takes part, or what it sees would be a dipole."""
    locations, channels, size = fields.shape
    everywhere = partial(solver.solve, group_size=size)
    longest = min(2 * (channels // size) // 3, _PATH_LENGTH)
    if longest < (count or 1) + _SPARE or locations < longest * (1 + _NEIGHBOURS):
        return everywhere(y, count or "dominant")

    # A path prices every swap at every count, which is slow among thousands of locations. So it is
    # traced among those that a few fits choose, with others in case exact fits choose too few.
    chosen = np.arange(locations) % (locations // longest) == 0
    for trial in {count or 2, longest // 4, longest // 2, longest}:
        chosen |= everywhere(y[:, :_TRIAL_SIGNALS], trial, effort="fast").support[::size]
    if count is None:
        count = _clear_count(_side_by_side(fields[chosen]), y, size, longest)
    if count is None:
        count = int(everywhere(y, "dominant").support.sum()) // size
    if count == 0:
        return everywhere(y, 0)

    # Coming down from a larger count moves several dipoles at once, which single swaps cannot.
    near = np.unique(KDTree(positions).query(positions[chosen], 1 + _NEIGHBOURS)[1])
    most = min(count + _SPARE, channels // size)
    path = solve_path(_side_by_side(fields[near]), y, most, group_size=size, effort="fast")
    start = np.zeros((locations, size, y.shape[1]))
    start[near] = path.solution[count - 1].reshape(len(near), size, -1)
    return everywhere(y, count, start=start.reshape(-1, y.shape[1]), effort="fast")


def _clear_count(phi: HostArray, y: HostArray, size: int, longest: int) -> int | None:
    """The dominant groups of a shortlist; None if they stand out by no more than it may err."""
    found = solve(phi, y, "dominant", group_size=size)
    if not (count := int(found.support.sum()) // size):
        return 0
    residuals = solve_path(phi, y, longest, group_size=size, effort="fast").residual
    half = residuals[longest // 2 - 1]
    whole = residuals[-1]
    fall = found.residual ** ((longest - longest // 2) / count / _CLEAR)
    return count if fall * half <= whole else None


def _ridge_fit(fields: HostArray, ridge: HostArray, data: HostArray) -> HostArray:
    """The (K, G, T) coefficients of `fields` (K, M, G), with a (K, G) `ridge`."""
    matrix = np.vstack([_side_by_side(fields), np.diag(np.sqrt(ridge).ravel())])
    padded = np.pad(data, ((0, ridge.size), (0, 0)))
    return np.asarray(np.linalg.lstsq(matrix, padded)[0].reshape(*ridge.shape, -1))
