"""More sources than sensors: a nested array of 8, whose differences fill 39 places."""

from typing import NamedTuple

import numpy as np

from benchmarks.activity import sample_covariance
from benchmarks.matrices import Matrix

POSITIONS = np.array([1, 2, 3, 4, 5, 10, 15, 20])
"""In half wavelengths."""


class Scene(NamedTuple):
    bearings: Matrix  # (B, K), in degrees and in rising order
    covariance: Matrix  # (B, 8, 8)


def steering(degrees: Matrix, positions: Matrix = POSITIONS) -> Matrix:
    """(..., N) → (..., M, N)."""
    return np.asarray(
        np.exp(1j * np.pi * positions[:, None] * np.sin(np.radians(degrees))[..., None, :])
    )


def draw_scene(sources: int, snapshots: int, snr_db: float, batch: int, seed: int = 0) -> Scene:
    """Sources of power 1 from −60° to 60°, each within 2° of an even spacing and off any grid."""
    random = np.random.default_rng(seed)
    bearings = np.linspace(-60, 60, sources) + random.uniform(-2, 2, (batch, sources))
    signals, noise = (
        random.standard_normal((batch, rows, snapshots, 2)) @ [1, 1j] / np.sqrt(2)
        for rows in (sources, len(POSITIONS))
    )
    return Scene(
        bearings, sample_covariance(steering(bearings) @ signals + noise * 10 ** (-snr_db / 20))
    )


def coarray_music(covariance: Matrix, grid: Matrix, sources: int) -> Matrix:
    """The bearings of the highest peaks, from the Toeplitz matrix of the mean at each lag."""
    lags = POSITIONS[:, None] - POSITIONS
    places = np.arange(lags.max() + 1)
    means = np.array([covariance[lags == lag].mean() for lag in range(-lags.max(), lags.max() + 1)])
    toeplitz = means[places[:, None] - places + lags.max()]
    # Its square is the spatially smoothed covariance.
    noise_space = np.linalg.eigh(toeplitz @ toeplitz)[1][:, :-sources]
    spectrum = 1 / np.sum(abs(noise_space.conj().T @ steering(grid, places)) ** 2, axis=0)
    is_peak = (spectrum > np.roll(spectrum, 1)) & (spectrum >= np.roll(spectrum, -1))
    return np.sort(grid[np.argsort(-spectrum * is_peak)[:sources]])
