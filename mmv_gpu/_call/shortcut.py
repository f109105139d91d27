"""Handing a plain call to the compiled search, before anything is moved, scaled or checked."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from mmv_gpu._call.inputs import Input
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.request import Request
from mmv_gpu._linalg.arrays import HostArray, item_bytes
from mmv_gpu._linalg.operations import is_compiled
from mmv_gpu._methods.auto.plain import (
    Found,
    PlainProblems,
    Rules,
    plain_rules,
    plain_search,
)
from mmv_gpu.backend import Backend

_PLAIN_FEATURES = {"nonnegative", "group_size"}
_PLAIN_SETTINGS = {"tol", "effort"}
_SMALL_COPY_BYTES = 2**26


def search_plainly(
    matrices: Matrices,
    request: Request,
    dtype: Any,
    precision: float,
    pulse: Callable[[Found], None],
) -> Found | None:
    """What the compiled search finds in `dtype`, or None if the call is not for it.

    The solution is flat, (B·N + 1, J), and so is the support. `pulse` is shown them as they fill.
    """
    backend, shapes = matrices.backend, request.shapes
    batch, n, columns = shapes.batch, shapes.phi.n, shapes.columns
    if (rules := _rules(matrices, request, precision)) is None:
        return None
    # Larger inputs are converted piece by piece.
    most = max(_SMALL_COPY_BYTES, batch * n * columns * item_bytes(backend, dtype))
    most = request.memory_limit or most
    phi, y = (_contiguous(backend, one, dtype, most) for one in (matrices.input, request.y))
    if phi is None or y is None:
        return None
    y, memory = y.reshape(batch, -1, columns), request.memory_limit or sys.maxsize
    problems = PlainProblems(phi, y, request.sparsity, matrices.surveys, memory)
    solution, support = np.empty((batch * n + 1, columns), y.dtype), np.empty(batch * n + 1, bool)
    iterations, status = np.zeros(batch, np.int64), np.zeros(batch, np.int64)
    found = Found(solution, support, np.zeros(batch), np.zeros(batch), iterations, status)
    return found if plain_search(backend, problems, rules, found, lambda: pulse(found)) else None


def _rules(matrices: Matrices, request: Request, precision: float) -> Rules | None:
    backend, settings, sparsity = matrices.backend, request.settings, request.sparsity
    is_plain = request.features <= _PLAIN_FEATURES and settings.keys() <= _PLAIN_SETTINGS
    is_plain = is_plain and request.method.name == "auto" and is_compiled(backend, plain_search)
    is_plain = is_plain and not (request.history or request.is_weighted)
    is_plain = is_plain and settings.get("effort", "normal") in ("fast", "normal")
    if not is_plain or request.y.home.xp is not backend.xp or request.y.home.label != "cpu":
        return None
    if sparsity is not None and np.count_nonzero(sparsity) < len(sparsity):
        return None
    return plain_rules(
        (matrices.shape.m, matrices.shape.n, request.shapes.columns),
        matrices.promote(request.y)[1],
        None if sparsity is None else int(sparsity[sparsity.argmax()]),
        request.group_size,
        request.nonnegative,
        precision,
        **settings,
    )


def _contiguous(backend: Backend, given: Input, dtype: Any, most_bytes: int) -> HostArray | None:
    """`given` as NumPy's, unless that takes a copy of more than `most_bytes`."""
    is_large = math.prod(given.shape) * item_bytes(backend, dtype) > most_bytes
    if is_large and (given.home.xp is not backend.xp or given.array.dtype != dtype):
        return None
    array = backend.to_host(given.fetch(backend, dtype))
    if array.flags.c_contiguous and array.flags.aligned:
        return array
    return None if is_large else np.array(array, order="C")
