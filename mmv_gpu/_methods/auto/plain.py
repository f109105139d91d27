"""The first stages for plain problems, in one compiled call from the caller's Y to the solution.

A plain problem has a small dense Φ, and no option but groups, signs and the count. On such ones
the passes over arrays between the stages would cost more than the stages do. Those in `search`
remain the definition, and take over where doubt is left.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._linalg.operations import operation
from mmv_gpu._methods.auto.count import room_for, thresholds
from mmv_gpu._methods.auto.exchange import DOUBLE, SINGLE, Precision
from mmv_gpu._methods.auto.multistart import further_rounds, staying_rows
from mmv_gpu._methods.auto.search import repays_narrowing, starts_with_exchange
from mmv_gpu._sensing.base import BLOCK_ENTRIES
from mmv_gpu.backend import Backend

UNSEARCHED, IN_DOUBT = -2, -1
"""Beside the values of `Status`: the stages must begin afresh, or from the rows found."""
_MANY_SIGNALS = 2.5
"""So many times M repay their Gram matrix and its factor."""
_ENTRIES_OF_A_LONG_Y = 2**21
"""With more, the stages are quicker: their products with Y take all cores."""


class PlainProblems(NamedTuple):
    """Contiguous, in one dtype, and not yet known to be finite."""

    phi: HostArray  # (M, N) or (B, M, N)
    y: HostArray  # (B, M, J)
    sparsity: HostArray | None  # (B,), from 1
    kept: dict[Any, Any] | None  # for what is found of a Φ that serves many solves
    memory: int  # bytes
    again: HostArray | None = None  # the numbers of those to search once more, in double precision


class Found(NamedTuple):
    """Unless a problem is finished, its solution is zero and its support holds the rows so far."""

    solution: HostArray  # (B·N + 1, J): flat, with a row to spare for a later scatter
    support: HostArray  # (B·N + 1,)
    residual: HostArray  # (B,)
    gain: HostArray  # (B,), as in `State`
    iterations: HostArray  # (B,)
    status: HostArray  # (B,)


class Rules(NamedTuple):
    """What the stages would work out for themselves, where Φ's rank is no limit."""

    group_size: int
    nonnegative: bool
    room: int  # as in `Criterion`
    most: int  # for any problem
    likely_rows: int  # in an answer
    narrows: bool  # whether the exchange is to see M signals in place of many more
    least_rank: int  # that Φ must be shown to have
    prices: HostArray
    penalties: HostArray
    enough: float
    precision: float
    stays: HostArray  # (starts, groups), of `multistart`
    further_stays: HostArray  # (rounds, starts, groups)
    precisions: tuple[Precision, Precision] = (SINGLE, DOUBLE)


@lru_cache(maxsize=64)
def plain_rules(
    shape: tuple[int, int, int],
    is_complex: bool,
    sparsity: int | None,
    size: int,
    nonnegative: bool,
    precision: float,
    tol: float = 0.0,
    effort: str = "normal",
) -> Rules | None:
    """For M, N, J and the largest sparsity; None where the search does not begin plainly."""
    m, n, signals = shape
    rank, groups = min(m, n), n // size
    if m * n > BLOCK_ENTRIES or not starts_with_exchange(rank, n, signals * size):
        return None
    is_long = nonnegative or m > n or m * signals > _ENTRIES_OF_A_LONG_Y
    if is_long and repays_narrowing(rank, n, signals, nonnegative):
        return None
    if (sparsity or 1) * size >= rank:
        return None
    room = max(int(room_for(np.array(rank), n, np.array(m))) // size, 1)
    most, real_signals = sparsity or room, signals * (1 + is_complex)
    prices, penalties = thresholds(groups, size, real_signals, max(most, room) + 1, 1, 0, rank, m)
    # A group that the look-ahead took in beyond the rank would ruin a tableau in single precision.
    least_rank = (most + (size > 1) * (most // 16 + 3)) * size + 1 if sparsity else rank
    rounds = further_rounds(rank, groups, sparsity is not None, effort)
    further = [staying_rows(groups, effort, again + 1) for again in range(rounds)]
    return Rules(
        group_size=size,
        nonnegative=nonnegative,
        room=room,
        most=most,
        likely_rows=(sparsity or room // 8 + 1) * size,
        narrows=m <= n and not nonnegative and signals > _MANY_SIGNALS * m,
        least_rank=min(least_rank, rank),
        prices=prices,
        penalties=penalties,
        enough=max(tol, precision) ** 2,
        precision=precision,
        stays=staying_rows(groups, effort),
        further_stays=np.array(further, bool) if further else np.empty((0, 0, 0), bool),
    )


@operation
def plain_search(
    backend: Backend, problems: PlainProblems, rules: Rules, found: Found, pulse: Callable[[], None]
) -> bool:
    """Fill `found`, or say that the stages must do all. `pulse` may raise to end it."""
    return False
