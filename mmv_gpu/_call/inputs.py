"""Checks on the caller's arrays. Nothing behind this door checks them again."""

import math
import mmap
import numbers
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._call.batch_axes import BatchAxes
from mmv_gpu._devices import home_of, is_numpy, load_adapter, move
from mmv_gpu._linalg.arrays import HostArray, cast, dtype_for, is_complex, spans
from mmv_gpu._sensing.sparse import is_sparse, to_scipy
from mmv_gpu.backend import Array, Backend

SCAN_ENTRIES = 2**20
"""An input is checked in blocks of this size, so that a mapped one is never loaded whole."""

_NUMPY_FLOATS = {
    np.dtype(np.float32): (False, False),
    np.dtype(np.float64): (True, False),
    np.dtype(np.complex64): (False, True),
    np.dtype(np.complex128): (True, True),
}
"""Whether each is in double precision, and whether it is complex."""

Members = slice | HostArray
"""Problems of the caller's batch: a whole piece, or the rising numbers of some."""


class Input(NamedTuple):
    """One of the caller's arrays, untouched and still where it was."""

    name: str
    array: Array
    home: Backend
    double: bool
    complex_: bool
    missing: HostArray | None = None
    """The mask of a masked array."""
    place: Callable[[int], tuple[int, ...]] | None = None
    """If the first axis stands for the caller's batch axes: from an index on it to theirs."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def is_mapped(self) -> bool:
        """Whether the data is in a memory-mapped file."""
        owner = self.array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        return isinstance(owner, mmap.mmap)

    def merged(self, axes: BatchAxes, inner: int) -> "Input":
        """With one batch axis, before its last `inner` axes, for all the problems of `axes`."""
        own = self.shape[:-inner]
        if own == (axes.size,) == axes.shape:
            return self
        with self.home.context():
            array = axes.merged(self.home.xp, self.array, inner)
        missing = self.missing
        if missing is not None:
            missing = axes.merged(np, missing, inner)
        return self._replace(array=array, missing=missing, place=partial(axes.place, shape=own))

    def fetch(self, backend: Backend, dtype: Any, span: slice | None = None) -> Array:
        """The array, or a `span` of its first axis, on `backend` as `dtype`."""
        part = self.array if span is None else self.array[span, ...]
        if self.home.xp is backend.xp and part.dtype == dtype:
            return backend.asarray(part)
        with self.home.context():
            double = self.double and self.home.has_double and backend.has_double
            part = cast(
                self.home, part, dtype_for(self.home, double=double, complex_=self.complex_)
            )
        return cast(backend, move(part, self.home, backend), dtype)

    def on_host(self, span: slice | None = None) -> HostArray:
        """The array, or a `span` of its first axis, in NumPy and double precision."""
        home = self.home
        dtype = dtype_for(home, double=home.has_double, complex_=self.complex_)
        values = home.to_host(self.fetch(home, dtype, span))
        return np.asarray(values, complex if self.complex_ else float)


def is_operator(value: object) -> bool:
    """Whether `value` is a sparse matrix, or is known by its products as a LinearOperator is."""
    return type(value) is not np.ndarray and (is_sparse(value) or hasattr(value, "matvec"))


def read_y(value: Any, name: str = "y") -> Input:
    """As `read_input`, but masked entries are allowed, and noted as missing."""
    if type(value) is np.ndarray:
        return read_input(name, value)
    if isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
        value = np.ma.stack(value)
    if not np.ma.is_masked(value):
        return read_input(name, value)
    return read_input(name, np.ma.getdata(value))._replace(missing=np.ma.getmaskarray(value))


def read_with_gaps(name: str, value: Any) -> Input:
    """As `read_input`, but a masked entry is a NaN, which is an error only where it is needed."""
    given = read_y(value, name)
    if given.missing is None:
        return given
    return given._replace(array=np.where(given.missing, np.nan, given.array))


def read_input(name: str, value: Any) -> Input:
    """`value` as an array of numbers. Integers count as double precision, half as single."""
    if type(value) is np.ndarray and value.dtype in _NUMPY_FLOATS:  # nothing is left to ask
        return Input(name, value, load_adapter("numpy").on(None), *_NUMPY_FLOATS[value.dtype])
    if is_sparse(value):
        matrix, where = to_scipy(value)
        value = where.asarray(matrix.toarray())
    elif is_operator(value):
        raise TypeError(f"{name} must be an array; only phi can be an operator")
    if np.ma.is_masked(value):
        position = _position(np.argwhere(np.ma.getmaskarray(value))[0])
        raise ValueError(f"{name} has a masked entry at {position}; fill or remove it")
    home = home_of(value)
    if home is None or is_numpy(home) or not hasattr(value, "device"):
        home = load_adapter("numpy").on(None)
        value = _numpy_numbers(name, value)
    else:
        value = home.asarray(value)
    xp = home.xp
    dtype = value.dtype
    if dtype == xp.float64 or not xp.isdtype(dtype, ("real floating", "complex floating")):
        return Input(name, value, home, double=True, complex_=False)
    complex_ = is_complex(home, dtype) or xp.isdtype(dtype, "complex floating")
    return Input(name, value, home, double=xp.finfo(dtype).bits >= 64, complex_=complex_)


def _numpy_numbers(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.kind == "O" and array.ndim:
        # Data frames with mixed or nullable columns arrive as objects.
        for position, entry in np.ndenumerate(array):
            if isinstance(entry, numbers.Number | np.bool_):
                continue
            if is_operator(entry):
                raise TypeError(
                    f"a stack of matrices must be dense, but {name} holds {entry!r:.60}"
                )
            raise ValueError(f"{name} has {entry!r}, not a number, at {_position(position)}")
        as_complex = array.astype(np.complex128)
        return as_complex if as_complex.imag.any() else as_complex.real
    found = type(value).__name__ if array.ndim == 0 else f"an array of {array.dtype}"
    raise TypeError(f"{name} must be an array of numbers, not {found}")


def _position(indices: Any) -> str:
    return f"[{', '.join(str(int(index)) for index in indices)}]"


def doubtful_blocks(given: Input) -> list[slice]:
    """The spans of the first axis that may hold NaN or infinity; all of it may not fit in RAM."""
    home = given.home
    xp = home.xp
    dtype = given.array.dtype
    if dtype != xp.float64 and not xp.isdtype(dtype, ("real floating", "complex floating")):
        return []
    step = SCAN_ENTRIES // max(math.prod(given.shape[1:]), 1)
    blocks = list(spans(given.shape[0], step))
    if not blocks:
        return []
    with home.context():
        # A sum is the quickest test, though large finite entries can fail it too.
        sums = [xp.sum(given.array[span, ...]) for span in blocks]
        sound = home.to_host(xp.isfinite(xp.stack(sums)))
    return list(compress(blocks, ~sound))


def check_finite(given: Input, needed: Callable[[], HostArray] | None = None) -> None:
    """Name the first NaN or infinity; with `needed`, the first where its boolean array holds."""
    blocks = doubtful_blocks(given)
    if not blocks:
        return
    rule = finite_rule(needed)
    is_spared = np.broadcast_to(False if needed is None else ~needed(), given.shape)
    for span in blocks:
        with given.home.context():
            block = given.on_host(span)
        check_entries(given, block, np.isfinite(block) | is_spared[span], span.start, rule)


def finite_rule(needed: Callable[[], HostArray] | None) -> str:
    return "finite" if needed is None else "finite wherever the weight is not zero"


def check_entries(given: Input, block: HostArray, valid: HostArray, start: int, rule: str) -> None:
    """Name the first entry that is not `valid`, in a block from `start` on the first axis."""
    if valid.all():
        return
    first = np.argwhere(~valid)[0]
    value = block[tuple(first)]
    first[0] += start
    position = first if given.place is None else (*given.place(first[0]), *first[1:])
    if given.missing is not None and given.missing[tuple(first)]:
        raise ValueError(
            f"{given.name} has a masked entry at {_position(position)}, where y is not missing; "
            "fill it, or mask y there too"
        )
    raise wrong_entry(given.name, rule, value, position)


def wrong_entry(name: str, rule: str, value: complex, position: Any) -> ValueError:
    found = "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else f"{value:g}"
    return ValueError(f"{name} must be {rule}, but has {found} at {_position(position)}")
