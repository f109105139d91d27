"""What a solve returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from mmv_gpu._devices import to_numpy
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu.backend import Array

_ROWS_SHOWN = 12
_RUNS_ON = (
    "the rows fade into a residual that is not noise, so their count means little: "
    'try sparsity="dominant", or see every count with solve_path'
)


class Status(IntEnum):
    """How a problem's solve ended."""

    EXACT = 0
    """The solution fits Y to working precision."""
    CONVERGED = 1
    """The method stopped by its own rule and a residual remains. No global optimum is promised."""
    MAX_ITER = 2
    """The budget ran out; the solution is the best so far."""


class ConvergenceWarning(UserWarning):
    """Some problems ended with `Status.MAX_ITER`."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The answer to one problem or to a batch of B. Arrays are where `y` was.

    For one problem `residual` is a float, `iterations` an int and `status` a `Status`.
    """

    solution: Array
    """(N,), (N, J) or (B, N, J); exactly zero off the support."""
    support: Array
    """Boolean, (N,) or (B, N)."""
    residual: Array
    """‖Y − ΦS‖ / ‖Y‖, or 0 for Y = 0; (B,) for a batch."""
    iterations: Array
    """Each problem's own count; (B,) for a batch."""
    status: Array
    """A `Status`; its values as an integer (B,) for a batch."""
    method: str
    device: str
    """Where the work was done, such as "cpu" or "cuda:0"."""
    history: Mapping[str, Array] | None = None
    """If asked for: per-iteration values, (iterations,) or (B, most iterations) padded with NaN."""
    _runs_on = False  # no field: stored results lack it, and programs list the fields

    def __repr__(self) -> str:
        support = to_numpy(self.support)
        shape = "×".join(str(length) for length in self.solution.shape)
        lines = self._describe_batch(support) if support.ndim == 2 else self._describe_one(support)
        if self._runs_on:
            lines["note"] = _RUNS_ON
        heading = f"Result of {self.method!r} on {self.device}: solution {shape}"
        return "\n".join([heading, *(f"  {name:<11}{text}" for name, text in lines.items())])

    def _describe_one(self, support: HostArray) -> dict[str, str]:
        rows = np.flatnonzero(support)
        shown = [str(row) for row in rows[:_ROWS_SHOWN]] + ["..."] * (len(rows) > _ROWS_SHOWN)
        return {
            "rows": f"{len(rows)} of {len(support)}: [{', '.join(shown)}]",
            "residual": f"{self.residual:.3g}",
            "status": self.status.name,
            "iterations": str(self.iterations),
        }

    def _describe_batch(self, support: HostArray) -> dict[str, str]:
        if not len(support):
            return {"problems": "0"}
        counts = np.bincount(to_numpy(self.status), minlength=len(Status))
        return {
            "problems": str(len(support)),
            "rows": f"{_extent(support.sum(axis=1), 'd')} of {support.shape[1]}",
            "residual": _extent(to_numpy(self.residual), ".3g"),
            "status": ", ".join(f"{counts[one]} {one.name}" for one in Status if counts[one]),
            "iterations": _extent(to_numpy(self.iterations), "d"),
        }


def with_hint(result: Result, runs_on: bool) -> Result:
    """`result`, whose printed form points to the other counts if its own `runs_on`."""
    object.__setattr__(result, "_runs_on", runs_on)
    return result


def _extent(values: HostArray, style: str) -> str:
    low, high = format(values.min(), style), format(values.max(), style)
    return low if low == high else f"{low} to {high}"
