"""An `@elementwise` formula on one problem's scalars, which NumPy takes far quicker than arrays."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from mmv_gpu.backend import Array, Backend

_SCALARS = SimpleNamespace(
    where=lambda condition, then, otherwise: then if condition else otherwise,
    astype=lambda value, dtype: dtype.type(value),
    int8=np.dtype(np.int8),
    abs=abs,
    log=np.log,
    minimum=np.minimum,
)


def for_each_problem(
    backend: Backend,
    formula: Callable[..., Array],
    constants: tuple[Any, ...],
    arrays: tuple[Array | None, ...],
) -> Array:
    """(B,): `formula(backend, *constants, *arrays)`. The last of the (B or 1,) `arrays` is (B,)."""
    last = arrays[-1]
    if type(last) is not np.ndarray or last.size > 1:
        return formula(backend, *constants, *arrays)
    scalars = [None if array is None else array[0] for array in arrays]
    return np.array([formula.__wrapped__(_SCALARS, *constants, *scalars)])  # type: ignore[attr-defined]
