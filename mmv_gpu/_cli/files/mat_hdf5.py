"""Read MATLAB v7.3 files, which are HDF5 with the axes in reverse order."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.mat_classes import NUMERIC_CLASSES, class_dtype
from mmv_gpu._cli.files.sparse import checked_sparse
from mmv_gpu._cli.files.variables import Variable, choose_variable


def is_hdf5(path: Path) -> bool:
    """Go by the HDF5 signature, since the version in MATLAB's own header can be wrong."""
    with path.open("rb") as file:
        start = file.read(520)
    return b"\x89HDF\r\n\x1a\n" in (start[:8], start[512:])


def read_hdf5(path: Path, name: str | None) -> Loaded:
    try:
        import h5py
    except ImportError:
        raise FileError(
            'is a MATLAB v7.3 file; in a clone of mmv-gpu, run: pip install ".[hdf5]"'
        ) from None
    with h5py.File(path, "r") as file:
        # "#refs#" and "#subsystem#" hold the insides of cells and objects.
        variables = [_describe(key, file[key]) for key in file if not key.startswith("#")]
        chosen, notes = choose_variable(variables, name)
        node = file[chosen.name]
        if 0 in chosen.shape:
            array: Any = np.zeros(chosen.shape)
        elif "MATLAB_sparse" in node.attrs:
            array = _sparse(node, chosen)
        else:
            array = _values(node, chosen.kind).T
    return Loaded(array, path, notes)


def _describe(name: str, node: Any) -> Variable:
    kind = node.attrs.get("MATLAB_class", "not saved by MATLAB")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if kind not in NUMERIC_CLASSES:
        return Variable(name, (), kind, numeric=False)
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1)
        # SciPy copies the indices to a signed type.
        return Variable(name, shape, kind, True, 2 * sum(map(_nbytes, node.values())))
    if node.attrs.get("MATLAB_empty"):
        return Variable(name, (0, 0), kind, numeric=True)
    return Variable(name, node.shape[::-1], kind, True, _nbytes(node))


def _nbytes(dataset: Any) -> int:
    return int(math.prod(dataset.shape) * dataset.dtype.itemsize)


def _values(dataset: Any, kind: str) -> NDArray[Any]:
    dtype = class_dtype(kind, is_complex=dataset.dtype.names is not None)
    if dtype.kind != "c":
        return np.asarray(dataset[()], dtype)
    values = np.empty(dataset.shape, dtype)
    part = values.real.dtype
    dataset.read_direct(values.view([("real", part), ("imag", part)]))
    return values


def _sparse(group: Any, variable: Variable) -> Any:
    if "data" not in group:
        return sparse.csc_array(variable.shape, dtype=class_dtype(variable.kind, is_complex=False))
    parts = (_values(group["data"], variable.kind), group["ir"][()], group["jc"][()])
    return checked_sparse(sparse.csc_array(parts, shape=variable.shape))
