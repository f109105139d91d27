"""The check of a timed problem's answer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.records import Row


def check(solutions: NDArray[Any], truth: NDArray[Any]) -> Row:
    """Of (B, N, J) answers: how many have the true rows as their strongest, and the mean error."""
    strengths, is_true = np.linalg.norm(solutions, axis=-1), truth.any(axis=-1)
    weakest = np.where(is_true, strengths, np.inf).min(axis=-1)
    found = weakest > np.where(is_true, 0, strengths).max(axis=-1)
    errors = np.linalg.norm(solutions - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return {"right rows, %": 100 * float(found.mean()), "error": float(errors.mean())}
