"""The part of `mmv_gpu.distributed` that runs on a Dask worker."""

import threading
import warnings
from contextvars import copy_context
from typing import Any

from distributed import WorkerPlugin, get_worker

from mmv_gpu._call.inputs import check_finite, read_input, read_with_gaps, read_y
from mmv_gpu._call.shapes import PhiShape, Shapes
from mmv_gpu._call.weights import Weights
from mmv_gpu._core.monitor import ABANDONED
from mmv_gpu._devices import load_adapter, to_numpy
from mmv_gpu._linalg.arrays import padded
from mmv_gpu._result import ConvergenceWarning, Result, dense_array, from_rows, sparse_form
from mmv_gpu._solver import Solver, solve

SMALL_FIELDS = ("residual", "iterations", "status")

# Catching warnings is not thread-safe, and two threads would both factor Φ.
_ONE_AT_A_TIME = threading.Lock()


class Station(WorkerPlugin):  # type: ignore[misc]
    """What one call keeps on each worker: the shared Φ and `noise_cov`, if any, and a `Solver`.

    The scheduler hands a plug-in to every worker, also to one that joins or restarts later.
    """

    def __init__(self, phi: Any, placement: dict[str, Any], noise_cov: Any = None) -> None:
        self._noise_cov = noise_cov
        self._phi = phi
        self._placement = placement
        self._solver: Solver | None = None

    def setup(self, worker: Any) -> None:
        self._abandoned = threading.Event()

    def teardown(self, worker: Any) -> None:
        # Dask cannot stop a task that has started, so after Ctrl-C a piece would run to its end.
        self._abandoned.set()

    def solve(self, **arguments: Any) -> Any:
        context = copy_context()
        context.run(ABANDONED.set, self._abandoned)
        return context.run(self._solve, noise_cov=self._noise_cov, **arguments)

    def _solve(self, y: Any, phi: Any = None, **options: Any) -> Any:
        if (rows := options.pop("start_rows", None)) is not None:
            n = (self._phi if phi is None else phi).shape[-1]
            shape = (len(y), n, y.shape[-1])
            options["start"] = from_rows(Result, shape, rows, options["start"], False)
        if phi is not None:
            return solve(phi, y, **self._placement, **options)
        # Built on first use: an error here reaches the caller, but one in `setup` kills a worker.
        if self._solver is None:
            self._solver = Solver(self._phi, **self._placement)
        return self._solver.solve(y, **options)


def solve_piece(
    station_name: str, span: slice, own: dict[str, Any], shared: dict[str, Any]
) -> dict[str, Any]:
    """Solve the problems in `span`, given their `own` arguments and the `shared` ones.

    The answer is a plain dictionary, since Dask must see its size to spill it to disk in time.
    """
    station = get_worker().plugins.get(station_name)
    if station is None:
        raise RuntimeError(
            f"problems {span.start} to {span.stop - 1} were lost with their worker after "
            "mmv_gpu.distributed.solve had returned; solve them again"
        )
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = station.solve(**own, **shared)
        except ValueError:
            _check_entries(span, own, shared)
            raise
    rows = to_numpy(result.rows)
    values = to_numpy(result.values)
    summary = {
        **{name: to_numpy(getattr(result, name)) for name in SMALL_FIELDS},
        "dtype": values.dtype,
        "width": rows.shape[1],
        "method": result.method,
        "device": result.device,
        "runs_on": result._runs_on,
        "doubts_left": result._doubts_left,
        # The client counts the unfinished problems of all pieces for one warning.
        "warnings": [
            (str(one.message), one.category)
            for one in caught
            if one.category is not ConvergenceWarning
        ],
    }
    chances = None if result.probability is None else to_numpy(result.probability)
    return {"rows": rows, "values": values, "probability": chances, "summary": summary}


def widened(piece: dict[str, Any], name: str, width: int) -> Any:
    """A piece's "rows", "values" or "probability", padded to `width` rows."""
    fill = -1 if name == "rows" else 0
    return padded(load_adapter("numpy").on(None), piece[name], width, 1, fill)


def sparse_piece(solution: Any, support: Any) -> dict[str, Any]:
    """The "rows" and "values" of a block of problems."""
    rows, values = sparse_form(solution, support)
    return {"rows": rows, "values": values}


def dense_block(rows: Any, entries: Any, n: int, batch_axes: int) -> Any:
    """`dense_array` for Dask, which needs `rows` to have as many axes as `entries`."""
    return dense_array(rows.reshape(entries.shape[: batch_axes + 1]), entries, n)


def _check_entries(span: slice, own: dict[str, Any], shared: dict[str, Any]) -> None:
    """The solver would give a position within the piece as if it were in the whole batch."""
    piece = f"[{span.start}:{span.stop}]"
    y = read_y(own["y"], "y" + piece)
    value = (shared | own).get("weights")
    phi = read_with_gaps("phi" + piece, own["phi"]) if "phi" in own else None
    weights = None
    if value is not None or y.missing is not None:
        shapes = Shapes(PhiShape((y.shape[1], 1) if phi is None else phi.shape, False), y.shape)
        weights = Weights(value, y, shapes, name="weights" + piece * ("weights" in own))
    if phi is not None:
        check_finite(phi, weights.needed_of_phi if weights else None)
    check_finite(y, weights.needed_of_y if weights else None)
    if "start" in own:
        check_finite(read_input("start" + piece, own["start"]))
