"""Read Matrix Market files.

Not with `scipy.io.mmread`, which reads `1,5` as 1 and can crash the process on a file cut short.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import io, sparse

from mmv_gpu._cli.files.compressed import expanded_size, open_expanded
from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.memory import require_memory

_VALUES_PER_ENTRY = {"pattern": 0, "complex": 2}
# The parsed lines, their indices and values apart, the mirrored triangle, and the CSR form.
_COPIES = 4


def is_matrix_market(path: Path) -> bool:
    with open_expanded(path) as file:
        return b"%%matrixmarket" in file.read(32).lower()


def read_mtx(path: Path) -> Loaded:
    """A dense array, or a CSR array if the file lists coordinates."""
    expanded_size(path)
    try:
        return Loaded(_read(path), path)
    except FileError:
        raise
    except ValueError as error:
        raise FileError(f"is not a valid Matrix Market file: {error}") from error


def _read(path: Path) -> Any:
    rows, columns, entries, layout, field, symmetry = io.mminfo(path)
    is_sparse = layout == "coordinate"
    is_skew = symmetry == "skew-symmetric"
    width = 2 * is_sparse + _VALUES_PER_ENTRY.get(field, 1)
    require_memory(8 * (_COPIES * entries * width + rows), "the matrix")
    if not is_sparse and symmetry != "general":
        entries = rows * (rows - 1 if is_skew else rows + 1) // 2
    body = _read_entries(path, entries, width)
    values = np.ones(entries) if field == "pattern" else body[:, 2 * is_sparse]
    values = values + 1j * body[:, -1] if field == "complex" else values

    if is_sparse:
        row, column = body[:, :2].T.astype(np.int64) - 1
    elif symmetry == "general":
        return values.reshape(columns, rows).T
    else:  # the lower triangle, column by column
        column, row = np.triu_indices(rows, is_skew)
    if symmetry != "general":
        off = row != column
        mirrored = values[off].conj() if symmetry == "hermitian" else values[off]
        values = np.r_[values, -mirrored if is_skew else mirrored]
        row, column = np.r_[row, column[off]], np.r_[column, row[off]]
    matrix = sparse.csr_array((values, (row, column)), shape=(rows, columns))
    return matrix if is_sparse else matrix.toarray()


def _read_entries(path: Path, entries: int, width: int) -> NDArray[np.float64]:
    with open_expanded(path) as file, warnings.catch_warnings(action="ignore"):
        next(line for line in file if line.strip()[:1] not in b"%")  # the line of sizes
        body = np.loadtxt(file, comments="%", ndmin=2, max_rows=entries + 1, encoding="latin-1")
    if body.size != entries * width or len(body) != entries:
        raise ValueError(f"it does not have the {entries} lines of {width} that its header states")
    return body.reshape(entries, width)
