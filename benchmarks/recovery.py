"""How often the default method finds the right rows: `python -m benchmarks.recovery`.

With its default trials and seed, the run is checked against the record of quality.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from tqdm import tqdm

import mmv_gpu as mmv
from benchmarks.matrices import Matrix
from benchmarks.problems import Case, rmse
from benchmarks.quality import record
from benchmarks.records import OUTPUT, Row, markdown_table, save

PATH = record.FOLDER / "recovery.json"
_RECORDED_SEEDS = range(1000, 1050)
_ALLOWANCE = 2
"""Less than the cells get, as rounding matters less on these Φ."""


def _case(
    m: int, k: int, j: int, snr_db: float | None = None, kind: str = "", n: int = 500
) -> Case:
    return Case(n, m, k, j, 1, snr_db, kind)


GIVEN = [
    _case(150, 120, 10),
    _case(150, 140, 10),
    _case(150, 148, 10),
    _case(62, 50, 10),
    _case(53, 50, 10),
    _case(150, 80, 2),
    _case(150, 100, 2),
    _case(150, 60, 1),
    _case(150, 75, 1),
    _case(150, 120, 10, kind="±1 values"),
    _case(150, 120, 10, kind="rank 5"),
    _case(150, 60, 2, kind="±1 values"),
    _case(150, 120, 10, kind="0/1"),
    _case(150, 120, 10, kind="partial Fourier"),
    _case(150, 110, 10, 30),
    _case(150, 60, 10, 30, "coherent"),
    _case(16, 4, 20, 20, "line array", n=180),
]
UNKNOWN = [
    _case(150, 75, 10),
    _case(150, 130, 10),
    _case(150, 60, 1),
    _case(150, 50, 10, 20),
    _case(150, 5, 10, 10),
    _case(64, 15, 5, 25, n=200),
    _case(64, 15, 3, 25, n=200),
    _case(64, 15, 2, 25, n=200),
    _case(40, 8, 2, 25, n=100),
    _case(100, 5, 3, 25, n=30),
    _case(150, 0, 10),
]
SMALL_CASES = {
    "Gaussian, 10 dB": Case(20, 10, 4, 2, 1, 10),
    "Gaussian, 0 dB": Case(20, 10, 4, 2, 1, 0),
    "correlated 0.95, 20 dB": Case(20, 10, 4, 2, 1, 20, "coherent"),
}
EFFORTS = ("fast", "normal", "thorough")


def title(case: Case) -> str:
    noise = "no noise" if case.snr_db is None else f"{case.snr_db} dB"
    size = f"N={case.n}, M={case.m}, K={case.k}, J={case.j}"
    return ", ".join(filter(None, [size, noise if case.k else "pure noise", case.kind]))


def recovered(case: Case, is_given: bool, seeds: range) -> dict[str, int]:
    """The trials with the exact support and, without noise, an RMSE under 1e-5. Each has its Φ."""
    phis, ys, truths = zip(*map(case.draw, seeds), strict=True)
    y = np.concatenate(ys)
    truth = np.concatenate(truths)
    sparsity = case.k if is_given else None

    def count(solution: Matrix) -> int:
        is_right = (solution.any(axis=2) == truth.any(axis=2)).all(axis=1)
        if case.snr_db is None:
            is_right &= rmse(solution, truth) < 1e-5
        return int(is_right.sum())

    alone = [mmv.solve(phi, one, sparsity).solution for phi, one in zip(phis, y, strict=True)]
    together = mmv.solve(np.stack(phis), y, sparsity).solution
    return {"one by one": count(np.stack(alone)), "as one batch": count(together)}


def reaches_optimum(case: Case, seed: int) -> list[bool]:
    """For each effort, whether the residual is the least of any support."""
    phi, (y,), _ = case.draw(seed)
    supports = np.array(list(itertools.combinations(range(case.n), case.k)))
    bases = np.linalg.qr(phi.T[supports].mT).Q
    explained = np.linalg.norm(bases.mT @ y, axis=(1, 2)).max() / np.linalg.norm(y)
    least = np.sqrt(1 - explained**2)
    results = [mmv.solve(phi, y, case.k, effort=one) for one in EFFORTS]
    return [result.residual <= least * (1 + 1e-7) for result in results]


def optima(seeds: range) -> list[Row]:
    rows = []
    for name, case in SMALL_CASES.items():
        hits = np.sum([reaches_optimum(case, seed) for seed in seeds], axis=0)
        rows.append(
            {"N=20, M=10, K=4, J=2": name, **dict(zip(EFFORTS, hits.tolist(), strict=True))}
        )
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=len(_RECORDED_SEEDS))
    parser.add_argument("--seed", type=int, default=_RECORDED_SEEDS[0], help="of the first trial")
    parser.add_argument("--only", default="", help="the rows whose problems hold this text")
    parser.add_argument("--out", type=Path, default=OUTPUT)
    record.add_arguments(parser)
    options = parser.parse_args(arguments)
    seeds = range(options.seed, options.seed + options.trials)
    if seeds != _RECORDED_SEEDS and (options.rewrite or options.release):
        parser.error("the record holds only the default trials and seed")
    chosen = [
        (case, sparsity)
        for sparsity, cases in (("given", GIVEN), ("found", UNKNOWN))
        for case in cases
        if options.only in title(case)
    ]

    rates = []
    counts = {}
    for case, sparsity in tqdm(chosen, disable=None):
        found = recovered(case, sparsity == "given", seeds)
        rates.append({"problem": title(case), "sparsity": sparsity, **found})
        for way, solved in found.items():
            counts[f"{title(case)}, sparsity {sparsity}, {way}"] = record.Count(solved, len(seeds))
    tables = {"rates": rates, "optima": optima(seeds)}
    save(options.out / "recovery.json", {"trials": options.trials, **tables})
    print(f"Of {options.trials} trials:", *map(markdown_table, tables.values()), sep="\n\n")
    if seeds == _RECORDED_SEEDS:
        record.settle(PATH, counts, options, _ALLOWANCE)


if __name__ == "__main__":
    main()
