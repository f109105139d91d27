"""The time of a call with each option, as a multiple of the plain call's."""

from functools import partial

import numpy as np

import mmv_gpu as mmv
from benchmarks.problems import Case
from benchmarks.records import Row
from benchmarks.speed.timing import side_by_side

CASES = [
    Case(100, 40, 5, 3, 1, 20),
    Case(500, 150, 50, 10, 256, 20),
    Case(128, 32, 8, 4, 2000, 20),
    Case(256, 64, 8, 1, 2000, 20),
]


def measure(quick: bool, seed: int) -> list[Row]:
    return [_compare(case, 1 if quick else 3, seed) for case in CASES[: 1 if quick else None]]


def _compare(case: Case, turns: int, seed: int) -> Row:
    """The options are mild, so that the problems stay as hard as they were."""
    phi, y, truth = case.draw(seed)
    random, noise_std = np.random.default_rng(seed), np.std(y - phi @ truth, axis=(1, 2))
    y, truth, noise_std = (one[0] if case.batch == 1 else one for one in (y, truth, noise_std))
    plain = partial(mmv.solve, phi, y, case.k)
    calls = {
        "weights": partial(plain, weights=random.uniform(0.8, 1.2, case.m)),
        "K unknown": partial(mmv.solve, phi, y),
        "noise_std": partial(mmv.solve, phi, y, noise_std=noise_std),
        "ridge": partial(plain, ridge=1e-3),
        "include": partial(mmv.solve, phi, y, case.k + 1, include=[0]),
        "start": partial(plain, start=truth + 0.1 * random.standard_normal(truth.shape)),
        "max_iter": partial(plain, max_iter=100),
        "noise_cov": partial(plain, noise_cov=0.9 * np.eye(case.m) + 0.1 / case.m),
    }
    first, *others = side_by_side([plain, *calls.values()], turns)
    ratios = {name: seconds / first for name, seconds in zip(calls, others, strict=True)}
    return {"N, M, K, J × batch": str(case), "plain, ms": 1e3 * first, **ratios}
