"""The compiled search of plain problems: a survey of Φ, and then one call for the whole batch."""

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Backend

from ._native import run, threads_for
from ._tasks import LARGEST_GROUP
from ._workspace import Workspace, aligned_bytes

_TRAITS_BYTES = 64
"""A survey's workspace begins with its traits, and then the scaled matrix."""
_SEARCH_DTYPES = {"f": (np.dtype("f"), np.dtype("d")), "c": (np.dtype("F"), np.dtype("D"))}
_SIGNALS_IN_A_RUN = 48
"""Correlating so many at once spares reading Φ for each problem."""
_GRAM_BAND = 48
_GRAM_ENTRIES = 2**24
_COST_OF_A_LONE_ROW = 3
"""Of the Gram matrix, against one within the whole: that is symmetric, and reads Φ less often."""


class _Survey(NamedTuple):
    findings: Any  # the workspace as native/survey.h leaves it; None where the search makes its own
    is_sound: bool
    is_double: bool
    keeps_columns: bool
    gram: NDArray[np.uint8] | None = None


def plain_search(
    definition: Callable[..., Any],
    backend: Backend,
    problems: Any,
    rules: Any,
    found: Any,
    pulse: Callable[[], None],
) -> bool:
    phi, y, sparsity, _, memory, again = problems
    (batch, m, signals), n, is_again = y.shape, phi.shape[-1], again is not None
    if rules.group_size > LARGEST_GROUP:
        return False
    batch = len(again) if is_again else batch
    rows = batch * rules.likely_rows
    work = batch * m * signals * (n + 32) + 4 * rows * (n + m) * (signals + 8)
    threads = threads_for(backend, batch, work)

    def allocate(wanted: int) -> Any:
        if wanted > memory:
            raise MemoryError
        return workspace.allocate(wanted)

    with Workspace() as workspace:
        survey, step = _Survey(None, True, is_again, False), 1
        if phi.ndim == 2:
            survey = _shared_survey(backend, problems, rules, batch, workspace)
            # Several runs for each further thread, so that all finish at about the same time.
            step = min(-(-_SIGNALS_IN_A_RUN // signals), -(-batch // (4 * threads - 3)))
        step = 1 if is_again else step
        if not survey.is_sound:
            return False
        precision, stays = rules.precisions[survey.is_double], rules.further_stays
        fields = [
            -(-batch // step),
            *_survey_task(phi, rules, survey.is_double, survey.keeps_columns), survey.findings,
            # Criterion
            rules.prices, rules.penalties, rules.room, sparsity is None, rules.enough,
            # ExchangeSettings
            survey.gram, signals, rules.narrows, rules.nonnegative, rules.most,
            precision.least_distance, precision.resolution, precision.least_gain,
            # The rest of PlainSearchTask
            rules.stays, len(rules.stays), stays, *stays.shape[:2],
            y, sparsity, again, batch, step, rules.precision, *found,
        ]  # fmt: skip
        dtype = _search_dtype(phi, survey.is_double)
        try:
            run("plain_search", fields, dtype, threads, pulse, allocate)
        except MemoryError:  # the stages know how to make do with less
            return False
    return True


def _search_dtype(phi: NDArray[Any], is_double: bool) -> np.dtype[Any]:
    return _SEARCH_DTYPES[phi.dtype.kind][is_double]


def _survey_task(phi: NDArray[Any], rules: Any, is_double: bool, keeps_columns: bool) -> list[Any]:
    shape = (*phi.shape[-2:], rules.group_size, rules.least_rank, keeps_columns)
    return [1, phi, phi.dtype.char in "dD", *shape, rules.precisions[is_double].ridge]


def _shared_survey(
    backend: Backend, problems: Any, rules: Any, batch: int, workspace: Workspace
) -> _Survey:
    """For so many problems. The latest first survey is kept, if Φ serves many solves."""
    phi, rows, is_again = problems.phi, batch * rules.likely_rows, problems.again is not None
    kept = None if is_again else problems.kept
    allocate = workspace.allocate if kept is None else aligned_bytes
    key, (m, n) = (phi.dtype, rules.group_size, rules.least_rank), phi.shape
    earlier = kept.get(key) if kept else None
    survey = earlier or _surveyed(phi, rules, is_again, rows >= n or kept is not None, allocate)
    # All cores share the whole, but a lone problem has one for its rows.
    repays_gram = earlier or _COST_OF_A_LONE_ROW * rows * (1 + (batch == 1)) >= n
    if repays_gram and survey.is_sound and survey.gram is None and n * n <= _GRAM_ENTRIES:
        dtype = _search_dtype(phi, survey.is_double)
        gram = allocate(n * n * dtype.itemsize)
        matrix = survey.findings[_TRAITS_BYTES:]
        fill_gram(backend, matrix, (m, n), dtype, gram, workspace.allocate)
        survey = survey._replace(gram=gram)
    if kept is not None:
        kept.clear()
        kept[key] = survey
    return survey


def _surveyed(
    phi: NDArray[Any],
    rules: Any,
    is_double: bool,
    keeps_columns: bool,
    allocate: Callable[[int], Any],
) -> _Survey:
    """In single precision, unless the columns prove too near to each other for that."""
    fields = _survey_task(phi, rules, is_double, keeps_columns)
    findings = run("survey", fields, _search_dtype(phi, is_double), allocate=allocate)
    is_sound, suits_single = struct.unpack_from("dd", findings)
    if is_double or (is_sound and suits_single):
        return _Survey(findings, is_sound > 0, is_double, keeps_columns)
    return _surveyed(phi, rules, True, keeps_columns, allocate)


def fill_gram(
    backend: Backend,
    matrix: NDArray[Any],
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    gram: NDArray[Any],
    allocate: Callable[[int], Any] | None = None,
) -> None:
    """`gram` (N, N) = matrixᵀ @ conj(matrix). Either may be given as bytes."""
    (m, n), bands = shape, -(-shape[1] // _GRAM_BAND)
    threads = threads_for(backend, bands, m * n * n // 8)
    run("column_gram", [bands, matrix, gram, m, n, _GRAM_BAND], dtype, threads, allocate=allocate)
