"""Compiling and launching the C++ templates in this folder."""

import logging
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Array

WARP = 32
SHARED_BYTES = 46 * 2**10
"""What a launch may ask for: every GPU gives a block 48 KiB, less the kernel's own variables."""

_AXES = 5  # of Strided in common.cuh
TYPE_NAMES = {
    "bool": "bool",
    "int32": "int",
    "int64": "long long",
    "float32": "float",
    "float64": "double",
    "complex64": "complex<float>",
    "complex128": "complex<double>",
}
DTYPES = frozenset(map(np.dtype, TYPE_NAMES))
"""Those that a template can be given."""


class Kernel:
    """The `__global__` template `name`, in `name`.cu.

    `kernel[dtype, ...]` is one instance of it, compiled at first use and then kept by CuPy on disk.
    An int among the dtypes is a template argument too.
    """

    def __init__(self, name: str, type_names: Mapping[str, str] = TYPE_NAMES) -> None:
        self.name = name
        self._type_names = type_names
        self._instances: dict[tuple[int, Any], Any] = {}

    def __getitem__(self, dtypes: Any) -> Any:
        """A `cupy.RawKernel` for the current GPU."""
        key = (cupy.cuda.runtime.getDevice(), dtypes)
        if key not in self._instances:
            self._instances[key] = self.compile(*dtypes if isinstance(dtypes, tuple) else [dtypes])
        return self._instances[key]

    def compile(self, *dtypes: Any) -> Any:
        types = ", ".join(
            str(one) if isinstance(one, int) else self._type_names[np.dtype(one).name]
            for one in dtypes
        )
        instance = f"{self.name}<{types}>"
        source = _pasted(Path(__file__).with_name(f"{self.name}.cu"), set())
        if "complex" in types:  # these headers take longer to compile than most kernels
            source = f"#include <cupy/complex.cuh>\n{source}"
        # CuPy writes the source to a file in the locale's encoding; only comments lose by this.
        source = source.encode("ascii", "replace").decode()
        module = cupy.RawModule(code=source, options=("--std=c++17",), name_expressions=[instance])
        module.compile(log_stream=CompilerLog())
        return module.get_function(instance)


def _pasted(file: Path, seen: set[Path]) -> str:
    """The text with our headers in place, each once. CuPy's cache would miss a change to one."""
    if (file := file.resolve()) in seen:
        return ""
    seen.add(file)
    text = file.read_text("utf-8").replace("#pragma once", "")
    return re.sub(r'#include "(.+)"', lambda found: _pasted(file.parent / found[1], seen), text)


class CompilerLog:
    """CuPy writes to this only when its cache lacks a kernel, which is when to explain the wait."""

    def write(self, _messages: str) -> None:
        _announce_compilation()


@cache
def _announce_compilation() -> None:
    logging.getLogger("mmv_gpu").warning(
        "mmv-gpu: compiling GPU kernels, which can take many seconds. CuPy caches them on disk."
    )


def strided(array: Array) -> NDArray[Any]:
    """`array` as the argument for a `Strided<T>`, which needs no copy whatever the layout.

    It holds no reference: keep `array` until the launch.
    """
    padding = _AXES - array.ndim
    strides = [stride // array.itemsize for stride in array.strides]
    fields = [array.data.ptr, *[1] * padding, *array.shape, *[0] * padding, *strides]
    return np.array(fields, np.int64).view(f"V{8 * (1 + 2 * _AXES)}")


def can_stride(array: Array) -> bool:
    """Whether `strided` takes `array`, and there is anything to launch for."""
    return bool(array.size and array.ndim <= _AXES and array.dtype in DTYPES)


def power_of_two(wanted: int, least: int, most: int) -> int:
    """The first that reaches `wanted`, within limits that are powers of two."""
    return min(max(1 << max(wanted - 1, 0).bit_length(), least), most)
