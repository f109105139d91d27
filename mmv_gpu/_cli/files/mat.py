"""Read MATLAB files: up to v7 through SciPy, v7.3 through h5py."""

import inspect
import math
import os
import warnings
from collections.abc import Iterator
from itertools import starmap
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import io, sparse

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.hdf5 import is_hdf5, read_hdf5
from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.mat_classes import NUMERIC_CLASSES, class_dtype
from mmv_gpu._cli.files.mat_elements import Element, check_data_types, list_elements
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.sparse import checked_sparse
from mmv_gpu._cli.files.variables import Variable, choose_variable


def read_mat(path: Path, name: str | None) -> Loaded:
    if is_hdf5(path):
        return read_hdf5(path, name)
    with path.open("rb") as file:
        start = file.read(128)
        if 0 in start[:4]:  # later versions begin with text
            array, notes = _read_version_4(file, name)
        elif start[126:] in (b"IM", b"MI"):
            array, notes = _read_version_5(file, name)
        else:
            what = "in Octave's text format" if start.startswith(b"# ") else "not a MATLAB file"
            raise FileError(f"is {what}; save it again with the -v7 option")
    return Loaded(array, path, notes)


def _read_version_4(file: IO[bytes], name: str | None) -> tuple[Any, tuple[str, ...]]:
    # Nothing is compressed, so the file's size bounds a variable, and again its conversion.
    nbytes = 2 * file.seek(0, os.SEEK_END)
    variables = [
        Variable(key, shape, kind, kind != "char", min(nbytes, 32 * math.prod(shape)))
        for key, shape, kind in io.whosmat(file)
    ]
    chosen, notes = choose_variable(variables, name)
    return _as_floats(_load(file, chosen.name)), notes


def _read_version_5(file: IO[bytes], name: str | None) -> tuple[Any, tuple[str, ...]]:
    # MATLAB keeps the insides of objects in a variable without a name.
    elements = {element.name: element for element in list_elements(file) if element.name}
    variables = [_describe(element) for element in elements.values()]
    structs = [key for key, element in elements.items() if element.matlab_class == "struct"]
    if name is not None:
        structs = [key for key in structs if key == name.partition(".")[0]]
    elif any(one.numeric and math.prod(one.shape) > 1 for one in variables):
        structs = []
    fields: dict[str, Any] = {}
    for key in structs:  # SciPy reads a struct only as a whole
        require_memory(2 * elements[key].nbytes, f"the struct {key}")
        check_data_types(file, elements[key])
        fields |= _fields(key, _load(file, key))
    variables = [one for one in variables if one.name not in structs]
    chosen, notes = choose_variable([*variables, *starmap(_describe_field, fields.items())], name)
    if chosen.name in fields:
        array = fields[chosen.name]
        return _as_floats(checked_sparse(array) if sparse.issparse(array) else array), notes
    check_data_types(file, elements[chosen.name])
    array = _load(file, chosen.name)
    # MATLAB stores whole-numbered doubles as integers. SciPy's mat_dtype option would
    # restore the class too, but drops imaginary parts.
    dtype = class_dtype(chosen.kind, elements[chosen.name].is_complex)
    return array.astype(dtype, copy=False), notes


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """What a single struct holds at any depth, by names such as `data.Phi`."""
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value.flat[0][field])
    else:
        yield name, value


def _describe_field(name: str, value: Any) -> Variable:
    dtype = getattr(value, "dtype", np.dtype(object))
    kind = {"U": "char", "O": "cell", "V": "struct array"}.get(dtype.kind, str(dtype))
    if dtype.kind not in "biufc":
        return Variable(name, (), kind, numeric=False)
    return Variable(name, value.shape, kind, True, 8 * value.size * (dtype.kind not in "fc"))


def _as_floats(array: Any) -> Any:
    return array if array.dtype.kind in "fc" else array.astype(float)


def _describe(element: Element) -> Variable:
    if element.matlab_class not in NUMERIC_CLASSES:
        return Variable(element.name, element.shape, element.matlab_class, numeric=False)
    itemsize = class_dtype(element.matlab_class, element.is_complex).itemsize
    nbytes = element.nbytes if element.is_sparse else math.prod(element.shape) * itemsize
    if element.is_complex or nbytes > element.nbytes:
        nbytes += element.nbytes  # the stored form is held while it is converted
    return Variable(element.name, element.shape, element.matlab_class, True, nbytes)


def _load(file: Any, name: str) -> Any:
    # From SciPy 1.15 on, the default for sparse results is on its way out.
    has_option = "spmatrix" in inspect.signature(io.loadmat).parameters
    options = {"spmatrix": False} if has_option else {}
    with warnings.catch_warnings():
        # SciPy reports an unreadable variable with a warning and returns the message for it.
        warnings.filterwarnings("error", "Unreadable variable")
        value = io.loadmat(file, variable_names=[name], **options)[name]
    return checked_sparse(value) if sparse.issparse(value) else value
