"""The caller's Φ as a sparse matrix, an operator or a list of them, and where it can run."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from mmv_gpu._call.inputs import (
    Input,
    finite_rule,
    is_operator,
    read_input,
    read_with_gaps,
    wrong_entry,
)
from mmv_gpu._call.shapes import PhiShape
from mmv_gpu._call.whitening import Whitening
from mmv_gpu._devices import backend_names, choose_backend, load_adapter, repays_a_gpu
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._sensing.base import Sensing
from mmv_gpu._sensing.operator import NOT_FINITE, ChannelSensing, OperatorSensing
from mmv_gpu._sensing.products import Operator, in_parts, numpy_dtype, whitened
from mmv_gpu._sensing.sparse import SparseSensing, is_sparse, split_off_gaps, to_scipy
from mmv_gpu.backend import Backend

_NO_ADJOINT = "phi must define its adjoint: give the operator an rmatvec"
_HOW_TO_WRITE_ONE = (
    "An operator's matvec and rmatvec must take and return flat arrays of one library, on the "
    "device that does the work. For a GPU, write them with CuPy's or PyTorch's functions, in "
    "cupyx.scipy.sparse.linalg.LinearOperator or in any object with shape, dtype, matvec and "
    "rmatvec. SciPy's LinearOperator turns its arguments into NumPy arrays."
)


def holds_operators(phi: object, jsm2: bool) -> bool:
    return is_operator(phi) or (
        jsm2 and isinstance(phi, list | tuple) and any(map(is_operator, phi))
    )


class Operators:
    """One for each channel, on the first backend that they all run on."""

    def __init__(
        self,
        phi: Any,
        device: object,
        name: str | None,
        jsm2: bool,
        y_home: Backend | None,
        y_shape: tuple[int, ...] | None,
    ) -> None:
        is_list = not is_operator(phi)
        given, homes = zip(*map(_read, phi if is_list else [phi]), strict=True)
        shapes = list(dict.fromkeys(tuple(map(int, one.shape)) for one in given))
        if len(shapes) > 1 or len(shapes[0]) != 2:
            found = " and ".join(map(str, shapes))
            raise ValueError(f"sparse matrices and operators need one shape (M, N), not {found}")
        self.shape = PhiShape((len(given), *shapes[0]) if is_list else shapes[0], jsm2)
        large = repays_a_gpu(self.shape.given, y_shape)
        places = _places([y_home, *homes] if y_home else list(homes), device, name, large)
        self._backend, self._parts = _first_that_runs(given, places)
        self._gaps = {}
        for at in np.flatnonzero(list(map(is_sparse, given))):
            finite, gaps = split_off_gaps(given[at])
            if gaps.nnz:
                self._parts[at] = finite
                self._gaps[at] = gaps

        operators = [one for one in self._parts if isinstance(one, Operator)]
        if not all(one.is_finite for one in operators):
            raise ValueError(NOT_FINITE)
        self.has_real_model = _of_all([one.has_complex_data for one in operators], len(given))
        """Whether the solver's real unknowns give complex data."""
        self.has_complex_model = _of_all([one.has_complex_model for one in operators], len(given))
        """Whether the solver's unknowns are the real and imaginary parts of the caller's."""
        if self.has_complex_model:
            self.shape = PhiShape((*self.shape.given[:-1], 2 * self.shape.n), jsm2)
        self.is_single = any(one.is_single for one in operators)
        self._data_shape = tuple(map(int, getattr(given[0], "dimsd", ())))
        self._model_shape = tuple(map(int, getattr(given[0], "dims", ())))
        dtypes = [numpy_dtype(one.dtype) for one in given]
        double = any(one not in (np.float32, np.complex64) for one in dtypes)
        complex_ = any(one.kind == "c" for one in dtypes) and not self.has_complex_model
        self.input = Input("phi", phi, self._backend, double, complex_)

    def flattened(self, y: Input, weights: Any, start: Any) -> tuple[Input, Any, Any]:
        """With the axes of a PyLops operator's `dimsd`, or for `start` its `dims`, made one."""
        if weights is not None and _flat_shape(np.shape(weights), self._data_shape):
            weights = _flattened(read_with_gaps("weights", weights), self._data_shape).array
        if start is not None and _flat_shape(np.shape(start), self._model_shape):
            start = _flattened(read_input("start", start), self._model_shape).array
        return _flattened(y, self._data_shape), weights, start

    def check_finite(self, needed: Callable[[], HostArray] | None) -> None:
        """Name a sparse matrix's first NaN or infinity; with `needed`, the first in such a row."""
        for at, gaps in self._gaps.items():
            rows = np.broadcast_to(needed is None or needed()[..., 0], self.shape.given[:-1])
            for first in np.flatnonzero(rows.reshape(-1, self.shape.m)[at, gaps.row])[:1]:
                position = [gaps.row[first], gaps.col[first]]
                if self.shape.jsm2:
                    position.insert(0, at)
                rule = finite_rule(needed)
                raise wrong_entry(self.shape.name, rule, gaps.data[first], position)

    def sensing(
        self, dtype: Any, whitening: Whitening | None = None, columns: HostArray | None = None
    ) -> Sensing:
        """In `dtype`, under the `whitening` of one problem, for its observed (1, ·) `columns`."""
        parts = self._parts
        if self.shape.jsm2 and columns is not None:
            parts = [parts[at] for at in columns[0]]
        count = max(len(parts), 1 if whitening is None else whitening.factors.shape[1])
        each = [self._channel(parts[at % len(parts)], at, dtype, whitening) for at in range(count)]
        return ChannelSensing(each) if count > 1 else each[0]

    def _channel(self, part: Any, at: int, dtype: Any, whitening: Whitening | None) -> Sensing:
        backend = self._backend
        factors = None
        sources = None
        if whitening is not None:
            own = at if whitening.factors.shape[1] > 1 else 0
            factors = whitening.factors[0, own, ...]
            if whitening.sources is not None:
                sources = whitening.sources[0, own, ...]
        if isinstance(part, Operator):
            products = part.products
        elif factors is None:
            return SparseSensing(backend, part, dtype)
        elif sources is not None:  # picking and scaling rows leaves it sparse
            picked = part.tocsr()[backend.to_host(sources)[:, 0]]
            return SparseSensing(backend, picked.multiply(backend.to_host(factors)), dtype)
        else:
            products = SparseSensing(backend, part, dtype).products
        if factors is not None:
            products = whitened(backend, products, factors, sources)
        if self.has_real_model:
            products = in_parts(backend, products)
        sensing = OperatorSensing(backend, products, dtype)
        sensing.is_matched = not isinstance(part, Operator) or part.is_matched
        return sensing


