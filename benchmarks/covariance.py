"""`solve_covariance` beside each field's usual method. Run `python -m benchmarks.covariance`."""

import argparse
import time
from itertools import product

import numpy as np

import mmv_gpu as mmv
from benchmarks.activity import coordinate_descent, draw_activity, sample_covariance
from benchmarks.matrices import Matrix
from benchmarks.nested_array import coarray_music, draw_scene, steering
from benchmarks.records import OUTPUT, Row, markdown_table, save

PILOT_LENGTH = 100
DEVICES = [(1000, 50, 32, 0), (1000, 150, 128, 10), (2000, 100, 64, 5), (2000, 200, 128, 10)]
"""N, K, J and the SNR in dB."""
SOURCES = 12
RESOLVED_DEGREES = 2


def detection(
    n: int, k: int, j: int, snr_db: float, spread_db: float, trials: int, seed: int
) -> Row:
    """Both know the noise. Coordinate descent's threshold is set to give as many false alarms."""
    data = draw_activity(
        n, PILOT_LENGTH, k, j, snr_db=snr_db, spread_db=spread_db, batch=trials, seed=seed
    )
    covariance = sample_covariance(data.y)
    began = time.perf_counter()
    powers = np.array([coordinate_descent(data.phi, one, data.noise_std**2) for one in covariance])
    their_time = time.perf_counter() - began
    of_silent = np.sort(powers[~data.is_active])[::-1]

    row: Row = {"N, K, J": f"{n}, {k}, {j}", "SNR, dB": snr_db, "spread, dB": spread_db}
    for name, sparsity in (("K given", k), ("K found", None)):
        began = time.perf_counter()
        support = mmv.solve_covariance(
            data.phi, covariance, sparsity, snapshots=j, noise_std=data.noise_std
        ).support
        ratio = (time.perf_counter() - began) / their_time
        threshold = of_silent[np.count_nonzero(support[~data.is_active])]
        ours = 100 * np.mean(~support[data.is_active])
        theirs = 100 * np.mean(powers[data.is_active] <= threshold)
        row[f"{name}: missed, %"] = f"{ours:.1f} ({theirs:.1f})"
        row[f"{name}: time"] = round(ratio, 1)
    return row


def scored(name: str, found: list[Matrix], bearings: Matrix) -> Row:
    """The error is of the trials in which every source has one estimate near it."""
    errors = [one - true for one, true in zip(found, bearings, strict=True) if len(one) == SOURCES]
    errors = [one for one in errors if abs(one).max() < RESOLVED_DEGREES]
    error = round(float(np.sqrt(np.mean(np.square(errors)))), 3)
    return {"method": name, "resolved": f"{len(errors)} of {len(found)}", "RMS error, °": error}


def nested_array(seed: int, snapshots: int = 500) -> list[Row]:
    grid = np.arange(-80, 80.1, 0.25)
    bearings, covariance = draw_scene(SOURCES, snapshots, snr_db=0, batch=20, seed=seed)
    music = [coarray_music(one, grid, SOURCES) for one in covariance]
    rows = [scored("coarray MUSIC, count given", music, bearings)]
    for name, sparsity, noise_std in (("given", SOURCES, 1), ("found", None, None)):
        result = mmv.solve_covariance(
            steering(grid), covariance, sparsity, snapshots=snapshots, noise_std=noise_std
        )
        found = [grid[support] for support in result.support]
        rows.append(scored(f"`solve_covariance`, count and noise {name}", found, bearings))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    devices = [
        detection(*size, spread_db, arguments.trials, arguments.seed)
        for size, spread_db in product(DEVICES, (0, 20))
    ]
    array = nested_array(arguments.seed)
    save(OUTPUT / "covariance.json", vars(arguments) | {"devices": devices, "array": array})
    print(markdown_table(devices), markdown_table(array), sep="\n\n")


if __name__ == "__main__":
    main()
