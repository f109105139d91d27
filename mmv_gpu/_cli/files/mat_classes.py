"""MATLAB's numeric classes as NumPy types."""

from typing import Any

import numpy as np

NUMERIC_CLASSES = {
    "double": "float64",
    "sparse": "float64",
    "single": "float32",
    "logical": "bool",
    **{f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}


def class_dtype(matlab_class: str, is_complex: bool) -> np.dtype[Any]:
    real = np.dtype(NUMERIC_CLASSES[matlab_class])
    return np.result_type(real, np.complex64) if is_complex else real
