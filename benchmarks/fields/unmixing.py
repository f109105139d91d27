"""Samson beside greedy and full NNLS: `python -m benchmarks.fields.unmixing FOLDER`.

FOLDER holds samson_1.mat and spectral_library_samson.mat, from real_data/ of
github.com/ricardoborsoi/MUA_SparseUnmixing.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat
from scipy.optimize import nnls

import mmv_gpu as mmv
from benchmarks.records import OUTPUT, Row, markdown_table, save

Array: TypeAlias = NDArray[Any]

COUNTS = (3, 6, 12)
MATERIAL_OF = np.repeat([0, 1, 2], [30, 30, 45])
"""For each spectrum of the library."""
SUM_WEIGHT = 1e4
"""Of the row of ones by which FCLS imposes the sum."""


def least_squares(library: Array, pixels: Array, sum_to_one: bool) -> Array:
    """(N, J) abundances, a pixel at a time: NNLS, or fully constrained least squares (FCLS)."""
    if sum_to_one:
        library, pixels = (
            np.pad(one, ((0, 1), (0, 0)), constant_values=SUM_WEIGHT) for one in (library, pixels)
        )
    basis, factor = np.linalg.qr(library)  # so that each pixel's problem is square
    steps = 30 * library.shape[1]
    return np.transpose([nnls(factor, one, maxiter=steps)[0] for one in pixels.T @ basis])


def greedy(library: Array, pixels: Array, count: int, sum_to_one: bool) -> Array:
    """Add, `count` times, the spectrum with which the constrained fit is best."""

    def misfit(rows: list[int]) -> float:
        columns = library[:, rows]
        return float(np.linalg.norm(pixels - columns @ least_squares(columns, pixels, sum_to_one)))

    rows: list[int] = []
    for _ in range(count):
        rows = min(([*rows, row] for row in range(library.shape[1]) if row not in rows), key=misfit)
    abundances = np.zeros((library.shape[1], pixels.shape[1]))
    abundances[rows] = least_squares(library[:, rows], pixels, sum_to_one)
    return abundances


def ours(library: Array, pixels: Array, count: Any, sum_to_one: bool) -> Array:
    result = mmv.solve(library, pixels, count, nonnegative=True, sum_to_one=sum_to_one)
    return np.asarray(result.solution)


def compare(library: Array, pixels: Array, sum_to_one: bool) -> Iterator[Row]:
    full = "FCLS" if sum_to_one else "NNLS"
    methods: dict[str, Callable[..., Array]] = {}
    for count in COUNTS:
        methods[f"ours, {count}"] = partial(ours, count=count)
        methods[f"greedy {full}, {count}"] = partial(greedy, count=count)
    methods["ours, dominant"] = partial(ours, count="dominant")
    methods[f"full {full}"] = least_squares
    for name, method in methods.items():
        began = time.perf_counter()
        abundances = method(library, pixels, sum_to_one=sum_to_one)
        seconds, used = time.perf_counter() - began, abundances.any(axis=1)
        residual = np.linalg.norm(pixels - library @ abundances) / np.linalg.norm(pixels)
        yield {
            "sum to one": sum_to_one,
            "method": name,
            "spectra": int(used.sum()),
            "materials": len(set(MATERIAL_OF[used])),
            "residual, %": 100 * float(residual),
            "seconds": seconds,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take only every so many pixels")
    parser.add_argument("--output", type=Path, default=OUTPUT / "unmixing.json")
    arguments = parser.parse_args()
    library = loadmat(arguments.folder / "spectral_library_samson.mat")["A"].astype(float)
    pixels = loadmat(arguments.folder / "samson_1.mat")["V"][:, :: arguments.every].astype(float)
    ours(library, pixels[:, :9], 2, False)  # imports are no part of a time
    rows = [row for flag in (False, True) for row in compare(library, pixels, flag)]
    save(arguments.output, {"pixels": pixels.shape[1], "rows": rows})
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
