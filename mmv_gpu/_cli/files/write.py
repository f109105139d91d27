"""Write results, and check beforehand that they can be written."""

import os
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray
from scipy import io

from mmv_gpu._cli.files.atomic import atomic_write, writable_target
from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.spec import TABLE_DELIMITERS, WRITTEN_SUFFIXES, known_suffix, split_spec

MAT_VARIABLE_LIMIT_BYTES = 2**31


def check_output(
    path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]], ndim: int | None = None
) -> None:
    """Raise FileError if a solution with `ndim` axes cannot go to `path`, or it is an input.

    `inputs` are spelled as for `read_array`.
    """
    _output_suffix(path, ndim)
    target = writable_target(path)
    for spec in inputs:
        source, _ = split_spec(os.fspath(spec))
        if os.path.exists(target) and os.path.exists(source) and target.samefile(source):
            raise FileError(f"{path}: would overwrite the input {source}; choose another name")


def write_arrays(path: str | os.PathLike[str], arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write all of `arrays` to .npz or .mat, or the first alone to .npy or a table.

    A vector (N,) becomes a column (N, 1) in .mat files and tables.
    """
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    if not arrays:
        raise FileError(f"{path}: there is no array to write")
    solution = next(iter(arrays.values()))
    suffix = _output_suffix(path, solution.ndim)
    for name, array in arrays.items():
        if problem := _storage_problem(name, array, suffix):
            raise FileError(f"{path}: {name!r} {problem}")
    with atomic_write(path) as file:
        if suffix == ".npy":
            npy_format.write_array(file, solution, allow_pickle=False)
        elif suffix == ".npz":
            _write_npz(file, arrays)
        elif suffix == ".mat":
            io.savemat(file, arrays, oned_as="column")
        else:
            _write_table(file, solution, TABLE_DELIMITERS[suffix])


def _output_suffix(path: str | os.PathLike[str], ndim: int | None) -> str:
    try:
        suffix = known_suffix(Path(path), WRITTEN_SUFFIXES)
    except FileError as error:
        raise FileError(f"{path}: {error}") from None
    if suffix in TABLE_DELIMITERS and ndim is not None and ndim > 2:
        raise FileError(f"{path}: a table cannot hold a {ndim}-D array; use .npy, .npz or .mat")
    return suffix


def _storage_problem(name: str, array: NDArray[Any], suffix: str) -> str | None:
    if array.dtype.hasobject:
        return "holds Python objects, which are never written"
    if suffix == ".mat" and not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
        return "is not a MATLAB variable name"
    if suffix == ".mat" and array.nbytes >= MAT_VARIABLE_LIMIT_BYTES:
        return "is over the 2 GiB that a .mat variable can hold; use .npy or .npz"
    return None


def _write_npz(file: BinaryIO, arrays: Mapping[str, NDArray[Any]]) -> None:
    # np.savez takes the names as keywords, where "file" collides with its own parameter.
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy_format.write_array(member, array, allow_pickle=False)


def _write_table(file: BinaryIO, array: NDArray[Any], delimiter: str) -> None:
    # Python's own formatting is the shortest that reads back exactly. Without brackets,
    # complex numbers are readable by both MATLAB and NumPy.
    template = {"c": "{0.real}{0.imag:+}j", "b": "{:d}"}.get(array.dtype.kind, "{}")
    for row in array if array.ndim == 2 else array.reshape(-1, 1):
        file.write((delimiter.join(map(template.format, row.tolist())) + "\n").encode())
