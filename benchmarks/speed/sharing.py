"""Gaps in Y, and a dictionary for each layer, beside the complete Y with one shared Φ."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import mmv_gpu as mmv
from benchmarks.problems import Case
from benchmarks.records import Row
from benchmarks.speed.timing import side_by_side

CASES = [Case(500, 150, 20, 1000, 1, 20), Case(500, 150, 20, 10, 256, 20)]
_LAYERS = 8


def measure(quick: bool, seed: int) -> list[Row]:
    rows = []
    for case in CASES[:1] if quick else CASES:
        for sparsity in (case.k, None):
            calls = _calls(case, sparsity, seed)
            plain, *others = side_by_side(list(calls.values()), 1 if quick else 3)
            ratios = dict(zip(list(calls)[1:], (one / plain for one in others), strict=True))
            rows.append({
                "N, M, K, J × batch": str(case),
                "K given": sparsity is not None,
                "plain, ms": 1e3 * plain,
                **ratios,
            })  # fmt: skip
    return rows


def _calls(case: Case, sparsity: int | None, seed: int) -> dict[str, Callable[[], object]]:
    phi, y, _ = case.draw(seed)
    calls: dict[str, Callable[[], object]] = {"plain": partial(mmv.solve, phi, y, sparsity)}
    for name, mask in _masks(y.shape, seed).items():
        calls[name] = partial(mmv.solve, phi, np.ma.masked_array(y, mask), sparsity)
    if case.batch > 1:
        # Each layer's rows have signs of their own, so its problems are just as hard.
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (_LAYERS, 1, case.m, 1))
        tokens = y.reshape(_LAYERS, -1, *y.shape[1:])
        calls[f"{_LAYERS} layers"] = partial(mmv.solve, signs * phi, signs * tokens, sparsity)
    return calls


def _masks(shape: tuple[int, ...], seed: int) -> dict[str, NDArray[Any]]:
    random = np.random.default_rng(seed)
    one, five, patterns = np.zeros((3, *shape), bool)
    one[0, 3, 0] = True
    five.flat[random.choice(five.size, 5, replace=False)] = True
    patterns[:, 4, ::2] = True
    patterns[:, 9, ::3] = True
    return {"1 entry missing": one, "5 entries missing": five, "4 patterns of gaps": patterns}
