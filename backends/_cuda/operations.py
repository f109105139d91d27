"""`Backend`'s small operations in one launch each, with the examples that check them."""

import math
from collections.abc import Iterator
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Array, Backend

from .fused import Fused
from .kernel import SHARED_BYTES, WARP, Kernel, power_of_two, strided

MOST_FOR_A_BLOCK = 2**16
"""More entries than this are spread over blocks, which takes further launches."""
MOST_RANKED = 2048
"""The most indices that `top` puts in order, by comparing all pairs in shared memory."""
LARGEST_ORDER = 160
"""A larger matrix is too much for one block, and repays cuSOLVER's launches."""

_THREADS = 256
_MOST_THREADS = 512  # any kernel of up to 128 registers can launch as many
_ENTRIES_FOR_A_THREAD = 8  # fewer do not repay the barriers
SPAN = 2**13  # the entries for each block, once they are spread
_KEY_BYTES = 16  # of Key in top.cuh
_BINS = 256 + 16  # of Histogram in top.cuh

_take_along_kernel = Kernel("take_along")
_sum_squares_kernel = Kernel("sum_squares")
_top_kernel = Kernel("top")
_top_merged_kernel = Kernel("top_merged")
_top_spread_kernel = Kernel("top_spread")
_inverse_cholesky_kernel = Kernel("inverse_cholesky")


def _take_along(array: Array, indices: Array) -> Array:
    indices = cupy.broadcast_to(indices, (*array.shape[:-1], indices.shape[-1]))
    taken = cupy.empty(indices.shape, array.dtype)
    arguments = (strided(array), strided(indices), taken, np.int64(taken.size))
    blocks = math.ceil(taken.size / _THREADS)
    _take_along_kernel[array.dtype, indices.dtype]((blocks,), (_THREADS,), arguments)
    return taken


