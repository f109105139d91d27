"""The rows that each way of counting finds on data with an error of its own.

`python -m benchmarks.counts FOLDER ...` looks in the folders for the files that docs/counting.md
names, and leaves out what it does not find.
"""

import argparse
from collections.abc import Iterator
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.io import loadmat
from scipy.signal import savgol_filter

import mmv_gpu as mmv
from benchmarks.published import Matrix
from benchmarks.records import OUTPUT, Row, markdown_table, save

COUNTS = {"default": None, "dominant": "dominant"}
TERMS = [one for order in range(4) for one in combinations_with_replacement(range(3), order)]
LORENZ_TERMS = [(0,), (1,), (2,), (0, 1), (0, 2)]


def lorenz(noise: float, seed: int) -> tuple[Matrix, Matrix]:
    """A cubic library (2000, 20) of the smoothed states, and their derivatives (2000, 3)."""

    def field(_: float, x: Matrix) -> list[float]:
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    random = np.random.default_rng(seed)
    start = np.array([-8, 7, 27]) + random.standard_normal(3)
    x = solve_ivp(field, (0, 20), start, t_eval=np.arange(2000) / 100, rtol=1e-7).y.T
    x = x + noise * x.std(axis=0) * random.standard_normal(x.shape)
    x, slopes = (savgol_filter(x, 11, 3, deriv=order, delta=0.01, axis=0) for order in (0, 1))
    return np.stack([x[:, list(one)].prod(axis=1) for one in TERMS], axis=1), slopes


def _lorenz_rows(trials: int) -> Iterator[Row]:
    truth = [one in LORENZ_TERMS for one in TERMS]
    for noise in (0, 0.01, 0.05):
        phi, y = map(np.stack, zip(*(lorenz(noise, seed) for seed in range(trials)), strict=True))
        supports = {name: mmv.solve(phi, y, count).support for name, count in COUNTS.items()}
        yield {
            "data": f"Lorenz, {noise:.0%} noise",
            **{
                name: f"right in {(one == truth).all(1).sum()} of {trials}"
                for name, one in supports.items()
            },
        }


def _recorded_rows(files: dict[str, Path]) -> Iterator[Row]:
    for name in ("usgs_semisynthetic", "ecg_ptb", "doa_respeaker"):
        if path := files.get(f"{name}.npz"):
            data = np.load(path)
            yield _counted(name, data["Phi"], data["Y"], data.get("S_true"))
    if "samson_1.mat" in files:
        image = loadmat(files["samson_1.mat"])["V"]
        library = loadmat(files["spectral_library_samson.mat"])["A"]
        yield _counted("Samson", library, image)
        yield _counted("Samson, non-negative", library, image, nonnegative=True)


def _counted(data: str, phi: Matrix, y: Matrix, truth: Matrix | None = None, **options: Any) -> Row:
    row: Row = {"data": data}
    for name, count in COUNTS.items():
        result = mmv.solve(phi, y, count, **options)
        rows = np.flatnonzero(result.support)
        row[name] = f"{len(rows)} rows" + (f" {rows.tolist()}" if len(rows) <= 6 else "")
        if truth is not None:
            row[name] += (
                f", error {np.linalg.norm(result.solution - truth) / np.linalg.norm(truth):.3f}"
            )
        row[name] += ", with the note" * ("solve_path" in str(result))
    return row


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--out", type=Path, default=OUTPUT)
    options = parser.parse_args(arguments)
    files = {path.name: path for folder in options.folders for path in folder.iterdir()}
    rows = [*_recorded_rows(files), *_lorenz_rows(options.trials)]
    save(options.out / "counts.json", {"rows": rows})
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
