"""Pictures of a `Result`. Matplotlib, from the extra `plot`, is imported on first use."""

import math
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu._devices import to_numpy
from mmv_gpu._result import Result
from mmv_gpu._system.extras import require_extra
from mmv_gpu.backend import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "path", "row_energies"]

_Index = int | tuple[int, ...]
"""A place in a batch, with a number for each of its axes."""

_MOST_MARKED_ITERATIONS = 50
_LEAST_DRAWN_PROBABILITY = 0.001


def row_energies(
    result: Result, ax: "Axes | None" = None, *, problem: _Index | None = None
) -> "Axes":
    """Draw Σⱼ|S[n, j]|² for each row n, with a marker on every row of the support.

    Probabilities, if the result has them, are bars against a second axis on the right.
    `ax` defaults to the axes of a new figure, and is returned. `problem` picks one of a batch.
    """
    index = _problem_index(result, problem)
    rows = _one_problem(result.rows, index)
    n = result._shape[result.rows.ndim - 1]
    squares = np.square(np.abs(_one_problem(result.values, index)), dtype=np.float64)
    energies = squares.sum(axis=tuple(range(1, squares.ndim)))[rows >= 0]
    rows = rows[rows >= 0]

    ax = _axes(ax)
    ax.plot([0, n - 1], [0, 0], color="0.6", linewidth=1)
    (markers,) = ax.plot(
        rows, energies, "o", markersize=4, label=f"support: {len(rows)} of {n} rows"
    )
    ax.vlines(rows, 0, energies, color=markers.get_color(), linewidth=1)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    if result.probability is not None:
        _draw_probabilities(ax, _one_problem(result.probability, index))
    return _labelled(ax, "row", "energy")


def _draw_probabilities(ax: "Axes", chances: NDArray[Any]) -> None:
    right = ax.twinx()
    rows = np.flatnonzero(chances > _LEAST_DRAWN_PROBABILITY)
    right.vlines(rows, 0, chances[rows], color="C1", alpha=0.4, linewidth=3)
    right.set_ylim(-0.05, 1.05)  # the default margins, so that the two zeros are level
    right.set_ylabel("probability", color="C1")


def convergence(
    result: Result, ax: "Axes | None" = None, *, problem: _Index | None = None
) -> "Axes":
    """Draw the relative residual at each iteration of a solve that had `history=True`.

    `ax` defaults to the axes of a new figure, and is returned. `problem` picks one of a batch.
    """
    index = _problem_index(result, problem)
    if result.history is None:
        raise ValueError("this result has no history; solve with history=True")
    count = int(_one_problem(result.iterations, index))
    residuals = _one_problem(result.history["residual"], index)[:count]
    if not count:
        residuals = _one_problem(result.residual, index).reshape(1)

    ax = _axes(ax)
    style = ".-" if count <= _MOST_MARKED_ITERATIONS else "-"
    ax.plot(np.arange(min(count, 1), count + 1), residuals, style, label=result.method)
    if (residuals > 0).any():  # Y = 0 leaves nothing for a logarithmic axis to show
        ax.set_yscale("log")
    return _labelled(ax, "iteration", "relative residual")


def path(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Draw the relative residual against the count, for the result of `solve_path`.

    Entry i of `result` stands at count i + 1. `ax` defaults to the axes of a new figure, and is
    returned.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result from solve_path, not {type(result).__name__}")
    if result.rows.ndim != 2:
        held = "one fit" if result.rows.ndim == 1 else "a batch with several axes"
        raise ValueError(f"this result holds {held}; solve_path gives one for every count")
    residuals = to_numpy(result.residual)

    ax = _axes(ax)
    ax.plot(np.arange(1, len(residuals) + 1), residuals, "o-", markersize=4, label=result.method)
    if (residuals > 0).any():
        ax.set_yscale("log")
    return _labelled(ax, "sparsity", "relative residual")


def _problem_index(result: Result, problem: _Index | None) -> tuple[int, ...]:
    """The place in the batch; empty if `result` is of one problem."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result from solve, not {type(result).__name__}")
    batch_shape = tuple(result.rows.shape[:-1])
    shape = batch_shape or (1,)
    held = "×".join(map(str, shape))
    first = (0,) * len(shape)
    example = f"problem={first if len(shape) > 1 else 0}"
    if problem is None:
        if math.prod(shape) != 1:
            raise ValueError(f"this result holds {held} problems; pick one, as in {example}")
        problem = first
    index = problem if isinstance(problem, tuple) else (problem,)
    if len(index) != len(shape) or not all(isinstance(one, Integral) for one in index):
        raise TypeError(
            f"problem must be a whole number for each batch axis, as in {example}, not {problem!r}"
        )
    places = list(zip(index, shape, strict=True))
    if not all(-length <= one < length for one, length in places):
        raise IndexError(f"problem {problem} is out of range: this result holds {held}")
    return tuple(int(one % length) for one, length in places) if batch_shape else ()


def _one_problem(array: Array, index: tuple[int, ...]) -> NDArray[Any]:
    part = array[(*index, ...)] if index else array
    return to_numpy(part.compute() if hasattr(part, "compute") else part)  # Dask's are lazy


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    require_extra("matplotlib", "plot", "mmv_gpu.plot")
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def _labelled(ax: "Axes", counted: str, measured: str) -> "Axes":
    ax.set(xlabel=counted, ylabel=measured)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax
