"""The README's picture: `python -m benchmarks.fields.samson_picture FOLDER`, as for `unmixing`."""

import argparse
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.io import loadmat

import mmv_gpu as mmv
from benchmarks.fields.unmixing import MATERIAL_OF
from benchmarks.records import OUTPUT


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, default=OUTPUT / "samson.png")
    arguments = parser.parse_args()
    spectra = loadmat(arguments.folder / "spectral_library_samson.mat", simplify_cells=True)
    library, pixels = spectra["A"], loadmat(arguments.folder / "samson_1.mat")["V"]
    result = mmv.solve(library, pixels, 3, nonnegative=True)

    figure, side = Figure((10, 2.4), layout="constrained"), math.isqrt(pixels.shape[1])
    first, *others = figure.subplots(1, 4, width_ratios=[1.7, 1, 1, 1])
    first.plot(library, color="0.88", linewidth=0.5)
    first.set(title=f"3 chosen of {library.shape[1]} spectra", xlabel="band", yticks=[])
    for row, axes, colour in zip(
        np.flatnonzero(result.support), others, ("Orange", "Green", "Blue"), strict=True
    ):
        first.plot(library[:, row], color=f"tab:{colour.lower()}")
        axes.imshow(result.solution[row].reshape(side, side).T, cmap=f"{colour}s")
        axes.set(title=spectra["material_names"][MATERIAL_OF[row]], xticks=[], yticks=[])
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output, dpi=90)


if __name__ == "__main__":
    main()
