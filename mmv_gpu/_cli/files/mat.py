"""Read MATLAB files: up to v7 through SciPy, v7.3 through h5py."""

import inspect
import math
import warnings
from pathlib import Path
from typing import Any

from scipy import io, sparse

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.mat_classes import NUMERIC_CLASSES, class_dtype
from mmv_gpu._cli.files.mat_elements import Element, check_data_types, list_elements
from mmv_gpu._cli.files.mat_hdf5 import is_hdf5, read_hdf5
from mmv_gpu._cli.files.sparse import checked_sparse
from mmv_gpu._cli.files.variables import Variable, choose_variable


def read_mat(path: Path, name: str | None) -> Loaded:
    if is_hdf5(path):
        return read_hdf5(path, name)
    with path.open("rb") as file:
        if file.read(128)[126:] not in (b"IM", b"MI"):
            raise FileError(
                "is not a MATLAB file of version 6 to 7.3; save it again with the -v7 option"
            )
        elements = {element.name: element for element in list_elements(file)}
        # MATLAB keeps the insides of objects in a variable without a name.
        variables = [_describe(element) for element in elements.values() if element.name]
        chosen, notes = choose_variable(variables, name)
        check_data_types(file, elements[chosen.name])
        array = _load(file, chosen.name)
    if sparse.issparse(array):
        array = checked_sparse(array)
    # MATLAB stores whole-numbered doubles as integers. SciPy's mat_dtype option would
    # restore the class too, but drops imaginary parts.
    dtype = class_dtype(chosen.kind, elements[chosen.name].is_complex)
    return Loaded(array.astype(dtype, copy=False), path, notes)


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
        return io.loadmat(file, variable_names=[name], **options)[name]