def _sum_squares(array: Array, axis: int) -> Array:
    rows = array if axis == -1 else array.mT
    lanes = power_of_two(rows.shape[-1] // _ENTRIES_FOR_A_THREAD, 1, _THREADS)
    across = rows.ndim > 1 and rows.shape[-2] > 1 and abs(rows.strides[-2]) < abs(rows.strides[-1])
    if across:  # leave room for a warp of neighbouring rows
        lanes = min(lanes, _THREADS // power_of_two(rows.shape[-2], 1, WARP))
    count = math.prod(rows.shape[:-1])
    entries = min(_THREADS // lanes, count) * rows.shape[-1]  # of the rows that share a block
    parts = 1 if entries <= MOST_FOR_A_BLOCK else math.ceil(entries / SPAN)
    sums = cupy.empty((parts, *rows.shape[:-1]), array.dtype.char.lower())
    _sum_squares_kernel[array.dtype](
        (parts * math.ceil(count * lanes / _THREADS),),
        (_THREADS,),
        (strided(rows), sums, np.int64(count), np.int32(parts), np.int32(lanes), np.bool_(across)),
        shared_mem=_THREADS * sums.itemsize,
    )
    return sums[0, ...] if parts == 1 else sums.sum(axis=0)


def _top_mask(scores: Array, count: int) -> Array:
    mask = cupy.empty(scores.shape, bool)
    _select(scores, count, mask, None)
    return mask


def _top_indices(scores: Array, count: int) -> Array:
    indices = cupy.empty((scores.shape[0], count), np.int64)
    _select(scores, count, None, indices)
    return indices


def _select(scores: Array, count: int, mask: Array | None, indices: Array | None) -> None:
    length = scores.shape[1]
    if not 1 <= count <= length:  # the kernel would search past its histogram
        raise ValueError(f"cannot take the largest {count} of {length} scores")
    if length <= MOST_FOR_A_BLOCK:
        _select_by_one_block(scores, count, mask, indices)
    elif mask is None or length * count <= MOST_FOR_A_BLOCK**2:
        _select_merged(scores, count, mask, indices)
    else:
        _select_spread(scores, count, mask)


def _select_by_one_block(
    scores: Array, count: int, mask: Array | None, indices: Array | None
) -> None:
    batch, length = scores.shape
    _top_kernel[scores.dtype](
        (batch,),
        (power_of_two(length // _ENTRIES_FOR_A_THREAD, WARP, _MOST_THREADS),),
        (strided(scores), np.int32(count), mask, indices),
        shared_mem=0 if indices is None else count * _KEY_BYTES,
    )


def _select_merged(scores: Array, count: int, mask: Array | None, indices: Array | None) -> None:
    """Two launches. With spans of √(length·count), a block has as many entries in each."""
    batch, length = scores.shape
    blocks = length // max(math.isqrt(length * count), SPAN)
    finalists = cupy.empty((batch, blocks, count, _KEY_BYTES), np.uint8)
    arguments = (strided(scores), np.int32(count), np.int32(blocks), finalists, mask, indices)
    kernel = _top_merged_kernel[scores.dtype]
    kernel((batch * blocks,), (_MOST_THREADS,), (*arguments, np.bool_(False)))
    kernel(
        (batch,),
        (power_of_two(blocks * count // _ENTRIES_FOR_A_THREAD, WARP, _MOST_THREADS),),
        (*arguments, np.bool_(True)),
        shared_mem=0 if indices is None else count * _KEY_BYTES,
    )


def _select_spread(scores: Array, count: int, mask: Array) -> None:
    """A launch for each byte of a key, and one to choose."""
    batch, length = scores.shape
    passes = scores.itemsize + 4
    blocks = math.ceil(length / SPAN)
    tallies = cupy.zeros((batch, passes, _BINS), np.int32)
    arguments = (strided(scores), np.int32(count), np.int32(blocks), tallies, mask)
    kernel = _top_spread_kernel[scores.dtype]
    for stage in range(passes + 1):
        kernel((batch * blocks,), (_THREADS,), (*arguments, np.int32(stage)))


def _inverse_cholesky(matrices: Array) -> Array:
    order = matrices.shape[-1]
    inverses = cupy.empty(matrices.shape, matrices.dtype)
    row_bytes = order * matrices.itemsize
    in_shared = (order + 1) * row_bytes <= SHARED_BYTES
    _inverse_cholesky_kernel[matrices.dtype](
        (math.prod(matrices.shape[:-2]),),
        (power_of_two(order**2 // (2 * _ENTRIES_FOR_A_THREAD), WARP, _MOST_THREADS),),
        (strided(matrices), inverses, np.bool_(in_shared)),
        shared_mem=(1 + order * in_shared) * row_bytes,
    )
    return inverses


def draw(dtype: Any, *shape: int) -> NDArray[Any]:
    """Seeded values of any `dtype`, for an example."""
    real, imaginary = 4 * np.random.default_rng(0).standard_normal((2, *shape))
    kind = np.dtype(dtype).kind
    return np.asarray({"c": real + 1j * imaginary, "b": real > 0}.get(kind, real)).astype(dtype)


def _indexed_rows(dtype: Any, index_dtype: Any) -> Iterator[tuple[Any, ...]]:
    yield draw(dtype, 3, 4, 50), (draw(np.int64, 3, 1, 30) % 50).astype(index_dtype)


def _rows_and_columns(dtype: Any) -> Iterator[tuple[Any, ...]]:
    yield draw(dtype, 3, 3, 700), -1
    yield draw(dtype, 2, 70, 50), -2
    yield draw(dtype, 1, MOST_FOR_A_BLOCK + 1), -1


def _tied_scores(dtype: Any) -> Iterator[tuple[Any, ...]]:
    scores = draw(dtype, 3, 700)
    scores[1] = scores[1].round()
    scores[2, :3] = np.nan, np.inf, -np.inf
    yield scores, 90
    yield draw(dtype, 1, MOST_FOR_A_BLOCK + 1).round(), 90


def _tied_scores_up_to_most(dtype: Any) -> Iterator[tuple[Any, ...]]:
    yield from _tied_scores(dtype)
    yield draw(dtype, 1, 2 * MOST_FOR_A_BLOCK).round(), MOST_FOR_A_BLOCK


def _stacks_with_one_indefinite(dtype: Any) -> Iterator[tuple[Any, ...]]:
    for order in (40, 110):  # in shared memory, and too large for it
        rows = draw(dtype, 2, order, 3 * order)
        matrices = rows @ rows.conj().mT
        matrices[0, 5, 5] = -1
        yield (matrices,)


TAKE_ALONG = Fused("take_along", _take_along, Backend.take_along, _indexed_rows)
SUM_SQUARES = Fused("sum_squares", _sum_squares, Backend.sum_squares, _rows_and_columns)
TOP_MASK = Fused("top_mask", _top_mask, Backend.top_mask, _tied_scores_up_to_most)
TOP_INDICES = Fused("top_indices", _top_indices, Backend.top_indices, _tied_scores)
INVERSE_CHOLESKY = Fused(
    "inverse_cholesky", _inverse_cholesky, Backend.inverse_cholesky, _stacks_with_one_indefinite
)
