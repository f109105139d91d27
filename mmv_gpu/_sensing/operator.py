"""Φ as a SciPy sparse matrix or a linear operator. It runs on NumPy and is never made dense."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mmv_gpu._linalg.arrays import spans
from mmv_gpu._sensing.base import BLOCK_ENTRIES, Sensing
from mmv_gpu.backend import Array, Backend

# A Gram matrix or exact column norms cost an operator one application for each of its rows.
_FEW_ROWS = 256
_FEW_SPARSE_ROWS = 2048
_PROBES = 64
_WIDEST_BLOCK = 32


def _is_sparse(value: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def is_operator(value: object) -> bool:
    """Whether `value` is a SciPy sparse matrix, or a LinearOperator of SciPy or PyLops."""
    return _is_sparse(value) or (hasattr(value, "matvec") and hasattr(value, "rmatvec"))


def operator_sensing(backend: Backend, phi: Any, dtype: Any) -> Sensing:
    """The sensing interface, in `dtype`, to something for which `is_operator` holds."""
    kind = SparseSensing if _is_sparse(phi) else OperatorSensing
    return kind(backend, phi, np.dtype(dtype))


def has_real_model(phi: Any) -> bool:
    """Whether an operator maps real vectors to complex ones, and its adjoint those to real ones.

    It is then linear over the reals only. Its dtype does not tell, so it is tried.
    """
    if _is_sparse(phi):
        return False
    measured, model = (np.cos(np.arange(length)) for length in phi.shape)
    try:
        # An ordinary operator is only ever handed vectors of its own kind.
        if np.dtype(phi.dtype).kind == "c":
            return not np.iscomplexobj(phi.rmatvec(measured * (1 + 2j)))
        image = phi.matvec(model)
        return bool(np.iscomplex(image).any()) and not np.iscomplexobj(phi.rmatvec(image))
    except NotImplementedError:
        return False  # the solve names the missing adjoint


class RealAndImaginaryRows:
    """An operator for which `has_real_model` holds, as the real (2M, N) operator [Re Φ; Im Φ]."""

    dtype = np.dtype(np.float64)

    def __init__(self, operator: Any) -> None:
        self._operator = operator
        self.shape = (2 * operator.shape[0], operator.shape[1])

    def matvec(self, vector: Array) -> Array:
        image = np.ravel(self._operator.matvec(vector))
        return np.concatenate([image.real, image.imag])

    def rmatvec(self, vector: Array) -> Array:
        real, imaginary = np.split(vector, 2)
        return self._operator.rmatvec(real + 1j * imaginary)


def premultiplied(phi: Sensing, left: Any, in_parts: bool) -> Sensing:
    """`left` @ Φ for a dense or sparse `left`; `in_parts` if Φ is a `RealAndImaginaryRows`."""
    if in_parts:
        from scipy.sparse import bmat

        blocks = [[left.real, -left.imag], [left.imag, left.real]]
        left = bmat(blocks, format="csr") if _is_sparse(left) else np.block(blocks)
    if isinstance(phi, SparseSensing) and _is_sparse(left):
        return SparseSensing(phi.backend, left @ phi.matrix, phi.dtype)
    return OperatorSensing(phi.backend, _Product(left, phi), phi.dtype)


class _Product:
    """The operator `left` @ Φ."""

    def __init__(self, left: Any, phi: Sensing) -> None:
        self._left, self._left_adjoint, self._phi = left, left.conj().T, phi
        self.shape = (left.shape[0], phi.shape[1])
        self.dtype = phi.dtype

    def matvec(self, vector: Array) -> Array:
        return self._left @ self._phi.forward(vector)

    def rmatvec(self, vector: Array) -> Array:
        return self._phi.adjoint(self._left_adjoint @ vector)


class OperatorSensing(Sensing):
    """Φ known only by its products with vectors."""

    def __init__(self, backend: Backend, operator: Any, dtype: np.dtype[Any]) -> None:
        super().__init__()
        self.backend = backend
        self.dtype = dtype
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self.has_gram = self.shape[0] <= _FEW_ROWS
        self._operator = operator
        self._block = min(max(BLOCK_ENTRIES // max(self.shape), 1), _WIDEST_BLOCK)

    def forward(self, signals: Array) -> Array:
        return self._apply(self._operator.matvec, signals, self.shape[0])

    def adjoint(self, measurements: Array) -> Array:
        try:
            return self._apply(self._operator.rmatvec, measurements, self.shape[1])
        except NotImplementedError as error:
            raise TypeError("phi must define its adjoint: give the operator an rmatvec") from error

    def _apply(self, product: Callable[[Array], Array], signals: Array, length: int) -> Array:
        # One flat vector at a time, since that is all that a hand-written matvec must accept.
        vectors = signals.reshape(-1, signals.shape[-1])
        if not np.isfinite(vectors).all():
            raise ValueError(
                "the search diverged: phi's rmatvec must be the adjoint of its matvec, that is, "
                "the conjugate transpose"
            )
        images = np.empty((len(vectors), length), self.dtype)
        split = self.dtype.kind == "c" and np.dtype(self._operator.dtype).kind != "c"
        for vector, image in zip(vectors, images, strict=True):
            if split:  # a real operator may drop the imaginary part
                value = product(vector.real.copy()) + 1j * product(vector.imag.copy())
            else:
                value = product(vector.copy())
            if np.iscomplexobj(value) and self.dtype.kind != "c":
                raise TypeError(f"phi has dtype {self._operator.dtype} but returns complex values")
            image[:] = np.ravel(value)
        if not np.isfinite(images).all():
            raise ValueError("phi must be finite, but the operator returned NaN or infinity")
        return images.reshape(*signals.shape[:-1], length)

    def columns(self, indices: Array) -> Array:
        distinct, which = np.unique(indices, return_inverse=True)
        chosen = self._distinct_columns(distinct)
        return chosen[which.reshape(indices.shape)][:, None]

    def _distinct_columns(self, indices: Array) -> Array:
        blocks = spans(len(indices), self._block)
        return np.concatenate([self.forward(self._units(indices[at], 1)) for at in blocks])

    def _units(self, indices: Array, axis: int) -> Array:
        units = np.zeros((len(indices), self.shape[axis]), self.dtype)
        units[np.arange(len(indices)), indices] = 1
        return units

    def _row_blocks(self) -> Iterator[Array]:
        """The conjugated rows of Φ, a few at a time."""
        rows = np.arange(self.shape[0])
        return (self.adjoint(self._units(rows[at], 0)) for at in spans(len(rows), self._block))

    def gram(self, scale: Array | None = None) -> Array:
        weights = 1.0 if scale is None else scale[0, 0] ** 2
        blocks = [self.forward(rows * weights) for rows in self._row_blocks()]
        return np.concatenate(blocks)[None, None]

    def column_norms(self) -> Array:
        if self.has_gram:
            squares = self._column_energy(self._row_blocks())
        else:
            squares = self._estimate_squared_norms()
        return np.sqrt(squares)[None, None, None]

    def _column_energy(self, blocks: Iterator[Array]) -> Array:
        return sum(self.backend.sum_squares(rows, -2) for rows in blocks)

    def _estimate_squared_norms(self) -> Array:
        """From random probes. They only weigh the search; each fit uses the true columns."""
        random = np.random.default_rng(0)
        probes = random.choice([-1.0, 1.0], (_PROBES, self.shape[0])).astype(self.dtype)
        first, second = (
            self._column_energy(self.adjoint(half[at]) for at in spans(len(half), self._block))
            / len(half)
            for half in np.split(probes, 2)
        )
        squares = (first + second) / 2
        seen = (first > 0) & (second > 0)
        if seen.sum() < 2:
            return squares
        # The halves differ by sampling noise alone. Keep only the spread beyond that, so that
        # equal columns, as of a Fourier operator, stay equal.
        logs = np.log(squares[seen])
        noise = np.var(np.log(first[seen] / second[seen])) / 4
        trust = max(1 - noise / max(logs.var(), 1e-300), 0.0)
        squares[seen] = np.exp(logs.mean() + trust * (logs - logs.mean()))
        return squares


class SparseSensing(OperatorSensing):
    """Φ as a SciPy sparse matrix."""

    def __init__(self, backend: Backend, matrix: Any, dtype: np.dtype[Any]) -> None:
        from scipy.sparse import csc_array

        super().__init__(backend, matrix, dtype)
        self.has_gram = self.shape[0] <= min(_FEW_SPARSE_ROWS, max(self.shape[1], _FEW_ROWS))
        self.matrix = csc_array(matrix, dtype=dtype, copy=True)
        self.matrix.sum_duplicates()
        self._adjoint = self.matrix.conj().T
        self._check_finite()

    def _check_finite(self) -> None:
        if np.isfinite(self.matrix.data).all():
            return
        entries = self.matrix.tocsr().tocoo()
        first = int(np.argmin(np.isfinite(entries.data)))
        kind = "NaN" if np.isnan(entries.data[first]) else "infinity"
        position = f"[{entries.row[first]}, {entries.col[first]}]"
        raise ValueError(f"phi must be finite, but has {kind} at {position}")

    def forward(self, signals: Array) -> Array:
        return self._multiply(self.matrix, signals)

    def adjoint(self, measurements: Array) -> Array:
        return self._multiply(self._adjoint, measurements)

    @staticmethod
    def _multiply(matrix: Any, signals: Array) -> Array:
        images = (matrix @ signals.reshape(-1, signals.shape[-1]).T).T
        return np.ascontiguousarray(images).reshape(*signals.shape[:-1], -1)

    def _distinct_columns(self, indices: Array) -> Array:
        return self.matrix[:, indices].T.toarray()

    def gram(self, scale: Array | None = None) -> Array:
        scaled = self.matrix if scale is None else self.matrix.multiply(scale[0, 0]).tocsc()
        return (scaled.conj() @ scaled.T).toarray()[None, None]

    def column_norms(self) -> Array:
        return np.sqrt(abs(self.matrix).power(2).sum(axis=0))[None, None, None]
