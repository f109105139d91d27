"""`mmv-gpu demo`: solve generated problems and compare with the truth."""

import time

import numpy as np

from mmv_gpu import make_problem, solve
from mmv_gpu._devices import best_device

_N = 500
_M = 150
_K = 50
_J = 10
_BATCH = 16
_METHODS = ("auto", "admm")


def run_demo(device: str) -> None:
    # These problems are too small for "auto" to move, but the demo should show that a GPU works.
    used = best_device() if device == "auto" else device
    batches = {"one problem": None, f"batch of {_BATCH}": _BATCH}
    lines = [
        f"  {name:<13}{_solve_and_describe(batch, method, used)}"
        for name, batch in batches.items()
        for method in _METHODS
    ]
    print(f"Recovering {_K} nonzero rows of {_N} from {_M} measurements of {_J} signals")
    print(*lines, sep="\n")
    print('"auto" is the default method, and "admm" is the algorithm of Liu and Yu as published.')
    print("The error is relative to the true solution; for the batch it is the largest.")
    print("Each time is that of a second solve, without the loading and compiling of the first.")
    if device == "auto" and used == "cpu":
        print("No GPU was used; `mmv-gpu info` says why.")
    print('To insist on an NVIDIA GPU, pass device="cuda" to solve, or --device cuda here.')


def _solve_and_describe(batch: int | None, method: str, device: str) -> str:
    phi, y, truth = make_problem(_N, _M, _K, _J, batch=batch)
    # Untimed: a first solve loads libraries, and on a GPU compiles kernels for its shapes.
    solve(phi, y, _K, method=method, device=device)
    started = time.perf_counter()
    result = solve(phi, y, _K, method=method, device=device)
    seconds = time.perf_counter() - started
    error = np.max(np.linalg.matrix_norm(result.solution - truth) / np.linalg.matrix_norm(truth))
    return f'method="{method}"  device {result.device}  error {error:.1e}  time {seconds:.3f} s'
