"""Read HDF5 files. Those of MATLAB v7.3 have the axes in reverse order."""

import math
from collections.abc import Iterator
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
            'is an HDF5 or MATLAB v7.3 file; in a clone of mmv-gpu, run: pip install ".[hdf5]"'
        ) from None
    if not h5py.is_hdf5(path):
        raise FileError("is not an HDF5 file")
    is_matlab = path.suffix.lower() == ".mat"
    with h5py.File(path, "r") as file:
        nodes = dict(_walk(file, "." if is_matlab else "/"))
        variables = [_describe(key, node, is_matlab) for key, node in nodes.items()]
        chosen, notes = choose_variable(variables, name and name.lstrip("/"))
        node = nodes[chosen.name]
        if 0 in chosen.shape:
            array: Any = np.zeros(chosen.shape)
        elif "MATLAB_sparse" in node.attrs:
            array = _sparse(node, chosen)
        elif "MATLAB_class" in node.attrs:
            array = _values(node, chosen.kind).T
        else:
            array = np.asarray(node[()])
    return Loaded(array, path, notes)


def _walk(group: Any, separator: str, parents: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """The arrays in `group` and in its groups or structs, by their full names."""
    for key, node in group.items():
        # "#refs#" and "#subsystem#" hold the insides of MATLAB's cells and objects. A link can
        # be broken, or lead back up.
        if key.startswith("#") or node is None or node in parents:
            continue
        if hasattr(node, "items") and _matlab_class(node) in ("", "struct"):
            for name, member in _walk(node, separator, (*parents, group)):
                yield f"{key}{separator}{name}", member
        else:
            yield key, node


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _describe(name: str, node: Any, is_matlab: bool) -> Variable:
    kind = _matlab_class(node)
    if not kind and not is_matlab:
        shape = getattr(node, "shape", None)
        kind = f"values of type {node.dtype}"
        if shape is not None and node.dtype.kind in "biufc":
            return Variable(name, shape, kind, True, _nbytes(node))
    if kind not in NUMERIC_CLASSES:
        return Variable(name, (), kind or "not saved by MATLAB as an array", numeric=False)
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
