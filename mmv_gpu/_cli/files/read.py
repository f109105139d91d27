"""Read one array from a file of any supported format."""

import stat
from dataclasses import replace
from pathlib import Path

import numpy as np

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.mat import read_mat
from mmv_gpu._cli.files.npy import read_npy
from mmv_gpu._cli.files.npz import read_npz
from mmv_gpu._cli.files.spec import ARCHIVE_SUFFIXES, known_suffix, split_spec
from mmv_gpu._cli.files.table import read_table


def read_array(spec: str) -> Loaded:
    """Read the array that `spec` names: a path, or `file.mat:A` or `file.npz:A`.

    Tables are (rows, columns); other formats keep the stored shape.
    """
    path, name = split_spec(spec)
    try:
        loaded = _read(path, name)
    except FileError as error:
        raise FileError(f"{path}: {error}") from None
    except MemoryError as error:
        raise FileError(f"{path}: does not fit in memory") from error
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise FileError(f"{path}: cannot be read: {error.strerror}") from error
        # On damaged input zipfile, zlib, SciPy and h5py raise nearly every built-in exception.
        raise FileError(f"{path}: is truncated or corrupt ({error})") from error
    array = loaded.array
    if 0 in array.shape:
        raise FileError(f"{path}: the array is empty, with shape {array.shape}")
    if array.dtype.isnative or isinstance(array, np.memmap):
        return loaded
    return replace(loaded, array=array.astype(array.dtype.newbyteorder()))


def _read(path: Path, name: str | None) -> Loaded:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise FileError("is a folder" if path.is_dir() else "is not a regular file")
    suffix = known_suffix(path)
    if status.st_size == 0:
        raise FileError("is empty")
    if suffix in ARCHIVE_SUFFIXES:
        return read_npz(path, name) if suffix == ".npz" else read_mat(path, name)
    if name is not None:
        raise FileError(f"holds a single array without a name; leave out :{name}")
    return read_npy(path) if suffix == ".npy" else read_table(path)
