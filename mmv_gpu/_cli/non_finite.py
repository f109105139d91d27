"""Say where in its file an input holds the NaN or infinity that the solver refused."""

from collections.abc import Mapping

import numpy as np

from mmv_gpu._cli.files import FileError, Loaded
from mmv_gpu._linalg.arrays import HostArray


def refuse_non_finite(inputs: Mapping[str, Loaded]) -> None:
    """Raise FileError for the first such entry that no zero weight marks as missing."""
    for name, loaded in inputs.items():
        if not isinstance(loaded.array, np.ndarray):
            continue
        is_bad = ~np.isfinite(loaded.array)
        if "weights" in inputs and name in ("phi", "y"):
            is_bad &= _is_weighted(inputs["weights"].array, is_bad.ndim, name)
        if is_bad.any():
            index = np.unravel_index(is_bad.argmax(), is_bad.shape)
            raise FileError(f"{loaded.path}: {_describe(loaded, [int(at) for at in index])}")


def _is_weighted(weights: HostArray, ndim: int, name: str) -> HostArray:
    """Which entries of Y count, or which rows of Phi; it broadcasts to their `ndim` axes."""
    counts = weights.astype(bool)
    if counts.ndim == 1:
        return counts if ndim == 1 else counts[:, None]
    if name == "y":
        return counts
    batch_axes = range(counts.ndim - ndim)  # those that share this Phi
    return np.asarray(counts.any(axis=(*batch_axes, -1)))[..., None]


def _describe(loaded: Loaded, index: list[int]) -> str:
    is_nan = np.isnan(loaded.array[tuple(index)])
    if loaded.rows is None:
        stored = [*index[:-2], *reversed(index[-2:])] if loaded.is_transposed else index
        return f"holds {'NaN' if is_nan else 'infinity'} at {stored}, counting from 0"
    place = [loaded.rows[index[0]], loaded.columns[index[1] if len(index) > 1 else 0]]
    row, column = reversed(place) if loaded.is_transposed else place
    problem = "the cell is NaN or missing" if is_nan else "the cell is infinite"
    if loaded.selection.flag in ("--phi", "--y"):
        problem += "; a zero in --weights marks a missing entry"
    return f"row {row + 1}, column {column + 1}: {problem}"
