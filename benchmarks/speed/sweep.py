"""Seeded random problems of every kind, against SPAMS, or our `somp` where it cannot run."""

import math

import numpy as np

from benchmarks.problems import GROUP_SIZE, Case
from benchmarks.records import Row
from benchmarks.speed.cells import against, summary
from benchmarks.speed.contestants import OURS, UNTOLD
from benchmarks.speed.race import processes_for, race

KINDS = ("", "coherent", "0/1", "complex", "non-negative", "grouped", "own Φ")
_FORMS = (*KINDS, "tall", "many signals")
_FOR_SPAMS = ("", "coherent", "0/1")
_WORK = 1e9
"""A batch has at most about so many times N·M·K·J multiplications."""


def measure(quick: bool, seed: int) -> list[Row]:
    rows = []
    with processes_for([OURS, UNTOLD, "SPAMS", "our somp"]) as processes:
        for number, case in enumerate(random_cases(len(_FORMS) * (1 if quick else 5), seed)):
            peer = "SPAMS" if case.kind in _FOR_SPAMS else "our somp"
            three = {name: processes[name] for name in (OURS, UNTOLD, peer)}
            rows.append({"cell": number, **against(race(three, case, 2, seed + number), case)})
    return [*rows, *summary(rows)]


def random_cases(count: int, seed: int) -> list[Case]:
    random = np.random.default_rng(seed)
    return [_random_case(_FORMS[number % len(_FORMS)], random) for number in range(count)]


def _random_case(form: str, random: np.random.Generator) -> Case:
    def between(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    m = round(between(24, 400))
    n = GROUP_SIZE * round(m * between(2, 8) / GROUP_SIZE)
    j = round(between(50, 1000) if form == "many signals" else between(1, 24))
    # Up to about the load that a greedy method can carry.
    k = max(round(m * between(0.04, 0.15 if j < 3 else 0.3)), 2)
    if form == "tall":
        m, n = n, m
    if form == "grouped":
        k = max(k // GROUP_SIZE, 1)
    most = _WORK / (n * m * max(k * j, 200 * (form == "own Φ")))
    batch = 1 if random.random() < 0.25 else round(between(2, min(max(most, 2.1), 2000)))
    snr_db = (None, 30, 20, 10)[random.integers(4)]
    return Case(n, m, k, j, batch, snr_db, form if form in KINDS else "")
