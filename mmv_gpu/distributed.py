"""A batch spread over the workers of a Dask cluster. Needs the extra `dask`."""

import math
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import InitVar, dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from operator import getitem
from typing import Any

import numpy as np

from mmv_gpu._call.batch_axes import BatchAxes
from mmv_gpu._call.inputs import is_operator, read_y
from mmv_gpu._call.shapes import PhiShape, Shapes
from mmv_gpu._call.start import check_start_shape
from mmv_gpu._call.strides import repeating_axes
from mmv_gpu._call.weights import check_weights_shape, is_per_problem
from mmv_gpu._core.settings import is_dominant, read_noise_std, read_sparsity
from mmv_gpu._devices import to_numpy
from mmv_gpu._linalg.arrays import spans
from mmv_gpu._result import ConvergenceWarning, FieldList, Result, Status, from_rows, sparse_form
from mmv_gpu._system.extras import require_extra
from mmv_gpu.backend import Array

require_extra("distributed", "dask", "mmv_gpu.distributed")

import dask  # noqa: E402
import dask.array as da  # noqa: E402
from distributed import Client, as_completed  # noqa: E402

from mmv_gpu._fields.worker import (  # noqa: E402
    SMALL_FIELDS,
    Station,
    dense_block,
    solve_piece,
    sparse_piece,
    widened,
)

__all__ = ["solve"]

# Enough pieces to even out slow ones, and none so large that a worker cannot hold a few.
_PIECES_PER_WORKER = 4
_PIECE_ENTRIES = 2**23


