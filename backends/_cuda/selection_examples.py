"""What the kernels of `selection.py` are checked on, and the definitions they are held to."""

from collections.abc import Iterator
from inspect import unwrap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu._core.columns import Columns
from mmv_gpu._core.forward import forward_selection
from mmv_gpu._core.rules import Rules, Start
from mmv_gpu._core.stepwise import stepwise
from mmv_gpu.backend import Backend

from .examples import Example, unit_rows
from .fused import OnHost

_BATCH = 2


def exchanges(dtype: Any) -> Iterator[Example]:
    """Single rows of a shared Φ, by its Gram matrix; then groups and channels, along a path."""
    starts = np.array([[[0, 5, 7]], [[3, -1, 9]]])
    rules = _rules(max_count=[4, 3], lookahead=[2, 1])
    columns, start, correlations = _problems(dtype, starts, m=30, n=300, signals=3)
    yield columns, start, rules, correlations
    columns, start, correlations = _problems(
        dtype, starts, m=30, n=24, signals=3, size=2, channels=2, is_shared=False
    )
    yield columns, start, rules._replace(path=True), correlations


def selections(dtype: Any, registers: Any) -> Iterator[Example]:
    """More rows than the `registers` hold, by a Gram matrix; then priced ones, without it."""
    max_count = registers.rows + 6
    n = max_count + 40 * registers.columns
    sizes = (2 * max_count + 10, n, registers.signals - registers.signals // 4)
    starts = np.array([[[5, 0]], [[3, -1]]])
    columns, start, correlations = _problems(dtype, starts, *sizes)
    rules = _rules(max_count=[max_count, 3], lookahead=[0, 0])._replace(fixed=1)
    shared_bytes = 4 * n * np.dtype(dtype).itemsize  # which leaves some rows to global memory
    yield columns, start, rules, correlations, registers, shared_bytes

    columns, start, correlations = _problems(dtype, starts, *sizes, is_shared=False)
    prices = np.array([[0, 0, 1, 0, 1, 1, 0, 1, 1]], float)  # no row gains all of the misfit
    rules = _rules(max_count=[8, 8], lookahead=[1, 2])
    rules = rules._replace(prices=prices, nonnegative=np.dtype(dtype).kind == "f")
    yield columns, start, rules, correlations, registers, shared_bytes


def _problems(
    dtype: Any,
    starts: NDArray[Any],
    m: int,
    n: int,
    signals: int,
    size: int = 1,
    channels: int = 1,
    is_shared: bool = True,
) -> tuple[Columns, Start, NDArray[Any]]:
    """Random ones, and their correlations. Only a shared Φ has its Gram matrix."""
    ridge = 1e-6
    vectors = unit_rows(dtype, _BATCH, channels, n + signals, m)
    matrix = vectors[: 1 if is_shared else _BATCH, :, :n].mT
    y = vectors[:, :, n:].copy()
    gram = matrix.mT @ matrix.conj()
    by_groups = gram.reshape(*gram.shape[:2], n // size, size, n // size, size)
    blocks = np.einsum("pcgagb->pcgab", by_groups) + ridge * np.eye(size)
    columns = Columns(
        matrix=matrix.astype(dtype),
        gram=gram.astype(dtype) if is_shared else None,
        blocks=blocks.astype(dtype),
        least_pivot=ridge,
        least_distance=1e-4,
    )
    start = Start(starts, None, y, np.full(_BATCH, float(channels * signals)), None)
    return columns, start, (y @ matrix.conj()).astype(dtype)


def _rules(max_count: list[int], lookahead: list[int]) -> Rules:
    return Rules(
        max_count=np.array(max_count).view(OnHost),
        kind=np.zeros(1, np.int64).view(OnHost),
        noise=np.zeros(1).view(OnHost),
        lookahead=np.array(lookahead)[:, None].view(OnHost),
        prices=None,
        target_misfit=1e-9,
        resolution=0,
        least_gain=1e-3,
        clear_gap=4,
        fixed=0,
        nonnegative=False,
        rounds=2,
        swaps=20,
        path=False,
    )


def defined_stepwise(
    backend: Backend, columns: Columns, start: Start, rules: Rules, *_for_the_kernel: Any
) -> Any:
    return unwrap(stepwise)(backend, columns, start, rules, lambda: None)


def defined_forward_selection(
    backend: Backend, columns: Columns, start: Start, rules: Rules, *_for_the_kernel: Any
) -> Any:
    return unwrap(forward_selection)(backend, columns, start, rules, lambda: None)


def in_any_slots(selection: Example) -> Example:
    """Which groups are chosen, and the misfit and gain to the digits that any tableau has."""
    groups, counts, misfit, gain = selection
    held = (groups[..., None] == np.arange(groups.max() + 1)).any(axis=-2)
    return held, counts, misfit.astype(np.float32), gain.astype(np.float32)
