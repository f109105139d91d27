"""Each contestant's best BLAS kernel, found by trial.

NumPy and SPAMS each bring an OpenBLAS, which picks its kernel when it is loaded. An old one may
pick badly on a new processor, and some kernels give wrong answers there, or crash.
"""

import os
import platform
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager
from statistics import geometric_mean
from unittest.mock import patch

from threadpoolctl import threadpool_info

from benchmarks.problems import Case
from benchmarks.records import Row
from benchmarks.speed.cases import check
from benchmarks.speed.contestants import CONTESTANTS, OURS, Task
from benchmarks.speed.timing import own_process, timings

_OWN_CHOICE = "its own choice"
_FORCED = ("Haswell", "SkylakeX") if platform.machine() in ("x86_64", "AMD64") else ()
_LIBRARY_OF = {OURS: "numpy", "SPAMS": "spams"}
"""Every other contestant runs as we do."""
_TRIALS = (Case(500, 150, 30, 10, 64), Case(1536, 512, 6, 1, 500))
"""Easy enough for any correct solver, and mostly products of matrices."""
_CLEARLY_FASTER = 0.9
"""Times vary, so a library keeps its own choice unless another takes this share of its time."""

_settings: dict[str, str] = {}


def measure(quick: bool, seed: int) -> list[Row]:
    rows = []
    for name in _LIBRARY_OF:
        tried = [_try(name, setting, seed) for setting in (_OWN_CHOICE, *_FORCED)]
        right = [row for row in tried if row["answers"] == "right"]
        best = min(right, key=_handicapped_ms, default=None)
        rows += [{**row, "chosen": row is best} for row in tried]
    return rows


def use(rows: list[Row]) -> dict[str, str]:
    """Start later processes as these rows of `measure` chose. Returns each contestant's kernel."""
    chosen = [row for row in rows if row["chosen"]]
    _settings.update({row["contestant"]: row["setting"] for row in chosen})
    return {row["contestant"]: row["kernel"] for row in chosen}


@contextmanager
def process_for(name: str, setting: str | None = None) -> Iterator[Executor]:
    """A fresh process for that contestant. Before `use`, it inherits the environment."""
    setting = setting or _settings.get(name if name in _LIBRARY_OF else OURS)
    with own_process() as process:
        with patch.dict(os.environ):
            if setting is not None:
                os.environ.pop("OPENBLAS_L2_SIZE", None)
                os.environ.pop("OPENBLAS_CORETYPE", None)
                if setting != _OWN_CHOICE:
                    os.environ["OPENBLAS_CORETYPE"] = setting
            process.submit(int).result()  # a process starts at its first task
        yield process


def _handicapped_ms(row: Row) -> float:
    return float(row["ms"] * (_CLEARLY_FASTER if row["setting"] == _OWN_CHOICE else 1))


def _try(name: str, setting: str, seed: int) -> Row:
    try:
        with process_for(name, setting) as process:
            outcome = process.submit(_run_trials, name, seed).result()
    except BrokenExecutor:
        outcome = {"answers": "crashed"}
    except ImportError as error:
        outcome = {"answers": f"not available: {error}"}
    return {"contestant": name, "setting": setting, **outcome}


def _run_trials(name: str, seed: int) -> Row:
    is_right = True
    times = []
    for case in _TRIALS:
        phi, y, truth = case.draw(seed)
        entry = CONTESTANTS[name](Task(phi, y, case.k, 0.0, {}))
        is_right &= check(entry.solutions(entry.run()), truth)["error"] < 1e-6
        times.append(min(timings(entry.run, 0.2)))
    kernels = [
        library["architecture"]
        for library in threadpool_info()
        if "architecture" in library and _LIBRARY_OF[name] in library["filepath"]
    ]
    return {
        "kernel": ", ".join(kernels) or "unknown",
        "answers": "right" if is_right else "wrong",
        "ms": 1e3 * geometric_mean(times),
    }
