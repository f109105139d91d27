"""The fields of a native task, read from its struct in `native/`, which is their one description.

The task `restore_rows` is the struct `RestoreRowsTask`. `native/task.h` lists the types that a
field can have. `native/pack.h` and `_cuda/pack.py` fill such a struct from a dict of its fields.
"""

import re
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Values = dict[str, Any]
"""A value for each field of a struct, by name. That of a nested struct is a further dict."""

_STRUCT = re.compile(r"^(?:template <class Scalar> )?struct (\w+) \{\n(.*?)^\};", re.M | re.S)
_DECLARATION = re.compile(r"(.+[ *])(\w+)")


class Kind(IntEnum):
    """In the order of Kind in native/pack.h."""

    INDEX = 0
    FLAG = 1
    NUMBER = 2
    INPUT = 3
    OUTPUT = 4
    PER_PROBLEM = 5
    SIGNALS = 6
    STRUCT = 7


class Field(NamedTuple):
    """native/pack.h reads these by position."""

    kind: Kind
    requirement: str  # the message for a value that does not suit
    dtype_kind: str = ""  # of an array, in NumPy's letters
    itemsize: int = 0
    is_optional: bool = False
    members: "dict[str, Field] | None" = None  # of a nested struct


_PLAIN_TYPES = {
    "Index": (Kind.INDEX, "an int"),
    "Flag": (Kind.FLAG, "a bool"),
    "double": (Kind.NUMBER, "a float"),
}
_ARRAY_TYPES = {
    r"const (.+) \*": (Kind.INPUT, "an array"),
    r"(.+) \*": (Kind.OUTPUT, "a writable contiguous array"),
    r"PerProblem<(.+)>": (Kind.PER_PROBLEM, "an array"),
    r"Signals<(.+)>": (Kind.SIGNALS, "an array with four axes"),
}


@cache
def task_fields(name: str, scalar: np.dtype[Any]) -> dict[str, Field]:
    """Those of the task `name`, in their order, where its `Scalar` is of that dtype."""
    return _struct_fields(name.title().replace("_", "") + "Task", scalar)


@cache
def _struct_bodies() -> dict[str, str]:
    here = Path(__file__).parent
    headers = [*here.glob("native/*.h"), *here.glob("_cuda/*_task.cuh")]
    return dict(found for file in headers for found in _STRUCT.findall(file.read_text("utf-8")))


def _struct_fields(struct: str, scalar: np.dtype[Any]) -> dict[str, Field]:
    fields = {}
    for line in re.sub("//.*", "", _struct_bodies()[struct]).split(";")[:-1]:
        declaration = _DECLARATION.fullmatch(line.strip())
        if declaration is None or "," in line:
            raise TypeError(f"{struct} must declare one plain field at a time: {line.strip()}")
        type_name, name = declaration.groups()
        fields[name] = _field(f"{struct}.{name}", type_name.strip(), scalar)
    return fields


def _field(label: str, type_name: str, scalar: np.dtype[Any]) -> Field:
    if type_name in _PLAIN_TYPES:
        kind, wanted = _PLAIN_TYPES[type_name]
        return Field(kind, f"{label} must be {wanted}")
    if optional := re.fullmatch("Optional<(.+)>", type_name):
        return _field(label, optional[1], scalar)._replace(is_optional=True)
    for pattern, (kind, wanted) in _ARRAY_TYPES.items():
        if array := re.fullmatch(pattern, type_name):
            dtype = _entry_dtypes(scalar)[array[1]]
            return Field(kind, f"{label} must be {wanted} of {dtype}", dtype.kind, dtype.itemsize)
    members = _struct_fields(type_name.removesuffix("<Scalar>"), scalar)
    return Field(Kind.STRUCT, f"{label} must be a dict", members=members)


def _entry_dtypes(scalar: np.dtype[Any]) -> dict[str, np.dtype[Any]]:
    return {
        "Scalar": scalar,
        "RealOf<Scalar>": np.finfo(scalar).dtype,
        "InDouble<Scalar>": np.result_type(scalar, np.float64),
        "Index": np.dtype(np.int64),
        "bool": np.dtype(bool),
        "float": np.dtype(np.float32),
        "double": np.dtype(np.float64),
    }
