"""Compiling and launching the C++ templates in this folder."""

import logging
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Array

WARP = 32
SHARED_BYTES = 46 * 2**10
"""What a launch may ask for: every GPU gives a block 48 KiB, less the kernel's own variables."""

_AXES = 5  # of Strided in common.cuh
_TYPE_NAMES = {
    "bool": "bool",
    "int32": "int",
    "int64": "long long",
    "float32": "float",
    "float64": "double",
    "complex64": "complex<float>",
    "complex128": "complex<double>",
}
DTYPES = frozenset(map(np.dtype, _TYPE_NAMES))
"""Those that a template can be given."""


class Kernel:
    """The `__global__` template `name`, in `name`.cu, which may use common.cuh and `headers`.

    `kernel[dtype, ...]` is one instance of it, compiled at first use and then kept by CuPy on disk.
    """

    def __init__(self, name: str, headers: Sequence[str] = ()) -> None:
        self.name = name
        self._files = ("common.cuh", *headers, f"{name}.cu")
        self._instances: dict[tuple[int, Any], Any] = {}

    def __getitem__(self, dtypes: Any) -> Any:
        """A `cupy.RawKernel` for the current GPU."""
        key = (cupy.cuda.runtime.getDevice(), dtypes)
        if key not in self._instances:
            self._instances[key] = self.compile(*dtypes if isinstance(dtypes, tuple) else [dtypes])
        return self._instances[key]

    def compile(self, *dtypes: Any) -> Any:
        types = ", ".join(_TYPE_NAMES[np.dtype(dtype).name] for dtype in dtypes)
        instance = f"{self.name}<{types}>"
        # Pasted, not included: CuPy's cache would not notice a change to an included file.
        texts = [(files(__package__) / name).read_text("utf-8") for name in self._files]
        if "complex" in types:  # these headers take longer to compile than most kernels
            texts.insert(0, "#include <cupy/complex.cuh>")
        # CuPy writes the source to a file in the locale's encoding; only comments lose by this.
        source = "\n".join(texts).encode("ascii", "replace").decode()
        module = cupy.RawModule(code=source, name_expressions=[instance])
        module.compile(log_stream=CompilerLog())
        return module.get_function(instance)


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
