"""What `shrink=True` gains over least squares, and costs. Run `python -m benchmarks.shrink`."""

import argparse
import time
import warnings
from functools import partial
from itertools import product

import numpy as np

import mmv_gpu as mmv
from benchmarks.activity import draw_activity
from benchmarks.matrices import Matrix
from benchmarks.records import OUTPUT, Row, markdown_table, save

N, M, K, J = 500, 150, 50, 10
BATCH = 200
FOR_RIVALS = 10
"""The problems on which the errors of M-SBL and M-FOCUSS are measured."""


def error_db(solution: Matrix, truth: Matrix) -> float:
    return round(float(20 * np.log10(np.linalg.norm(solution - truth) / np.linalg.norm(truth))), 2)


def measure(snr_db: float, spread_db: float, seed: int) -> Row:
    phi, y, _, noise_std, truth = draw_activity(
        N, M, K, J, snr_db=snr_db, spread_db=spread_db, batch=BATCH, is_complex=False, seed=seed
    )
    solve = partial(mmv.solve, phi, y, K)
    row: Row = {"SNR, dB": snr_db, "spread, dB": spread_db}
    seconds = {}
    for name, shrink in (("least squares", False), ("shrink", True)):
        times = []
        for _ in range(2):
            began = time.perf_counter()
            result = solve(shrink=shrink)
            times.append(time.perf_counter() - began)
        seconds[shrink] = min(times)
        row[name] = error_db(result.solution[:FOR_RIVALS], truth[:FOR_RIVALS])
    for method in ("msbl", "mfocuss"):
        with warnings.catch_warnings(action="ignore", category=mmv.ConvergenceWarning):
            rival = mmv.solve(phi, y[:FOR_RIVALS], method=method, noise_std=noise_std, max_iter=50)
        row[method] = error_db(rival.solution, truth[:FOR_RIVALS])
    return row | {"time": round(seconds[True] / seconds[False], 2)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    rows = [measure(snr, spread, seed) for spread, snr in product((0, 20), (0, 5, 10, 40))]
    save(OUTPUT / "shrink.json", {"seed": seed, "rows": rows})
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
