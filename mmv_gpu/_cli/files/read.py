"""Read one array from a file of any supported format."""

import stat
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.hdf5 import read_hdf5
from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.mat import read_mat
from mmv_gpu._cli.files.mtx import is_matrix_market, read_mtx
from mmv_gpu._cli.files.npy import read_npy
from mmv_gpu._cli.files.npz import read_npz
from mmv_gpu._cli.files.selection import Selection
from mmv_gpu._cli.files.spec import WORKBOOK_SUFFIXES, split_spec
from mmv_gpu._cli.files.table import read_table
from mmv_gpu._cli.files.xlsx import read_xlsx

_ARCHIVE_READERS = {".npz": read_npz, ".mat": read_mat, ".h5": read_hdf5, ".hdf5": read_hdf5}


def read_array(spec: str, selection: Selection | None = None) -> Loaded:
    """Read the array that `spec` names: a path, with `:A` if the file can hold several.

    Tables are (rows, columns); other formats keep the stored shape.
    """
    path, name = split_spec(spec)
    selection = selection or Selection()
    try:
        loaded = _read(path, name, selection)
    except FileError as error:
        raise FileError(f"{path}: {error}") from None
    except MemoryError as error:
        raise FileError(f"{path}: does not fit in memory") from error
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise FileError(f"{path}: cannot be read: {error.strerror}") from error
        # On damaged input zipfile, zlib, SciPy and h5py raise nearly every built-in exception.
        raise FileError(f"{path}: is truncated or corrupt ({error})") from error
    loaded = replace(loaded, selection=selection)
    array = loaded.array
    if 0 in array.shape:
        raise FileError(f"{path}: the array is empty, with shape {array.shape}")
    if array.dtype.isnative or isinstance(array, np.memmap):
        return loaded
    return replace(loaded, array=array.astype(array.dtype.newbyteorder()))


def _read(path: Path, name: str | None, selection: Selection) -> Loaded:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise FileError("is a folder" if path.is_dir() else "is not a regular file")
    suffix = path.suffix.lower()
    if status.st_size == 0:
        raise FileError("is empty")
    if suffix in _ARCHIVE_READERS:
        return _select(_ARCHIVE_READERS[suffix](path, name), selection)
    if suffix in WORKBOOK_SUFFIXES:
        return read_xlsx(path, name, selection)
    if name is not None:
        hint = "" if suffix == ".npy" else f", or choose columns with {selection.flag}-columns"
        raise FileError(f"holds a single array without a name; leave out :{name}{hint}")
    if suffix == ".npy":
        return _select(read_npy(path), selection)
    if path.name.lower().endswith((".mtx", ".mtx.gz")) or is_matrix_market(path):
        return _select(read_mtx(path), selection)
    # Instruments have countless suffixes for their text tables.
    return read_table(path, selection)


def _select(loaded: Loaded, selection: Selection) -> Loaded:
    """Take columns, by number, of an array that is no table."""
    if selection.header or selection.index:
        flag = selection.flag
        raise FileError(f"is not a text table, so {flag}-header and {flag}-index do not apply")
    if selection.columns is None and not selection.taken:
        return loaded
    array = loaded.array
    if array.ndim < 2:
        raise FileError(f"has no columns to choose from: its shape is {array.shape}")
    columns = selection.choose_columns([], array.shape[-1], range(array.shape[-1]))
    array = array.tocsr()[:, columns] if sparse.issparse(array) else array[..., columns]
    return replace(loaded, array=array, columns=tuple(columns))
