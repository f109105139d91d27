"""NumPy's namespace with its most used functions bound straight to the array methods.

The functions add a few microseconds of dispatch to each call, a tenth of a small solve in all.
"""

from types import ModuleType
from typing import Any

import numpy as np


def _reduction(function: np.ufunc) -> Any:
    return lambda array, axis=None, keepdims=False: function.reduce(array, axis, keepdims=keepdims)


xp = ModuleType("numpy")
vars(xp).update(
    vars(np),
    reshape=lambda array, shape: array.reshape(shape),
    permute_dims=lambda array, axes: array.transpose(axes),
    astype=lambda array, dtype, copy=True: array.astype(dtype, copy=copy),
    sum=_reduction(np.add),
    max=_reduction(np.maximum),
    all=_reduction(np.logical_and),
    any=_reduction(np.logical_or),
    stack=lambda arrays, axis=0: np.array(arrays) if axis == 0 else np.stack(arrays, axis),
    # Comparing a dtype with a scalar type would first convert that.
    **{name: np.dtype(name) for name in ("float32", "float64", "complex64", "complex128")},
)
