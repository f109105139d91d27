"""Filling a task for a kernel from a dict of its fields, as native/pack.h does on the host."""

import struct
from typing import Any

import cupy
import numpy as np

from mmv_gpu.backend import Array

from .._fields import Field, Kind, Values

_PLAIN_TYPES: dict[Kind, Any] = {Kind.INDEX: int | np.integer, Kind.FLAG: bool, Kind.NUMBER: float}
_WORDS_OF_AN_ARRAY = {Kind.INPUT: 1, Kind.OUTPUT: 1, Kind.PER_PROBLEM: 2, Kind.SIGNALS: 3}


class PackedTask:
    """It holds the arrays that it has copied, so keep it until the launch."""

    def __init__(self, fields: dict[str, Field], values: Values) -> None:
        self._bytes = bytearray()
        self._arrays: list[Array] = []
        self._add_struct(fields, values)

    def argument(self) -> Any:
        """The struct, to be passed by value."""
        return np.frombuffer(self._bytes, f"V{len(self._bytes)}")

    def _add_struct(self, fields: dict[str, Field], values: Values) -> None:
        for name in fields:
            if name not in values:
                raise TypeError(f"the task's field {name!r} is missing")
        for name in values:
            if name not in fields:
                raise TypeError(f"the task has no field {name!r}")
        for name, field in fields.items():
            self._add(field, values[name])

    def _add(self, field: Field, value: Any) -> None:
        if field.members is not None:
            _require(field, isinstance(value, dict))
            self._add_struct(field.members, value)
        elif field.kind in _PLAIN_TYPES:
            _require(field, isinstance(value, _PLAIN_TYPES[field.kind]))
            _require(field, isinstance(value, bool) == (field.kind == Kind.FLAG))
            self._bytes += struct.pack("d" if field.kind == Kind.NUMBER else "q", value)
        elif value is None and field.is_optional:
            self._bytes += bytes(8 * _WORDS_OF_AN_ARRAY[field.kind])
        else:
            self._add_array(field, value)

    def _add_array(self, field: Field, array: Any) -> None:
        _require(field, hasattr(array, "shape") and array.ndim > 0)
        if field.kind == Kind.OUTPUT:
            _require(field, isinstance(array, cupy.ndarray) and array.flags.c_contiguous)
        _require(field, not isinstance(array, np.ndarray) or array.dtype.isnative)
        array = cupy.asarray(array)
        _require(field, array.dtype == f"{field.dtype_kind}{field.itemsize}")
        if field.kind == Kind.SIGNALS:
            _require(field, array.ndim == 4)
            if not array.flags.c_contiguous and array.swapaxes(2, 3).flags.c_contiguous:
                self._add_address(array, 1, array.shape[2])
            else:
                self._add_address(cupy.ascontiguousarray(array), array.shape[3], 1)
        elif field.kind == Kind.PER_PROBLEM:
            step = array.size // len(array) if len(array) > 1 else 0
            self._add_address(cupy.ascontiguousarray(array), step)
        else:
            self._add_address(cupy.ascontiguousarray(array))

    def _add_address(self, array: Array, *steps: int) -> None:
        self._arrays.append(array)
        self._bytes += struct.pack(f"Q{len(steps)}q", array.data.ptr, *steps)


def _require(field: Field, is_suitable: bool) -> None:
    if not is_suitable:
        raise TypeError(field.requirement)
