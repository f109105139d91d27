"""Read NumPy's .npy files."""

import math
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.variables import Variable

MAP_FROM_BYTES = 64 * 2**20


def read_npy(path: Path) -> Loaded:
    with path.open("rb") as file:
        header = read_header(file, "the array", path.stat().st_size)
        if not header.numeric:
            raise FileError(f"holds {header.kind}, not a numeric array")
        if header.nbytes >= MAP_FROM_BYTES:
            return Loaded(npy_format.open_memmap(path, mode="r"), path)
        require_memory(header.nbytes, str(header))
        file.seek(0)
        return Loaded(npy_format.read_array(file, allow_pickle=False), path)


def read_header(file: IO[bytes], name: str, file_size: int) -> Variable:
    """Describe the array in a .npy stream of `file_size` bytes without reading its data."""
    try:
        version = npy_format.read_magic(file)
    except ValueError:
        raise FileError("is not in NumPy's array format") from None
    if version == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(file)
    if dtype.hasobject:
        return Variable(name, shape, "pickled Python objects", numeric=False)
    nbytes = math.prod(shape) * dtype.itemsize
    present = file_size - file.tell()
    if present < nbytes:
        raise FileError(f"is truncated: {name} has {present:,} of its {nbytes:,} bytes")
    kind = "text" if np.issubdtype(dtype, np.character) else f"values of type {dtype}"
    return Variable(name, shape, kind, dtype.kind in "biufc", nbytes)
