"""The residual that columns would leave if they were chosen blindly.

Among Gaussian columns, k of them leave (M − k)/M of a signal, spread evenly over M − k dimensions.
Where Φ's rows are unequally strong they leave far less, as any few columns span the strong
directions, and most of it lies in the next few. So both are measured on Φ itself.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.fit import rounding_ridge
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import (
    abs2,
    at_least,
    at_most,
    cast,
    conj,
    hermitian,
    identity,
    real,
    upload,
)
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array

_PROBES = 12
"""Random mixtures of all the columns, which stand for signals. Their 66 pairs give the dimensions
to about a sixth."""
_MOST_MEASURED = 256
"""Columns. More leave less still, so a fit on more is judged leniently."""


class BlindFit(NamedTuple):
    """Each is (B,), or (B or 1, counts) in a table."""

    misfit: Array  # the share of its energy that a signal keeps
    dimensions: Array  # over which that is spread: (Σλ)²/Σλ² of its covariance, per row of a group


def blind_fit(problem: ScaledProblem, counts: Array, width: int) -> BlindFit:
    """On `counts` (B,) groups, which are at most `width`."""
    backend = problem.backend
    unit = problem.unit
    size = problem.options.group_size
    # A power of two, so that few tables are made. Their first entries are all the same.
    rows = min(1 << (width * size - 1).bit_length(), unit.shape[1], _MOST_MEASURED)
    make = partial(_tables, unit, rows, size, rounding_ridge(problem))
    tables = unit.kept(("blind fit", rows, size), make)
    places = at_most(backend, counts * size, rows)
    if unit.shared:
        return BlindFit(*(backend.take(table[0, :], places) for table in tables))
    return BlindFit(*(backend.take_along(table, places[:, None])[:, 0] for table in tables))


def _tables(unit: UnitSensing, rows: int, group_size: int, rounding: float) -> BlindFit:
    """For 0 to so many `rows`."""
    backend = unit.backend
    xp = backend.xp
    n = unit.shape[1]
    matrices, channels = unit.scale.shape[:2]
    random = np.random.default_rng(0)
    signs = cast(
        backend, upload(backend, random.choice([-1, 1], (_PROBES, n)), unit.scale), unit.dtype
    )
    probes = unit.forward(xp.broadcast_to(signs, (matrices, channels, _PROBES, n)))
    columns = unit.columns(backend.asarray(np.tile(random.permutation(n)[:rows], (matrices, 1))))
    gram = backend.gram(columns) + rounding * identity(backend, rows, unit.dtype)
    coordinates = backend.inverse_cholesky(gram) @ columns @ hermitian(backend, probes)

    # Each column takes its coordinates' products out of the inner products of the probes.
    taken = conj(backend, coordinates)[..., :, None] * coordinates[..., None, :]
    taken = xp.cumulative_sum(taken, axis=2, include_initial=True)
    products = backend.gram(probes)[:, :, None, :, :] - taken
    energies = real(backend, xp.linalg.diagonal(products))
    energy = xp.mean(energies, axis=(1, 3))
    # Independent vectors of covariance λ have a mean squared inner product of Σλ².
    squares = xp.sum(abs2(backend, products), axis=(-2, -1)) - xp.sum(energies**2, axis=-1)
    squares = xp.mean(squares, axis=1) / (_PROBES * (_PROBES - 1))
    # A probe also holds the chosen columns themselves, which a wrong fit does not.
    others = upload(backend, np.maximum(n - np.arange(rows + 1), 1) / n, energy)
    misfit = energy / at_least(backend, energy[:, :1], rounding) / others
    dimensions = energy**2 / at_least(backend, squares, rounding**2) / group_size
    return BlindFit(at_least(backend, misfit, rounding), at_least(backend, dimensions, 0.5))
