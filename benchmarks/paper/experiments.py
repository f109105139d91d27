"""What each table and figure runs."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import mmv_gpu as mmv
from benchmarks import published
from benchmarks.published import Matrix


class Point(NamedTuple):
    n: int = 500
    m: int = 150
    k: int = 50
    j: int = 10
    snr_db: float | None = None


class Instance(NamedTuple):
    """One problem, or several with a matrix each."""

    phi: Matrix
    y: Matrix
    truth: Matrix
    sparsity: int


Contender: TypeAlias = Callable[[Instance], Matrix]


def _method(name: str, *, sparsity: bool = True, noise: bool = False, **settings: Any) -> Contender:
    def run(one: Instance) -> Matrix:
        told = {"noise_std": np.std(one.y - one.phi @ one.truth, axis=(-2, -1))} if noise else {}
        rows = one.sparsity if sparsity else None
        return np.asarray(mmv.solve(one.phi, one.y, rows, method=name, **told, **settings).solution)

    return run


def _oracle(one: Instance) -> Matrix:
    """Least squares on the true rows."""
    return np.linalg.pinv(one.phi * np.any(one.truth.mT, axis=-2, keepdims=True)) @ one.y


def _plain(function: Callable[[Matrix, Matrix, int], Matrix], one: Instance) -> Matrix:
    return function(one.phi, one.y, one.sparsity)


TABLE_1 = {
    "auto": _method("auto"),
    "admm": _method("admm", rho=1, max_iter=1000),
    "somp": _method("somp"),
    "sniht": _method("sniht", max_iter=1000),
    "mfocuss": _method("mfocuss", sparsity=False, lam=1e-10),
    "spg": _method("spg", sparsity=False),
    "admm_l21": _method("admm_l21", sparsity=False, lam=1e-6, rho=1e-5, max_iter=1000),
    "msbl": _method("msbl", sparsity=False),
    "raormp": _method("raormp"),
}
# Where `spg` recovers ten signals at all, it needs far fewer iterations than these.
_AT_TEN_SIGNALS = {**TABLE_1, "spg": _method("spg", sparsity=False, max_iter=3000)}
# Table 1's weights suit exact data only. Under noise each method is told what it can use.
_UNDER_NOISE = {
    **{name: _method(name, noise=name in ("mfocuss", "spg", "admm_l21")) for name in TABLE_1},
    "auto, shrink": _method("auto", shrink=True),
    "true rows": _oracle,
}
_WITHOUT_STOP_RULE = {"admm, 1000 iterations": _method("admm", tol=0)}
_OURS = {name: TABLE_1[name] for name in ("admm", "auto")}
_PLAIN = {
    "plain N×N": partial(_plain, published.with_full_inverse),
    "plain SMW": partial(_plain, published.with_smw),
}


class Experiment(NamedTuple):
    points: Sequence[Point]
    contenders: Mapping[str, Contender]
    trials: int = 100
    timed: int = 3
    """The first so many are also timed."""
    together: int = 10
    """Trials solved as one batch, for their errors."""
    is_quick: Callable[[Point], bool] = lambda _: True


PHASE_N = 80
PHASE_MS = range(8, PHASE_N, 8)
PHASE_EIGHTHS = range(1, 8)

EXPERIMENTS = {
    "table2": Experiment([Point()], {**_WITHOUT_STOP_RULE, "auto": TABLE_1["auto"]}, 10, 10),
    "table3": Experiment([Point()], {**_WITHOUT_STOP_RULE, **_OURS}, 10, 10),
    "table4": Experiment([Point(5000, 1500, 500)], {**_PLAIN, **_OURS}, 10, together=1),
    "figure2": Experiment([Point(k=k) for k in range(25, 151, 25)], _AT_TEN_SIGNALS),
    "figure3": Experiment([Point(m=int(500 / (1.6 * at))) for at in range(1, 6)], _AT_TEN_SIGNALS),
    "figure4": Experiment([Point(j=2**power) for power in range(6)], TABLE_1),
    "figure5": Experiment(
        [Point(n, n // 3, n // 10) for n in (100, 500, 1000, 1500, 3000)],
        TABLE_1,
        is_quick=lambda point: point.n <= 1500,
    ),
    "phase": Experiment(
        [
            Point(PHASE_N, m, m * eighths // 8, j)
            for j in (1, 4, 10)
            for m in PHASE_MS
            for eighths in PHASE_EIGHTHS
        ],
        TABLE_1,
        timed=0,
        is_quick=lambda point: point.m % 24 == 0 and (8 * point.k // point.m) % 2 == 0,
    ),
    "noise": Experiment(
        [Point(k=75, snr_db=level) for level in range(0, 51, 10)], _UNDER_NOISE, timed=0
    ),
}
