"""An operator on complex vectors that is linear over the reals only, as a real FFT's inverse is.

Its N complex unknowns are solved for as 2N real ones, each real part before its imaginary part, and
the two are chosen together as a group. These functions turn the call into that form, and back.
"""

from typing import Any

import numpy as np

from mmv_gpu._call.inputs import Input, check_finite, read_input
from mmv_gpu._core.options import Options
from mmv_gpu._devices import home_of, to_numpy
from mmv_gpu._linalg.arrays import dtype_for, interleaved_parts
from mmv_gpu._methods import find_method
from mmv_gpu._result import Result, from_rows
from mmv_gpu.backend import Array

_ROUNDING = 1e-5
"""An imaginary part below this share of the real one is rounding, in single precision too."""


def options_for_parts(options: Options, method: str, has_sparsity: bool) -> Options:
    """The ℓ2,1 methods have no groups, and so penalise each part on its own."""
    if options.nonnegative:
        raise ValueError("nonnegative=True needs a real solution, but phi takes complex vectors")
    if isinstance(options.ridge, tuple):
        options = options._replace(ridge=tuple(np.repeat(options.ridge, 2).tolist()))
    if "group_size" in find_method(method).features:
        return options._replace(group_size=2 * options.group_size)
    if has_sparsity:
        raise ValueError(
            f"method {method!r} cannot count the rows of an operator that takes complex vectors "
            "but is linear over the reals only; method='auto' can"
        )
    return options


def real_y(y: Input) -> Input:
    """For an operator that gives real vectors, perhaps in a complex dtype."""
    if not y.complex_:
        return y
    xp = y.home.xp
    with y.home.context():
        real = xp.real(y.array)
        is_finite = xp.isfinite(y.array)
        largest = xp.max(xp.where(is_finite, xp.abs(real), 0.0)) if 0 not in y.shape else 0.0
        is_complex = is_finite & (xp.abs(xp.imag(y.array)) > _ROUNDING * largest)
        if y.home.to_host(xp.any(is_complex)):
            raise ValueError("y is complex, but phi gives only real vectors; pass y.real")
    return y._replace(array=real, complex_=False)


def start_in_parts(start: Any, n: int) -> Array:
    """(..., N, J) or (N,), or an earlier result → real, with 2N rows."""
    given = read_input("start", start.solution if isinstance(start, Result) else start)
    axis = max(len(given.shape) - 2, 0)
    if given.shape[axis : axis + 1] != (n,):
        raise ValueError(f"start must have the solution's {n} rows, not the shape {given.shape}")
    check_finite(given)
    home = given.home
    xp = home.xp
    with home.context():
        dtype = dtype_for(home, double=given.double and home.has_double, complex_=True)
        signals = xp.moveaxis(given.fetch(home, dtype), axis, -1)
        return xp.moveaxis(interleaved_parts(home, signals), -1, axis)


def joined_parts(result: Result) -> Result:
    """The result for 2N real rows as that for N complex ones."""
    parts = to_numpy(result.rows)
    values = to_numpy(result.values)
    rows = parts // 2  # the padding stays −1
    is_first = (rows >= 0) & (np.diff(rows, prepend=-1) != 0)
    places = np.cumsum(is_first, axis=-1) - 1
    shape = (*rows.shape[:-1], int(places.max(initial=-1)) + 1)

    joined_rows = np.full(shape, -1)
    dtype = np.result_type(values, np.complex64)
    joined_values = np.zeros((*shape, *values.shape[rows.ndim :]), dtype)
    for remainder, part in enumerate((joined_values.real, joined_values.imag)):
        source = np.nonzero((parts >= 0) & (parts % 2 == remainder))
        target = (*source[:-1], places[source])
        joined_rows[target] = rows[source]
        part[target] = values[source]

    solution_shape = list(result._shape)
    solution_shape[rows.ndim - 1] //= 2
    home = home_of(result.values)
    assert home is not None
    with home.context():
        sparse = home.asarray(joined_rows), home.asarray(joined_values)
    fields = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    return from_rows(Result, tuple(solution_shape), *sparse, result._runs_on, **fields)
