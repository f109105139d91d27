"""The compiled search of plain problems: a survey of Φ, and then one call for the whole batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Backend

from ._native import run, threads_for
from ._tasks import LARGEST_GROUP
from ._workspace import Workspace

_DOUBLE = np.dtype(np.float64)
_SEARCH_DTYPES = {"f": (np.dtype("f"), np.dtype("d")), "c": (np.dtype("F"), np.dtype("D"))}
_SIGNALS_IN_A_RUN = 48
"""Correlating so many at once spares reading Φ for each problem."""
_GRAM_BAND = 48
_GRAM_ENTRIES = 2**24
_COST_OF_A_LONE_ROW = 3
"""Of the Gram matrix, against one within the whole: that is symmetric, and reads Φ less often."""


class _Survey(NamedTuple):
    """The arrays of a SurveyTask."""

    matrix: NDArray[Any]
    blocks: NDArray[Any]
    sample: NDArray[Any]
    factor: NDArray[Any]
    scale: NDArray[Any]
    traits: NDArray[Any]


def plain_search(
    definition: Callable[..., Any],
    backend: Backend,
    problems: Any,
    rules: Any,
    found: Any,
    pulse: Callable[[], None],
) -> bool:
    phi, y, sparsity, kept, memory = problems
    (batch, m, signals), n, size = y.shape, phi.shape[-1], rules.group_size
    if size > LARGEST_GROUP:
        return False
    rows = batch * rules.usual_count * size
    threads = threads_for(backend, batch, n * (batch * m * signals + 4 * rows * (signals + 8)))

    def allocate(wanted: int) -> Any:
        if wanted > memory:
            raise MemoryError
        return workspace.allocate(wanted)

    with Workspace() as workspace:
        is_double, survey, gram, step = False, None, None, 1
        if phi.ndim == 2:
            empty = workspace.empty if kept is None else np.empty
            key = (phi.dtype, size, rules.rank)
            survey, gram = (kept or {}).get(key, (None, None))
            is_used_again = survey is not None
            survey = survey or _surveyed(phi, rules, False, empty, workspace)
            if not survey.traits[0]:
                return False
            is_double, step = survey.matrix.dtype.char in "dD", -(-_SIGNALS_IN_A_RUN // signals)
            repays = is_used_again or _COST_OF_A_LONE_ROW * rows * (1 + (batch == 1)) >= n
            if gram is None and repays and n * n <= _GRAM_ENTRIES:
                gram = empty((n, n), survey.matrix.dtype)
                fill_gram(backend, survey.matrix, gram, workspace.allocate)
            if kept is not None:
                kept.clear()
                kept[key] = survey, gram
        step = min(step, -(-batch // (4 * threads)) if threads > 1 else batch)
        precision, runs = rules.precisions[is_double], -(-batch // step)
        fields = [
            runs, *_survey_task(phi, rules, is_double, survey),
            rules.prices, rules.penalties, rules.room, sparsity is None, rules.enough,
            gram, y, sparsity, rules.stays,
            batch, step, signals, rules.nonnegative, rules.most, len(rules.stays),
            precision.least_distance, precision.resolution, precision.least_gain, rules.precision,
            *found,
        ]  # fmt: skip
        try:
            dtype = _SEARCH_DTYPES[phi.dtype.kind][is_double]
            run("plain_search", fields, dtype, threads, pulse, allocate)
        except MemoryError:  # the stages know how to make do with less
            return False
    return True


def _survey_task(phi: NDArray[Any], rules: Any, is_double: bool, survey: Any) -> list[Any]:
    shape = (*phi.shape[-2:], rules.group_size, rules.rank)
    ridge = rules.precisions[is_double].ridge
    return [1, phi, phi.dtype.char in "dD", *shape, ridge, *(survey or [None] * 6)]


def _surveyed(
    phi: NDArray[Any], rules: Any, is_double: bool, empty: Callable[..., Any], workspace: Workspace
) -> _Survey:
    """In single precision, unless the columns prove too near to each other for that."""
    (m, n), rank, dtype = phi.shape, rules.rank, _SEARCH_DTYPES[phi.dtype.kind][is_double]
    length, stride = 2 * rank + 8, rank + 8  # at least as in SurveyTask
    shapes = (m, n), (n, rules.group_size), (length, stride), (rank, stride)
    arrays = [empty(shape, dtype) for shape in shapes]
    survey = _Survey(*arrays, *[empty((count,), _DOUBLE) for count in (n, 4)])
    run("survey", _survey_task(phi, rules, is_double, survey), dtype, allocate=workspace.allocate)
    if is_double or (survey.traits[0] and survey.traits[1]):
        return survey
    return _surveyed(phi, rules, True, empty, workspace)


def fill_gram(
    backend: Backend,
    matrix: NDArray[Any],
    gram: NDArray[Any],
    allocate: Callable[[int], Any] | None = None,
) -> None:
    """`gram` (N, N) = matrixᵀ @ conj(matrix)."""
    (m, n), bands = matrix.shape, -(-len(gram) // _GRAM_BAND)
    threads = threads_for(backend, bands, m * n * n // 8)
    fields = [bands, matrix, gram, m, n, _GRAM_BAND]
    run("column_gram", fields, matrix.dtype, threads, allocate=allocate)
