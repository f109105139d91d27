"""Array files for the command line: NumPy, MATLAB, HDF5, Matrix Market, Excel and tables."""

from mmv_gpu._cli.files.atomic import atomic_write
from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.read import read_array
from mmv_gpu._cli.files.selection import Selection
from mmv_gpu._cli.files.write import check_output, write_arrays

__all__ = [
    "FileError",
    "Loaded",
    "Selection",
    "atomic_write",
    "check_output",
    "read_array",
    "write_arrays",
]
