"""Between the caller's arrays and the double-precision NumPy arrays that the search works in."""

from typing import Any

import numpy as np

from mmv_gpu._call.inputs import Input, check_finite, read_input
from mmv_gpu._devices import load_adapter, move
from mmv_gpu._linalg.arrays import HostArray, dtype_for
from mmv_gpu.backend import Array, Backend


def read_array(name: str, value: Any, shapes: str) -> tuple[Input, HostArray]:
    """A finite vector or matrix with at least one entry: as it was given, and on the host."""
    given = read_input(name, value)
    if len(given.shape) not in (1, 2) or 0 in given.shape:
        raise ValueError(f"{name} must be {shapes} and not empty, but has shape {given.shape}")
    check_finite(given)
    return given, receive(given)


def receive(given: Input) -> HostArray:
    dtype = np.complex128 if given.complex_ else np.float64
    return np.asarray(given.fetch(load_adapter("numpy").on(None), dtype))


def send(array: HostArray, home: Backend, *, double: bool) -> Array:
    """A copy of `array` in the library and on the device of `home`."""
    host = load_adapter("numpy").on(None)
    dtype = dtype_for(host, double=double and home.has_double, complex_=np.iscomplexobj(array))
    return move(array.astype(dtype), host, home)