def solve(
    client: Client, phi: Array, y: Array, sparsity: Array | int | str | None = None, **options: Any
) -> Result:
    """Solve a batch on the workers of `client`, and wait for it.

    Args:
        client: A `dask.distributed.Client`.
        phi: (M, N), sent to each worker and factored there once, or (..., M, N) with batch axes
            that broadcast against those of `y`.
        y: (..., M, J), in memory or a Dask array.
        sparsity: One number, one per problem, None to find it, or "dominant".
        **options: The keywords of `mmv_gpu.solve` but for `history` and `progress`. `device`,
            `backend` and `memory_limit` apply to each worker.

    Returns:
        A `Result` of NumPy arrays, in the order of `y`. If `y` is a Dask array, so are `rows`,
        `values` and any `probability`, which stay on the workers, and `solution` and `support`,
        which are made there.
    """
    if not isinstance(client, Client) or client.asynchronous:
        raise TypeError(f"client must be a synchronous dask.distributed.Client, not {client!r:.60}")
    for name in ("history", "progress"):
        if options.pop(name, False):
            raise ValueError(f"{name}=True is not available on a cluster; mmv_gpu.solve has it")
    y = _read("y", y)
    repeats: tuple[int, ...] = ()
    if not is_operator(phi):
        phi = _read("phi", phi)
        repeats = repeating_axes(phi, phi.ndim - 2)
    shapes = Shapes(PhiShape(tuple(phi.shape), False, repeats), y.shape)
    own = _take_per_problem(shapes, y, sparsity, options)
    placement = {name: options.pop(name, None) for name in ("device", "backend")}
    if (noise_cov := options.pop("noise_cov", None)) is not None:
        noise_cov = _computed(_read("noise_cov", noise_cov))
    station = Station(None if shapes.phi.is_stack else _computed(phi), placement, noise_cov)

    pieces = _plan_pieces(shapes, own["y"], workers=len(client.nthreads()))
    parts = {name: _cut(array, pieces) for name, array in own.items()}
    if shapes.phi.is_stack:
        parts["phi"] = _matrices_for(pieces, shapes, phi)
    with _running(client, station, pieces, parts, options) as futures:
        summaries = _summaries(client, futures)
        width = max(one["width"] for one in summaries)
        dtype = summaries[0]["dtype"]
        kinds = {"rows": ((width,), np.int64), "values": ((width, shapes.columns), dtype)}
        if options.get("probability"):
            kinds["probability"] = ((shapes.phi.n,), np.finfo(dtype).dtype)
        if isinstance(y, da.Array):
            fields = {name: _on_workers(futures, summaries, name, *kinds[name]) for name in kinds}
        else:
            found = client.gather(futures)
            fields = {
                name: np.concatenate([widened(one, name, shape[0]) for one in found])
                for name, (shape, _) in kinds.items()
            }

    fields |= {name: np.concatenate([one[name] for one in summaries]) for name in SMALL_FIELDS}
    _warn(summaries, fields["status"])
    fields = {name: shapes.axes.split(np, array) for name, array in fields.items()}
    if isinstance(y, da.Array):
        fields["_client"] = client
    return from_rows(
        _ClusterResult if isinstance(y, da.Array) else Result,
        shapes.solution,
        fields.pop("rows"),
        fields.pop("values"),
        any(one["runs_on"] for one in summaries),
        _doubts_left=sum(one["doubts_left"] for one in summaries),
        method=summaries[0]["method"],
        device=", ".join(sorted({one["device"] for one in summaries})),
        **fields,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _ClusterResult(Result):
    """Never fetches the rows, which may be larger than the client's memory."""

    _client: InitVar["Client | None"] = None
    """The one that holds the pieces, which need not be the default. `replace` hands it on."""

    def __post_init__(  # type: ignore[override]
        self, probability: Array | None, _client: "Client | None"
    ) -> None:
        vars(self).update(probability=probability, _client=_client)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_client": None}

    @cached_property
    def _sparse(self) -> tuple[Array, Array]:
        """Of a result that `dataclasses.replace` has made."""
        if not isinstance(self.solution, da.Array):
            return sparse_form(self.solution, _computed(self.support))
        axes = BatchAxes(self._shape[:-2])
        solution = axes.merged(np, self.solution, 2)
        support = axes.merged(np, da.asarray(self.support), 1)
        width = 0
        if axes.size:
            width = int(support.sum(axis=1).max().compute(scheduler=vars(self)["_client"]))
        solution = solution.rechunk({1: -1, 2: -1})
        support = support.rechunk((solution.chunks[0], -1))
        rows = []
        values = []
        for dense, used in zip(solution.blocks, support.blocks, strict=True):
            piece = dask.delayed(sparse_piece)(dense, used)
            rows.append(_lazy_field(piece, len(dense), "rows", (width,), np.int64))
            shape = (width, dense.shape[2])
            values.append(_lazy_field(piece, len(dense), "values", shape, dense.dtype))
        return axes.split(np, da.concatenate(rows)), axes.split(np, da.concatenate(values))

    def _dense(self, entries: Array) -> Array:
        n = self._shape[-2]
        last = self.rows.ndim - 1
        # Each block holds whole problems, so the rows are the only axis that changes.
        entries = entries.rechunk((*self.rows.chunks[:last], *entries.shape[last:]))
        rows = self.rows[..., None] if entries.ndim > self.rows.ndim else self.rows
        chunks = (*entries.chunks[:last], (n,), *entries.chunks[last + 1 :])
        meta = np.empty((0,) * entries.ndim, entries.dtype)
        return da.map_blocks(dense_block, rows, entries, n, last, chunks=chunks, meta=meta)

    def __repr__(self) -> str:
        shape = "×".join(map(str, self._shape))
        counts = ", ".join(f"{np.sum(self.status == one)} {one.name}" for one in Status)
        return f"Result of {self.method!r} on {self.device}: Dask solution {shape}; {counts}"


_ClusterResult.__dataclass_fields__ = FieldList(_ClusterResult)  # type: ignore[assignment]


def _read(name: str, value: Any) -> Array:
    if not isinstance(value, da.Array):
        given = read_y(value, name)
        array = to_numpy(given.array)
        return array if given.missing is None else np.ma.masked_array(array, given.missing)
    if math.isnan(value.size):
        raise ValueError(f"{name} has chunks of unknown size; call {name}.compute_chunk_sizes()")
    return value


def _computed(value: Any) -> Any:
    return value.compute() if isinstance(value, da.Array) else value


def _merged(axes: BatchAxes, array: Array, inner: int) -> Array:
    """With one batch axis. NumPy's `broadcast_to` would drop a mask."""
    if not np.ma.isMaskedArray(array):
        return axes.merged(np, array, inner)
    mask = axes.merged(np, np.ma.getmaskarray(array), inner)
    return np.ma.masked_array(axes.merged(np, array.data, inner), mask)


def _take_per_problem(
    shapes: Shapes, y: Array, sparsity: Any, options: dict[str, Any]
) -> dict[str, Array]:
    """The arguments that are cut along with y, each (B, ...); `options` keeps the rest."""
    if not shapes.is_batch:
        raise ValueError(
            f"y must be a batch, (..., M, J), not {y.shape}; mmv_gpu.solve takes a single problem"
        )
    axes = shapes.axes
    own = {"y": _merged(axes, y, 2)}
    if is_dominant(sparsity):
        options["sparsity"] = sparsity
    elif sparsity is not None:
        most = min(shapes.phi.m + bool(options.get("sum_to_one")), shapes.phi.n)
        own["sparsity"] = _merged(axes, read_sparsity(_computed(sparsity), axes.shape, most), 0)
    if (noise_std := options.pop("noise_std", None)) is not None:
        own["noise_std"] = _merged(axes, read_noise_std(_computed(noise_std), axes.shape), 0)
    start = options.pop("start", None)
    if isinstance(start, Result):
        check_start_shape(start._shape, shapes)
        own["start_rows"] = _merged(axes, _in_numpy(start.rows), 1)
        own["start"] = _merged(axes, _read("start", start.values), 2)
    elif start is not None:
        start = _read("start", start)
        check_start_shape(start.shape, shapes)
        own["start"] = _merged(axes, start, 2)
    if (weights := options.pop("weights", None)) is not None:
        weights = _read("weights", weights)
        check_weights_shape(weights.shape, shapes)
        if is_per_problem(weights.shape):
            own["weights"] = _merged(axes, weights, 2)
        else:
            options["weights"] = _computed(weights).reshape(weights.shape[-2:])
    return own


def _in_numpy(array: Array) -> Array:
    return array if isinstance(array, da.Array) else to_numpy(array)


def _plan_pieces(shapes: Shapes, y: Array, workers: int) -> list[slice]:
    """Spans of the batch. None crosses from one chunk of y, or one shared matrix, to the next."""
    entries = (shapes.phi.m + shapes.phi.n) * shapes.columns
    if shapes.has_own_matrices:
        entries += shapes.phi.m * shapes.phi.n
    share = math.ceil(shapes.batch / (_PIECES_PER_WORKER * max(workers, 1)))
    chunks = y.chunks[0] if isinstance(y, da.Array) else (shapes.batch,)
    bounds = set(accumulate(chunks, initial=0))
    if shapes.sharers > 1:
        bounds.update(range(0, shapes.batch, shapes.sharers))
    return [
        slice(first + span.start, first + span.stop)
        for first, last in pairwise(sorted(bounds))
        for span in spans(last - first, min(share, _PIECE_ENTRIES // entries))
    ] or [slice(0, 0)]


def _matrices_for(pieces: list[slice], shapes: Shapes, stack: Array) -> list[Any]:
    """For each piece, the one matrix that its problems share, or else their own."""
    distinct = shapes.phi.distinct_shape
    stack = _merged(BatchAxes(distinct), stack[tuple(map(slice, distinct))], 2)
    if not shapes.batch:
        return [np.zeros((0, *stack.shape[1:]), stack.dtype)]
    if shapes.has_own_matrices:
        return _cut(stack, pieces)
    each = _cut(stack, list(spans(len(stack), 1)))
    each = [dask.delayed(one, traverse=False) for one in each]  # so that each travels once
    return [each[span.start // shapes.sharers] for span in pieces]


def _cut(array: Array, pieces: list[slice]) -> list[Any]:
    if not isinstance(array, da.Array):
        return [array[span] for span in pieces]
    sizes = tuple(span.stop - span.start for span in pieces)
    return list(array.rechunk((sizes, *array.shape[1:])).to_delayed().ravel())


@contextmanager
def _running(
    client: Client,
    station: Station,
    pieces: list[slice],
    parts: dict[str, list[Any]],
    shared: dict[str, Any],
) -> Iterator[list[Any]]:
    """A future for each piece. The workers hold `station` until the block ends."""
    name = f"mmv-gpu-{uuid.uuid4().hex}"
    tasks = [
        dask.delayed(solve_piece)(name, span, {key: parts[key][at] for key in parts}, shared)
        for at, span in enumerate(pieces)
    ]
    futures = []
    client.register_plugin(station, name=name)
    try:
        # Data in memory travels in the graph on purpose: scattered data dies with its worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            futures = client.compute(tasks)
        yield futures
    except BaseException:
        client.cancel(futures)
        raise
    finally:
        client.unregister_worker_plugin(name)


def _summaries(client: Client, futures: list[Any]) -> list[dict[str, Any]]:
    summaries = client.map(getitem, futures, ["summary"] * len(futures))
    # Ctrl-C within a long `gather` would log a traceback for every piece.
    for done in as_completed(summaries, loop=client.loop):
        if done.status != "finished":
            done.result()  # raises the piece's error
    return list(client.gather(summaries))


def _on_workers(
    futures: list[Any],
    summaries: list[dict[str, Any]],
    name: str,
    shape: tuple[int, ...],
    dtype: Any,
) -> Array:
    """The Dask array (B, *shape) that joins the pieces' arrays of that `name`."""
    sizes = (len(one["status"]) for one in summaries)
    pairs = zip(futures, sizes, strict=True)
    return da.concatenate([_lazy_field(piece, size, name, shape, dtype) for piece, size in pairs])


def _lazy_field(piece: Any, size: int, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
    """The array (size, *shape) of that `name` in a piece that is on a worker."""
    return da.from_delayed(dask.delayed(widened)(piece, name, shape[0]), (size, *shape), dtype)


def _warn(summaries: list[dict[str, Any]], status: Array) -> None:
    for message, category in dict.fromkeys(one for part in summaries for one in part["warnings"]):
        warnings.warn(message, category, stacklevel=3)
    if unfinished := np.count_nonzero(status == Status.MAX_ITER):
        warnings.warn(
            f"{unfinished} of {len(status)} problems reached max_iter and hold the best solution "
            "so far. Raise max_iter or tol.",
            ConvergenceWarning,
            stacklevel=3,
        )
