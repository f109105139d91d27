"""Real signals, each to be coded by itself with a few columns of a dictionary. None is sparse."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from scipy.io import loadmat

from benchmarks.matrices import Matrix


class RealCase(NamedTuple):
    load: Callable[[Generator], tuple[Matrix, Matrix]]  # Φ (M, N), and signals as rows
    k: int
    batch: int = 10_000

    def draw(self, seed: int) -> tuple[Matrix, Matrix]:
        """Φ (M, N) with unit columns, and Y (B, M, 1). FileNotFoundError if the data is absent."""
        random = np.random.default_rng(seed)
        phi, signals = self.load(random)
        chosen = np.sort(random.choice(len(signals), self.batch, replace=False))
        phi = phi.astype(float)
        return phi / np.linalg.norm(phi, axis=0), signals[chosen, :, None].astype(float)


def cosines(side: int) -> Matrix:
    """(side², 4·side²): products of two cosines, each of 2·side frequencies, with unit norm."""
    waves = np.cos(np.pi / (2 * side) * np.outer(np.arange(side), np.arange(2 * side)))
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    waves /= np.linalg.norm(waves, axis=0)
    return np.kron(waves, waves)


def _patches(photograph: str, side: int, is_grey: bool) -> Matrix:
    """The patches at every fourth pixel of one of scikit-learn's photographs, less their means."""
    from sklearn.datasets import load_sample_image

    image = load_sample_image(photograph) / 255
    if is_grey:
        image = image.mean(axis=2)
    windows = sliding_window_view(image, (side, side), axis=(0, 1))[::4, ::4]
    patches = windows.reshape(windows.shape[0] * windows.shape[1], -1)
    return np.asarray(patches - patches.mean(axis=1, keepdims=True))


def _grey_patches(side: int, random: Generator) -> tuple[Matrix, Matrix]:
    return cosines(side), _patches("china.jpg", side, is_grey=True)


def _colour_patches(random: Generator) -> tuple[Matrix, Matrix]:
    """The dictionary is 768 patches of the other photograph."""
    atoms = _patches("china.jpg", 8, is_grey=False)
    atoms = atoms[atoms.std(axis=1) > 0.02]
    return random.choice(atoms, 768, replace=False).T, _patches("flower.jpg", 8, is_grey=False)


def _attention_keys(random: Generator) -> tuple[Matrix, Matrix]:
    with np.load(_data_file("attention_keys.npz")) as stored:
        return stored["Phi"], stored["Y"][:, :, 0]


def _jasper_ridge(random: Generator) -> tuple[Matrix, Matrix]:
    """Both files are in real_data/ of github.com/ricardoborsoi/MUA_SparseUnmixing."""
    library = loadmat(_data_file("spectral_library_jasperRidge.mat"))["A"]
    return library, loadmat(_data_file("jasperRidge2_R198.mat"))["Y"].T


def _data_file(name: str) -> Path:
    folder = os.environ.get("MMV_GPU_DATA")
    if folder is None or not Path(folder, name).exists():
        raise FileNotFoundError(f"{name} is absent; MMV_GPU_DATA names its folder")
    return Path(folder, name)


REAL_CELLS = {
    "grey patches, 8×8": RealCase(partial(_grey_patches, 8), 8),
    "grey patches, 16×16": RealCase(partial(_grey_patches, 16), 32),
    "colour patches": RealCase(_colour_patches, 16),
    "attention keys": RealCase(_attention_keys, 8),
    "hyperspectral pixels": RealCase(_jasper_ridge, 6),
}