def _of_all(traits: list[bool], count: int) -> bool:
    """Whether all `count` parts of Φ have a trait that only its operators can have."""
    if 0 < sum(traits) < count:
        raise ValueError(
            "phis mixes operators that have a real model, or real data for a complex model, "
            "with ones that do not"
        )
    return any(traits)


def _flat_shape(shape: tuple[int, ...], own: tuple[int, ...]) -> tuple[int, ...] | None:
    """`own` → (L,) and (..., *own, J) → (..., L, J). None if it has L rows, or neither form."""
    length = math.prod(own)
    if len(own) < 2 or shape[-2:][:1] == (length,):
        return None
    if shape == own:
        return (length,)
    batch_axes = len(shape) - len(own) - 1
    if batch_axes >= 0 and shape[batch_axes:-1] == own:
        return (*shape[:batch_axes], length, shape[-1])
    return None


def _flattened(given: Input, own: tuple[int, ...]) -> Input:
    shape = _flat_shape(given.shape, own)
    if shape is None:
        return given
    with given.home.context():
        array = given.home.xp.reshape(given.array, shape)
    missing = None if given.missing is None else given.missing.reshape(shape)
    return given._replace(array=array, missing=missing)


def _read(value: Any) -> tuple[Any, Backend]:
    """The operator or a SciPy sparse matrix, and where it is known to live."""
    from scipy.sparse import coo_array

    if not is_operator(value):  # a dense matrix in a list of operators
        value = coo_array(read_with_gaps("phis", value).on_host())
    if is_sparse(value):
        return to_scipy(value)
    if not hasattr(value, "rmatvec"):
        raise TypeError(_NO_ADJOINT)
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        raise TypeError("an operator needs a shape (M, N) and a dtype, beside matvec and rmatvec")
    return value, load_adapter("numpy").on(None)


def _places(
    homes: list[Backend], device: object, name: str | None, large: bool
) -> Iterator[Backend]:
    """Where an array would go, and then whatever else `device` and `name` allow."""
    yield choose_backend(homes, device, name, large=large)
    # No operator is written with a library that was never imported.
    for library in [name] if name else [one for one in backend_names() if one in sys.modules]:
        with suppress(RuntimeError):
            for where in load_adapter(library).devices() if device in (None, "auto") else [device]:
                yield choose_backend(homes, where, library)


def _first_that_runs(
    given: tuple[Any, ...], places: Iterator[Backend]
) -> tuple[Backend, list[Any]]:
    """The backend, and on it each of `given` as an `Operator`, or as the sparse matrix it is."""
    failures: dict[str, Exception] = {}
    for backend in places:
        where = f"{backend.xp.__name__.rpartition('.')[2]} on {backend.label}"
        if where in failures:
            continue
        try:
            # What an operator says about another library's arrays is no news to the caller.
            with backend.context(), warnings.catch_warnings(action="ignore"):
                return backend, [_tried(backend, one) for one in given]
        except Exception as error:
            failures[where] = error
    first = next(iter(failures.values()))
    if all(map(is_sparse, given)):
        raise ValueError(f"a sparse phi cannot run with {next(iter(failures))}: {first}") from first
    if isinstance(first, NotImplementedError):
        raise TypeError(_NO_ADJOINT) from first
    tried = "; ".join(f"with {where}: {error!r:.200}" for where, error in failures.items())
    raise ValueError(f"phi failed {tried}. {_HOW_TO_WRITE_ONE}") from first


def _tried(backend: Backend, given: Any) -> Any:
    from scipy.sparse import eye_array

    if not is_sparse(given):
        return Operator(backend, given)
    backend.sparse(eye_array(1, dtype=np.float32, format="csr"))
    return given
