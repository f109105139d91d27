"""Y reduced to what a fit depends on, and the dimensions that its noise has."""

from typing import NamedTuple

import numpy as np

from mmv_gpu._linalg.arrays import HostArray

# Noise does not fall so far from one singular value to the next, unless to the very last.
_CLEAR_GAP = 4


class Snapshots(NamedTuple):
    signals: HostArray
    """(M, rank of Y), of norm one, with the same Y·Yᴴ up to scale."""
    sensors: int
    """M, less the dimensions that were projected out of Y and the atoms alike."""
    independent: int
    """J, less the columns that depend on others."""
    prominent: int
    """How many of Y's singular values stand clear of the rest: there are as many sources."""
    exact: float
    """The misfit, as a share of ‖Y‖², under which only rounding is left."""


def compress(y: HostArray, on_grid: HostArray, *, double: bool) -> Snapshots:
    """`y` is (M, J) and not zero; `on_grid` holds the (M, P) unit atoms."""
    # Well above the precision, since an atom's phase of many turns loses digits.
    rounding = float(np.finfo(np.float64 if double else np.float32).eps) ** (2 / 3)
    basis, values, _ = np.linalg.svd(y, full_matrices=False)
    values /= np.linalg.norm(values)
    rank = int(np.sum(values > rounding))
    basis = basis[:, :rank]
    sensors, independent = y.shape
    if rank < min(y.shape):
        if np.abs(on_grid - basis @ (basis.conj().T @ on_grid)).max() < np.sqrt(rounding):
            sensors = rank
        else:
            independent = rank
    levels = np.maximum(values[:sensors][:-1], rounding)
    prominent = int(np.flatnonzero(levels[:-1] > _CLEAR_GAP * levels[1:]).max(initial=-1)) + 1
    return Snapshots(basis * values[:rank], sensors, independent, prominent, rounding**2)
