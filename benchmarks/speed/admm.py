"""What an iteration of `method="admm"` costs, beside one product with Φ and beside plain NumPy."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import mmv_gpu as mmv
from benchmarks import published
from benchmarks.problems import Case
from benchmarks.records import Row
from benchmarks.speed.timing import side_by_side

_CASES = (Case(5000, 1500, 500, 10), Case(500, 150, 50, 10, 256), Case(256, 64, 8, 4, 4000))
_FEW = 10
_MANY = 70
"""Iterations. The difference of the two calls leaves out the factor and the checks."""
_PLAIN_PROBLEMS = 32
"""Plain NumPy loops over a batch, so it is timed on so many problems and scaled."""


def measure(quick: bool, seed: int) -> list[Row]:
    cases = [Case(500, 150, 50, 10, 4)] if quick else _CASES
    return [_row(case, 1 if quick else 5, seed) for case in cases]


def _row(case: Case, turns: int, seed: int) -> Row:
    phi, y, _ = case.draw(seed)
    some = y[:_PLAIN_PROBLEMS]

    def ours(iterations: int) -> None:
        mmv.solve(phi, y, case.k, method="admm", tol=0, max_iter=iterations)

    def plain(iterations: int) -> None:
        for one in some:
            published.with_smw(phi, one, case.k, iterations=iterations, tol=0)

    calls = [partial(solve, count) for solve in (ours, plain) for count in (_FEW, _MANY)]
    with warnings.catch_warnings(action="ignore", category=mmv.ConvergenceWarning):
        seconds = side_by_side([*calls, *_products(phi, case.batch * case.j)], turns)
    ours_few, ours_many, plain_few, plain_many, *products = seconds
    iteration = (ours_many - ours_few) / (_MANY - _FEW)
    plain_iteration = (plain_many - plain_few) / (_MANY - _FEW) * len(y) / len(some)
    return {
        "N, M, K, J × batch": str(case),
        "product, ms": 1000 * min(products),
        "iteration, ms": 1000 * iteration,
        "in products": iteration / min(products),
        "plain NumPy, in products": plain_iteration / min(products),
        "speed against plain NumPy": plain_iteration / iteration,
    }


def _products(phi: published.Matrix, signals: int) -> list[Callable[[], object]]:
    """Φ or its transpose times all the signals, in each layout. The quickest is the yardstick."""
    m, n = phi.shape
    return [
        partial(np.matmul, phi, np.ones((n, signals))),
        partial(np.matmul, np.ones((signals, n)), phi.T),
        partial(np.matmul, np.ones((signals, m)), phi),
    ]
