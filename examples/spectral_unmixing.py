"""Mix four materials of a spectral library into an image, then find them and their abundances."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import mmv_gpu as mmv

MATERIALS, SIDE = 4, 24


def generated_library(bands: int = 200, count: int = 300) -> NDArray[np.float64]:
    """(bands, count): sloping reflectances, each with a few absorption dips."""
    random = np.random.default_rng(1)
    at = np.linspace(0, 1, bands)[:, None]
    centres, widths, depths = random.uniform([0, 0.01, 0.1], [1, 0.1, 0.6], (count, 5, 3)).T
    dips = (depths * np.exp(-(((at[:, None] - centres) / widths) ** 2))).sum(axis=1)
    left, right = random.uniform(0.3, 0.9, (2, count))
    return np.asarray((left + (right - left) * at) * np.exp(-dips))


def read_library(path: Path) -> NDArray[np.float64]:
    """(bands, count), from a .npy file or comma-separated numbers."""
    if path.suffix.lower() == ".npy":
        spectra = np.load(path)
    else:
        spectra = np.loadtxt(path, delimiter=",", encoding="utf-8-sig")
    if spectra.ndim != 2 or min(spectra.shape) < MATERIALS:
        raise ValueError(f"need at least {MATERIALS} bands and materials, not {spectra.shape}")
    return np.asarray(spectra, np.float64)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="spectral_unmixing.png")
parser.add_argument("--library", type=Path, help=".npy or bare .csv, one column per material")
arguments = parser.parse_args()
try:
    library = read_library(arguments.library) if arguments.library else generated_library()
except (OSError, ValueError) as error:
    parser.error(f"{arguments.library} is not a .npy or .csv matrix of numbers: {error}")

# Each material is most abundant near one corner, and a pixel's abundances add up to one.
random = np.random.default_rng(0)
true_materials = np.sort(random.choice(library.shape[1], MATERIALS, replace=False))
ramps = np.linspace([0, 1], [1, 0], SIDE).T
abundances = np.array([np.outer(down, across).ravel() for down in ramps for across in ramps])
pixels = library[:, true_materials] @ abundances  # (bands, pixels)
pixels += 0.01 * pixels.mean() * random.standard_normal(pixels.shape)  # 40 dB

# The count comes from the data. For a real image, which no library matches, ask for "dominant".
result = mmv.solve(library, pixels, nonnegative=True, sum_to_one=True)
found_materials = np.flatnonzero(result.support)
print(f"true materials {true_materials}, found {found_materials}, of {library.shape[1]}")

figure, axes = plt.subplots(2, MATERIALS, figsize=(10, 4.8), layout="constrained")
panels = {
    "true": (true_materials, abundances),
    "found": (found_materials, result.solution[found_materials]),
}
for row, (name, (materials, maps)) in zip(axes, panels.items(), strict=True):
    for ax, material, values in zip(row, materials, maps, strict=False):
        image = ax.imshow(values.reshape(SIDE, SIDE), vmin=0, vmax=1)
        ax.set(title=f"{name}: material {material}", xticks=[], yticks=[])
figure.colorbar(image, ax=axes, label="abundance")
figure.savefig(arguments.picture)
print(f"wrote {arguments.picture}")
