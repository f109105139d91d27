"""How many samples a tall problem really has: zero rows add none, and nor do copies of them all."""

import numpy as np

from mmv_gpu._call.placed import Placed
from mmv_gpu._linalg.arrays import HostArray, cast, real, upload
from mmv_gpu.backend import Array

_STEPS = 1e11
"""Rows are told apart to so many parts of the largest; the QR factors keep more digits."""


def independent_samples(placed: Placed, y: Array) -> HostArray | None:
    """(B, C) for (B, C, J, M) `y`, or None where every row plainly counts.

    A random mixture of a row's entries is its key: equal rows have equal keys, and others almost
    surely have not. If the copies of all rows have a common factor, the data was repeated.
    """
    backend = placed.sensing.backend
    signals, m = y.shape[2:]
    random = np.random.default_rng(0)

    def mixture(length: int) -> Array:
        weights = 1 + random.random((1, 1, 1, length))
        return cast(backend, upload(backend, weights, y), y.dtype)

    def keys(rows: Array) -> HostArray:
        found = backend.to_host(real(backend, rows))[:, :, 0, :].astype(np.float64)
        largest = abs(found).max(axis=-1, keepdims=True)
        return np.asarray(found / np.where(largest > 0, largest, 1))

    assert placed.basis is not None
    weights = mixture(placed.sensing.shape[1]) * placed.unit.scale
    of_phi = keys(placed.basis.signals(backend, placed.sensing.forward(weights)))
    if not _has_repeats(of_phi).any():
        return None
    of_y = keys(mixture(signals) @ y)
    both = np.round((of_y + np.e * of_phi) * _STEPS)
    samples = np.full(y.shape[:2], m)
    for place in zip(*np.nonzero(_has_repeats(of_y)), strict=True):
        nonzero = both[place][both[place] != 0]
        _, copies = np.unique(nonzero, return_counts=True)
        # Discrete data repeats by chance too, but not every row by the same factor.
        samples[place] = copies.sum() // max(np.gcd.reduce(copies), 1)
    return samples


def _has_repeats(keys: HostArray) -> HostArray:
    ordered = np.sort(np.round(keys * _STEPS), axis=-1)
    return np.asarray((ordered[..., 1:] == ordered[..., :-1]).any(axis=-1))
