"""Checks on the caller's numbers and switches."""

import math
import numbers
from collections.abc import Set
from typing import Any

import numpy as np

from mmv_gpu._devices import to_numpy
from mmv_gpu._linalg.arrays import HostArray

BEYOND_M = (
    "With many signals, solve_covariance finds uncorrelated rows that outnumber the measurements"
)


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int, if it is a whole number of at least `least`; 1e3 counts."""
    if not (_is_real(value) and math.isfinite(value) and value == int(value) and value >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def real_number(name: str, value: Any, *, positive: bool = False) -> float:
    """`value` as a float, if it is finite and not negative (or, if `positive`, above zero)."""
    if not (_is_real(value) and math.isfinite(value) and (value > 0 if positive else value >= 0)):
        allowed = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {allowed}, not {value!r}")
    return float(value)


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def is_dominant(sparsity: Any) -> bool:
    """Whether `sparsity` is "dominant", the one word that it may be."""
    is_word = isinstance(sparsity, str)
    if is_word and sparsity != "dominant":
        raise ValueError(f"sparsity must be a whole number, None or 'dominant', not {sparsity!r}")
    return is_word


def read_sparsity(
    value: Any, batch_shape: tuple[int, ...], most: int, if_more: str = ""
) -> HostArray:
    """Whole numbers from 0 to `most`, in a shape that broadcasts to `batch_shape`.

    The error for a larger number ends with `if_more`.
    """
    if type(value) is int and 0 <= value <= most:
        return np.array(value, np.int64)
    rule = f"sparsity must be a whole number from 0 to {most}"
    values = _per_problem("sparsity", value, batch_shape, rule)
    _require(values, (values >= 0) & (values == np.floor(values)), rule)
    _require(values, values <= most, rule, if_more)
    return values.astype(np.int64)


def read_noise_std(value: Any, batch_shape: tuple[int, ...]) -> HostArray:
    """Standard deviations, in a shape that broadcasts to `batch_shape`."""
    rule = "noise_std must be a finite number of at least 0"
    values = _per_problem("noise_std", value, batch_shape, rule)
    _require(values, (values >= 0) & np.isfinite(values), rule)
    return values.astype(np.float64)


def read_ridge(value: Any, n: int) -> float | tuple[float, ...]:
    """One ridge for all of the `n` rows, or else one for each."""
    if value is None or isinstance(value, numbers.Number | str):
        return real_number("ridge", 0.0 if value is None else value)
    values = to_numpy(value)
    if values.dtype.kind not in "iuf" or values.shape not in ((), (n,)):
        raise ValueError(
            f"ridge must be one real number or one for each column of phi, shape ({n},), "
            f"not {values.dtype} of shape {values.shape}"
        )
    ridge = np.broadcast_to(values, n).astype(np.float64)
    for row in np.flatnonzero(~(np.isfinite(ridge) & (ridge >= 0)))[:1]:
        raise ValueError(f"ridge must be finite and at least 0, not {ridge[row]} (row {row})")
    return float(ridge[0]) if (ridge == ridge[0]).all() else tuple(ridge.tolist())


def read_include(value: Any, groups: int) -> tuple[int, ...]:
    """Distinct group numbers in rising order, from such numbers or from a boolean mask."""
    rule = f"include must hold whole numbers from 0 to {groups - 1}"
    try:
        values = np.atleast_1d(to_numpy(list(value) if isinstance(value, Set) else value))
    except ValueError as error:
        raise ValueError(f"{rule}, in one list for the whole batch") from error
    if values.ndim > 1:
        raise ValueError(f"{rule}, in one list for the whole batch, not shape {values.shape}")
    if values.dtype.kind == "b":
        if len(values) != groups:
            raise ValueError(
                f"include as a boolean mask must have {groups} entries, not {len(values)}"
            )
        values = np.flatnonzero(values)
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{rule}, not {value!r:.60}")
    for wrong in values[~((values >= 0) & (values < groups) & (values == np.floor(values)))]:
        raise ValueError(f"{rule}, not {wrong}")
    distinct, counts = np.unique(values.astype(np.int64), return_counts=True)
    for repeated in distinct[counts > 1]:
        raise ValueError(f"include names {repeated} more than once; a mask must be boolean")
    return tuple(distinct.tolist())


def _per_problem(name: str, value: Any, batch_shape: tuple[int, ...], rule: str) -> HostArray:
    values = np.asarray(value) if _is_real(value) else to_numpy(value)
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{rule}, not {value!r}")
    shape = batch_shape or (1,)
    pairs = zip(reversed(values.shape), reversed(shape), strict=False)
    if values.ndim > len(shape) or any(length not in (1, full) for length, full in pairs):
        raise ValueError(
            f"{name} must be one number or one per problem, shape {shape}, not {values.shape}"
        )
    return values


def _require(values: HostArray, valid: HostArray, rule: str, advice: str = "") -> None:
    if valid.all():
        return
    first = np.unravel_index(np.argmin(valid), valid.shape)
    where = f" (problem {', '.join(map(str, first))})" if values.ndim else ""
    raise ValueError(f"{rule}, not {values[first]}{where}{advice}")
