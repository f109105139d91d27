"""Φ as a sparse matrix. Its products run on the device, and a copy in SciPy does the rest."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from mmv_gpu._devices import home_of, load_adapter, to_numpy
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._sensing.operator import FEW_MEASUREMENTS, OperatorSensing
from mmv_gpu._sensing.products import Products, numpy_dtype
from mmv_gpu.backend import Array, Backend

_LARGEST_GRAM = 2048


def _is_sparse_in(module: str, value: object) -> bool:
    return module in sys.modules and bool(sys.modules[module].issparse(value))


def is_sparse(value: object) -> bool:
    """Whether `value` is a sparse matrix of SciPy or CuPy, or a sparse tensor."""
    is_tensor = str(getattr(value, "layout", "")).startswith("torch.sparse")
    return is_tensor or any(
        _is_sparse_in(f"{one}.sparse", value) for one in ("scipy", "cupyx.scipy")
    )


def to_scipy(value: Any) -> tuple[Any, Backend]:
    """Something for which `is_sparse` holds as SciPy's, and the backend that it came from."""
    from scipy.sparse import coo_array

    if _is_sparse_in("scipy.sparse", value):
        return value, load_adapter("numpy").on(None)
    if _is_sparse_in("cupyx.scipy.sparse", value):
        matrix = value.get()
        entries = value.data
    else:
        tensor = value.detach().to_sparse_coo().coalesce()
        entries = tensor.values()
        matrix = coo_array((to_numpy(entries), tuple(to_numpy(tensor.indices()))), tensor.shape)
    home = home_of(entries)
    assert home is not None
    return matrix, home


def split_off_gaps(matrix: Any) -> tuple[Any, Any]:
    """A SciPy sparse `matrix` with zeros for NaN and infinity, and a COO array of just those."""
    from scipy.sparse import coo_array

    entries = matrix.tocsr().tocoo()
    is_gap = ~np.isfinite(entries.data)
    finite, gaps = (
        coo_array((entries.data[at], (entries.row[at], entries.col[at])), matrix.shape)
        for at in (~is_gap, is_gap)
    )
    return finite, gaps


class SparseSensing(OperatorSensing):
    """Of a SciPy sparse `matrix`."""

    def __init__(self, backend: Backend, matrix: Any, dtype: Any) -> None:
        from scipy.sparse import csc_array

        self._matrix = matrix = csc_array(matrix, dtype=numpy_dtype(dtype), copy=True)
        matrix.sum_duplicates()
        forward = backend.sparse(matrix.tocsr())
        adjoint = backend.sparse(matrix.conj(False).T)
        products = Products(
            matrix.shape, lambda x: (forward @ x.mT).mT, lambda u: (adjoint @ u.mT).mT
        )
        super().__init__(backend, products, dtype)
        self.has_gram = self.shape[0] <= min(_LARGEST_GRAM, max(self.shape[1], FEW_MEASUREMENTS))

    def _distinct_columns(self, indices: HostArray) -> Array:
        return self.backend.asarray(self._matrix[:, indices].T.toarray())

    def gram_product(self, rows: Array, used: Array) -> Callable[[Array], Array]:
        """By the chosen columns alone, with each problem's as a block on a diagonal."""
        from scipy.sparse import block_diag

        backend = self.backend
        xp = backend.xp
        chosen = block_diag([self._matrix[:, one] for one in backend.to_host(rows)], format="csr")
        forward = backend.sparse(chosen)
        adjoint = backend.sparse(chosen.conj().T.tocsr())

        def product(values: Array) -> Array:
            batch, channels, signals, width = values.shape
            stacked = xp.reshape(xp.permute_dims(values, (0, 3, 1, 2)), (batch * width, -1))
            images = xp.reshape(adjoint @ (forward @ stacked), (batch, width, channels, signals))
            return xp.permute_dims(images, (0, 2, 3, 1))

        return product

    def gram(self, scale: Array | None = None) -> Array:
        backend = self.backend
        scaled = self._matrix
        if scale is not None:
            scaled = scaled.multiply(backend.to_host(scale)[0, 0]).tocsc()
        return backend.asarray((scaled.conj() @ scaled.T).toarray()[None, None])

    def _squared_norms(self) -> HostArray:
        return np.asarray(abs(self._matrix).power(2).sum(axis=0))
