"""How often the default method finds the right rows: `python -m benchmarks.recovery`."""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import mmv_gpu as mmv
from benchmarks import problems
from benchmarks.problems import Drawn
from benchmarks.records import OUTPUT, markdown_table, save


class Case(NamedTuple):
    name: str
    draw: Callable[[np.random.Generator], Drawn]
    given_sparsity: bool = True


def _case(m: int, k: int, j: int, snr_db: float | None = None, n: int = 500, **kind: Any) -> Case:
    given = kind.pop("given_sparsity", True)
    noise = "no noise" if snr_db is None else f"{snr_db} dB"
    name = ", ".join([f"N={n}, M={m}, K={k}, J={j}", noise, *map(str, kind.values())])
    return Case(name, partial(problems.draw, n, m, k, j, snr_db, **kind), given)


_unknown = partial(_case, given_sparsity=False)
CASES = [
    _case(150, 120, 10),
    _case(150, 140, 10),
    _case(150, 148, 10),
    _case(62, 50, 10),
    _case(53, 50, 10),
    _case(150, 80, 2),
    _case(150, 100, 2),
    _case(150, 60, 1),
    _case(150, 75, 1),
    *(_case(150, 120, 10, values=kind) for kind in ("±1 values", "rank 5")),
    _case(150, 60, 2, values="±1 values"),
    *(_case(150, 120, 10, matrix=kind) for kind in ("0/1 matrix", "partial Fourier")),
    _case(150, 110, 10, 30),
    _case(150, 60, 10, 30, matrix="neighbours correlated 0.95"),
    Case("16 sensors, 1° grid, 4 sources 4° to 11° apart, J=20, 20 dB", problems.line_array),
    _unknown(150, 75, 10),
    _unknown(150, 130, 10),
    _unknown(150, 60, 1),
    _unknown(150, 50, 10, 20),
    _unknown(150, 5, 10, 10),
    _unknown(64, 15, 5, 25, n=200),
    _unknown(64, 15, 3, 25, n=200),
    _unknown(64, 15, 2, 25, n=200),
    _unknown(40, 8, 2, 25, n=100),
    _unknown(100, 5, 3, 25, n=30),
    Case("N=500, M=150, J=10, pure noise: no rows", problems.pure_noise, given_sparsity=False),
]


def is_recovered(case: Case, seed: int) -> bool:
    """The exact support; without noise, also an RMSE under 1e-5."""
    phi, y, truth, is_noisy = case.draw(np.random.default_rng(seed))
    support = truth.any(axis=1)
    result = mmv.solve(phi, y, int(support.sum()) if case.given_sparsity else None)
    is_close = is_noisy or problems.rmse(result.solution, truth) < 1e-5
    return bool(is_close and (result.support == support).all())


SMALL_CASES = {
    "Gaussian, 10 dB": partial(problems.draw, 20, 10, 4, 2, 10),
    "Gaussian, 0 dB": partial(problems.draw, 20, 10, 4, 2, 0),
    "correlated 0.95, 20 dB": partial(
        problems.draw, 20, 10, 4, 2, 20, matrix="neighbours correlated 0.95"
    ),
}
EFFORTS = ("fast", "normal", "thorough")


def reaches_optimum(drawn: Drawn, sparsity: int) -> list[bool]:
    """For each effort, whether the residual is the least of any support."""
    supports = np.array(list(itertools.combinations(range(drawn.phi.shape[1]), sparsity)))
    bases = np.linalg.qr(drawn.phi.T[supports].mT).Q
    explained = np.linalg.norm(bases.mT @ drawn.y, axis=(1, 2)).max() / np.linalg.norm(drawn.y)
    least = np.sqrt(1 - explained**2)
    results = [mmv.solve(drawn.phi, drawn.y, sparsity, effort=one) for one in EFFORTS]
    return [result.residual <= least * (1 + 1e-7) for result in results]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1000, help="of the first trial")
    parser.add_argument("--out", type=Path, default=OUTPUT)
    options = parser.parse_args(arguments)
    seeds = range(options.seed, options.seed + options.trials)

    rates = [
        {
            "problem": case.name,
            "sparsity": "given" if case.given_sparsity else "found",
            "recovered": sum(is_recovered(case, seed) for seed in seeds),
        }
        for case in tqdm(CASES, disable=None)
    ]
    optima = []
    for name, draw in SMALL_CASES.items():
        hits = np.sum([reaches_optimum(draw(np.random.default_rng(one)), 4) for one in seeds], 0)
        optima.append(
            {"N=20, M=10, K=4, J=2": name, **dict(zip(EFFORTS, hits.tolist(), strict=True))}
        )
    save(
        options.out / "recovery.json", {"trials": options.trials, "rates": rates, "optima": optima}
    )
    print(f"Of {options.trials} trials:", *map(markdown_table, (rates, optima)), sep="\n\n")


if __name__ == "__main__":
    main()
