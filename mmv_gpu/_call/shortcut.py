"""Handing a plain call to the compiled search, before anything is moved, scaled or scanned."""

import math
import sys
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._call.inputs import Input, read_y
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.request import Request, read_request
from mmv_gpu._call.results import Form, form_of
from mmv_gpu._core.monitor import ABANDONED, Monitor
from mmv_gpu._linalg.arrays import HostArray, item_bytes
from mmv_gpu._linalg.operations import is_compiled
from mmv_gpu._methods.auto.plain import (
    UNSEARCHED,
    Found,
    PlainProblems,
    Rules,
    plain_rules,
    plain_search,
)
from mmv_gpu._result import Result
from mmv_gpu.backend import Backend

_PLAIN_FEATURES = {"nonnegative", "group_size"}
_PLAIN_SETTINGS = {"tol", "effort"}
_SMALL_COPY_BYTES = 2**26
_SMALL_ENTRIES = 2**20
"""With more in any array, checking a call is no share of its time."""
_CONSTANTS = {type(None), bool, int, float, str, np.int32, np.int64}
_WORKING_DTYPES = set(map(np.dtype, "fdFD"))


class Searched(NamedTuple):
    found: Found | None  # None if the search declined them all
    result: Result | None = None  # if it finished them all


@dataclass(frozen=True)
class Shortcut:
    """What a plain call's shapes and options settle, whatever the entries of Φ and Y."""

    backend: Backend
    rules: Rules
    sparsity: HostArray | None
    memory: int
    form: Form

    def search(
        self, phi: HostArray, y: HostArray, surveys: dict[Any, Any] | None, monitor: Monitor
    ) -> Searched:
        """For contiguous arrays in the result's dtype."""
        batch, n, columns = self.form.shape
        problems = PlainProblems(
            phi, y.reshape(batch, -1, columns), self.sparsity, surveys, self.memory
        )
        solution, support = (
            np.empty((batch * n + 1, columns), y.dtype),
            np.empty(batch * n + 1, "?"),
        )
        iterations, status = np.zeros(batch, np.int64), np.zeros(batch, np.int64)
        found = Found(solution, support, np.zeros(batch), np.zeros(batch), iterations, status)

        def pulse() -> None:
            monitor.pulse()
            monitor.report(int(np.count_nonzero((iterations > 0) & (status >= 0))))

        if not plain_search(self.backend, problems, self.rules, found, pulse):
            return Searched(None)
        left = len((status < 0).nonzero()[0])
        if left and len(again := np.flatnonzero(status == UNSEARCHED)):
            plain_search(self.backend, problems._replace(again=again), self.rules, found, pulse)
            left = len((status < 0).nonzero()[0])
        monitor.report(batch - left)
        if left:
            return Searched(found)
        home, numbers = self.form.home, (found.residual, iterations, status)
        result = self.form.result(home.asarray(solution), home.asarray(support), *numbers)
        return Searched(found, result)


def search_plainly(matrices: Matrices, request: Request, monitor: Monitor) -> Searched:
    if (shortcut := _shortcut_for(matrices, request)) is None:
        return Searched(None)
    backend, form = matrices.backend, shortcut.form
    # Larger inputs are converted piece by piece.
    most = max(_SMALL_COPY_BYTES, math.prod(form.shape) * item_bytes(backend, form.dtype))
    most = request.memory_limit or most
    phi, y = (_contiguous(backend, one, form.dtype, most) for one in (matrices.input, request.y))
    if phi is None or y is None:
        return Searched(None)
    return shortcut.search(phi, y, matrices.surveys, monitor)


def search_small_call(
    phi: object, y: object, options: dict[str, Any], surveys: dict[Any, Any] | None = None
) -> Searched | None:
    """`search_plainly` for small NumPy arrays, or None for any other call.

    Checking such a call takes longer than solving it, so it is checked once for each shape.
    """
    if type(phi) is not np.ndarray or type(y) is not np.ndarray or phi.dtype != y.dtype:
        return None
    if not set(map(type, options.values())) <= _CONSTANTS:
        return None
    if (shortcut := _small_shortcut(phi.shape, y.shape, y.dtype, **options)) is None:
        return None
    monitor = Monitor(shortcut.backend, 0, 0, abandoned=ABANDONED.get())
    return shortcut.search(_in_order(phi), _in_order(y), surveys, monitor)


@lru_cache(maxsize=64, typed=True)
def _small_shortcut(
    phi: tuple[int, ...],
    y: tuple[int, ...],
    dtype: np.dtype[Any],
    /,
    *,
    device: str | None,
    backend: str | None,
    sparsity: int | str | None,
    **options: Any,
) -> Shortcut | None:
    is_small = max(math.prod(phi), math.prod(y)) <= _SMALL_ENTRIES
    if device not in (None, "cpu") or backend or dtype not in _WORKING_DTYPES or not is_small:
        return None
    blank_phi, blank_y = (np.broadcast_to(dtype.type(0), shape) for shape in (phi, y))
    matrices = Matrices(blank_phi, None, None)
    request = read_request(matrices, read_y(blank_y), sparsity, **options)
    if request.progress or math.prod(request.solution_shape) > _SMALL_ENTRIES:
        return None
    return _shortcut_for(matrices, request)


def _shortcut_for(matrices: Matrices, request: Request) -> Shortcut | None:
    backend, settings, sparsity = matrices.backend, request.settings, request.sparsity
    is_plain = (
        request.method.name == "auto"
        and is_compiled(backend, plain_search)
        and request.y.home.xp is backend.xp
        and request.y.home.label == "cpu"
        and request.features <= _PLAIN_FEATURES
        and settings.keys() <= _PLAIN_SETTINGS
        and settings.get("effort", "normal") in ("fast", "normal")
        and not (request.history or request.is_weighted)
        and request.shapes.batch > 0
        and (sparsity is None or sparsity.all())
    )
    if not is_plain:
        return None
    form = form_of(matrices, request)
    rules = plain_rules(
        (matrices.shape.m, *form.shape[1:]),
        form.complex_,
        None if sparsity is None else int(sparsity.max()),
        request.group_size,
        request.nonnegative,
        form.precision,
        **settings,
    )
    return rules and Shortcut(backend, rules, sparsity, request.memory_limit or sys.maxsize, form)


def _contiguous(backend: Backend, given: Input, dtype: Any, most_bytes: int) -> HostArray | None:
    """`given` as NumPy's, unless that takes a copy of more than `most_bytes`."""
    is_large = math.prod(given.shape) * item_bytes(backend, dtype) > most_bytes
    if is_large and (given.home.xp is not backend.xp or given.array.dtype != dtype):
        return None
    array = backend.to_host(given.fetch(backend, dtype))
    return None if is_large and not array.flags.c_contiguous else _in_order(array)


def _in_order(array: HostArray) -> HostArray:
    flags = array.flags
    return array if flags.c_contiguous and flags.aligned else np.array(array, order="C")
