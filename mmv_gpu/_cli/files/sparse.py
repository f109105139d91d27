"""Validate a sparse matrix that came from a file."""

from typing import Any

import numpy as np
from scipy import sparse


def checked_sparse(matrix: Any) -> Any:
    """Return `matrix` as a sparse array of the same format.

    SciPy's kernels trust their indices, so a damaged one would crash the process later.
    """
    array = getattr(sparse, f"{matrix.format}_array")(matrix)
    if hasattr(array, "indptr"):
        array.check_format(full_check=True)
        # check_format leaves this out where the last pointer says there are no entries.
        if np.any(np.diff(array.indptr) < 0):
            raise ValueError("the sparse index pointers decrease")
    return array
