"""What a solve returns."""

import math
from collections.abc import Mapping
from dataclasses import Field, InitVar, dataclass, fields
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mmv_gpu._core.odds import DOUBTFUL
from mmv_gpu._core.settings import BEYOND_M
from mmv_gpu._devices import home_of, load_adapter, to_numpy
from mmv_gpu._linalg.arrays import HostArray, item_bytes, rows_and_values, scatter
from mmv_gpu._system.torch_callers import untraced
from mmv_gpu.backend import Array, Backend

_ROWS_SHOWN = 12
_DOUBTS_SHOWN = 5
_RUNS_ON = (
    "the rows fade into a residual that is not noise, so their count means little: "
    'for an image or a like signal try the ℓ2,1 method="spg" with noise_std; '
    'for its strongest rows try sparsity="dominant", or see every count with solve_path'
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
    """The answer to one problem or to a batch, whose axes are written "...".

    Arrays are where `y` was. A solve produces `rows` and `values`; `solution` and `support` are
    made from them when first read, and kept, but not pickled. For one problem `residual` is a
    float, `iterations` an int and `status` a `Status`.
    """

    solution: Array
    """(N,), (N, J) or (..., N, J); exactly zero off the support."""
    support: Array
    """Boolean, (N,) or (..., N)."""
    residual: Array
    """‖Y − ΦS‖ / ‖Y‖, or 0 for Y = 0; (...) for a batch."""
    iterations: Array
    """Each problem's own count; (...) for a batch."""
    status: Array
    """A `Status`; its values as an integer (...) for a batch."""
    method: str
    device: str
    """Where the work was done, such as "cpu" or "cuda:0"."""
    history: Mapping[str, Array] | None = None
    """If asked for: per-iteration values, (iterations,), or (..., the most) padded with NaN."""
    _runs_on = False  # no field: stored results lack it, and programs list the fields
    _crowded_from = None  # likewise: so many rows found may be the strongest of more than M
    _doubts_left = 0  # likewise: the doubtful fits that were not searched further
    _is_from_rows = False  # likewise: whether `solution` and `support` can be made again
    _rivals = None  # likewise: for a lone problem's doubtful rows, the likeliest other

    if TYPE_CHECKING:
        probability: Array | None = None
        """If asked for: each row's chance of being nonzero, (N,) or (..., N)."""
    else:  # a field only of the results that have it; see `FieldList`
        probability: InitVar[Array | None] = None

        def __post_init__(self, probability: Array | None) -> None:
            vars(self)["probability"] = probability

    @property
    def rows(self) -> Array:
        """The nonzero rows in rising order: (K,), or (..., W) padded with −1."""
        return self._sparse[0]

    @property
    def values(self) -> Array:
        """Those rows of the solution: (K,), (K, J), or (..., W, J) with zeros in the padding."""
        return self._sparse[1]

    @cached_property
    def _sparse(self) -> tuple[Array, Array]:
        """Of a result that a program has built, or that was stored before these existed."""
        return sparse_form(self.solution, self.support)

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return tuple(self.solution.shape)

    def __getstate__(self) -> dict[str, Any]:
        made = ("solution", "support") if self._is_from_rows else ()
        return {name: value for name, value in vars(self).items() if name not in made}

    if not TYPE_CHECKING:  # which would take every name for an attribute

        def __getattr__(self, name: str) -> Array:
            if name not in ("solution", "support") or "_sparse" not in vars(self):
                raise AttributeError(f"'Result' object has no attribute {name!r}")
            entries = self.values if name == "solution" else self.rows >= 0
            return vars(self).setdefault(name, self._dense(entries))

    def _dense(self, entries: Array) -> Array:
        return dense_array(self.rows, entries, self._shape[self.rows.ndim - 1])

    def __repr__(self) -> str:
        rows = to_numpy(self.rows)
        lines = self._describe_batch(rows) if rows.ndim > 1 else self._describe_one(rows)
        if self.probability is not None and 0 not in rows.shape[:-1]:
            lines |= self._describe_doubts(rows, to_numpy(self.probability))
        if np.isnan(to_numpy(self.residual)).any():
            lines["residual"] = "unknown; give solve_gram the energy, which is ‖Y‖²"
        if self._runs_on:
            lines["note"] = _RUNS_ON
        if self._is_crowded(rows):
            lines["crowded"] = f"more rows may be active than can be fitted. {BEYOND_M}"
        if self._doubts_left:
            lines["search"] = _describe_doubts_left(self._doubts_left, is_batch=rows.ndim > 1)
        shape = "×".join(map(str, self._shape))
        heading = f"Result of {self.method!r} on {self.device}: solution {shape}"
        return "\n".join([heading, *(f"  {name:<11}{text}" for name, text in lines.items())])

    def _is_crowded(self, rows: HostArray) -> bool:
        if self._crowded_from is None:
            return False
        has_many = np.count_nonzero(rows >= 0, axis=-1) >= self._crowded_from
        return bool(np.any(has_many & (to_numpy(self.status) != Status.EXACT)))

    def _describe_one(self, rows: HostArray) -> dict[str, str]:
        shown = [str(row) for row in rows[:_ROWS_SHOWN]] + ["..."] * (len(rows) > _ROWS_SHOWN)
        return {
            "rows": f"{len(rows)} of {self._shape[0]}: [{', '.join(shown)}]",
            "residual": f"{self.residual:.3g}",
            "status": self.status.name,
            "iterations": str(self.iterations),
        }

    def _describe_batch(self, rows: HostArray) -> dict[str, str]:
        if 0 in rows.shape[:-1]:
            return {"problems": "0"}
        counts = np.bincount(to_numpy(self.status).ravel(), minlength=len(Status))
        return {
            "problems": "×".join(map(str, rows.shape[:-1])),
            "rows": f"{_extent((rows >= 0).sum(axis=-1), 'd')} of {self._shape[rows.ndim - 1]}",
            "residual": _extent(to_numpy(self.residual), ".3g"),
            "status": ", ".join(f"{counts[one]} {one.name}" for one in Status if counts[one]),
            "iterations": _extent(to_numpy(self.iterations), "d"),
        }

    def _describe_doubts(self, rows: HostArray, chances: HostArray) -> dict[str, str]:
        is_doubtful = (np.take_along_axis(chances, rows, axis=-1) < DOUBTFUL) & (rows >= 0)
        if rows.ndim > 1:
            return {"doubtful": f"{_extent(is_doubtful.sum(axis=-1), 'd')} of those rows"}
        rivals: dict[int, int] = self._rivals or {}

        def named(row: int) -> str:
            rival = f" or {named(rivals[row])}" if row in rivals else ""
            return f"{row} ({chances[row]:.2f}){rival}"

        def listed(some: HostArray) -> str:
            more = ["..."] * (len(some) > _DOUBTS_SHOWN)
            return ", ".join([*map(named, some[:_DOUBTS_SHOWN].tolist()), *more])

        doubtful = rows[is_doubtful]
        likely = np.setdiff1d(np.flatnonzero(chances > 0.5), [*rows, *rivals.values()])
        lines = {"doubtful": listed(doubtful[chances[doubtful].argsort()]) or "none"}
        if likely.size:
            lines["left out"] = listed(likely[(-chances[likely]).argsort()])
        return lines


class FieldList:
    """What `dataclasses.fields` and `asdict` find: `probability` too, in a result that has it.

    Programs rely on the list that the class and other results give, which lacks it.
    """

    @dataclass
    class _Later:
        probability: Array | None = None

    def __init__(self, kind: type[Result]) -> None:
        self._plain = kind.__dataclass_fields__
        self._with_probability = self._plain | {one.name: one for one in fields(self._Later)}

    def __get__(self, result: Result | None, kind: type[Result]) -> dict[str, Field[Any]]:
        if result is None or result.probability is None:
            return self._plain
        return self._with_probability


Result.__dataclass_fields__ = FieldList(Result)  # type: ignore[assignment]


def _describe_doubts_left(count: int, *, is_batch: bool) -> str:
    left = "the fit is in doubt, and was left as more search would be dear"
    if is_batch:
        fits = "1 doubtful fit was" if count == 1 else f"{count} doubtful fits were"
        left = f"{fits} left, as more search was dear or had stopped winning"
    return f'{left}; effort="thorough" searches on'


def from_rows(
    kind: type[Result],
    shape: tuple[int, ...],
    rows: Array,
    values: Array,
    runs_on: bool,
    **others: Any,
) -> Result:
    """The result whose solution has that `shape`, and whose other fields are `others`.

    If its count `runs_on`, the printed form points to the other counts.
    """
    result = object.__new__(kind)
    others["_shape"] = shape
    others["_sparse"] = rows, values
    others["_runs_on"] = runs_on
    others["_is_from_rows"] = True
    result.__dict__.update(others)
    return result


def sparse_form(solution: Array, support: Array) -> tuple[Array, Array]:
    """The `rows` and `values` of a result with this `solution` and `support`."""
    home = _home_of(solution)
    xp = home.xp
    with home.context():
        used = home.asarray(support)
        dense = home.asarray(solution)
        *batch_shape, n = used.shape
        columns = tuple(dense.shape[used.ndim :])
        batch = math.prod(batch_shape)
        dense = xp.reshape(dense, (batch, n, math.prod(columns)))
        rows, values = rows_and_values(home, dense, xp.reshape(used, (batch, n)))
        shape = (*batch_shape, rows.shape[1])
        return xp.reshape(rows, shape), xp.reshape(values, (*shape, *columns))


@untraced
def dense_array(rows: Array, entries: Array, n: int) -> Array:
    """(..., N, ...) zeros, but for the (..., W, ...) `entries` at the (..., W) `rows`."""
    home = _home_of(entries)
    shape = (*rows.shape[:-1], n, *entries.shape[rows.ndim :])
    each = 1 if entries.dtype == home.xp.bool else item_bytes(home, entries.dtype)
    if (needed := math.prod(shape) * each) > 2**24 and needed > (free := home.free_memory()):
        raise MemoryError(
            f"a dense array of shape {shape} needs {needed} bytes ({needed / 2**30:.1f} GiB) but "
            f"{home.label} has {free} free; read the solution's rows and values instead"
        )
    with home.context():
        if 0 in rows.shape:
            return home.xp.zeros(shape, dtype=entries.dtype, device=home.device)
        width = rows.shape[-1]
        entries = home.xp.reshape(entries, (-1, width, *entries.shape[rows.ndim :]))
        rows = home.xp.reshape(rows, (-1, width))
        return home.xp.reshape(scatter(home, entries, rows, rows >= 0, n), shape)


def _home_of(array: Array) -> Backend:
    return home_of(array) or load_adapter("numpy").on(None)


def _extent(values: HostArray, style: str) -> str:
    low = format(values.min(), style)
    high = format(values.max(), style)
    return low if low == high else f"{low} to {high}"
