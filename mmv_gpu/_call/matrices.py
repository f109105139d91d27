"""The caller's Φ: checked once, moved once, and handed out for each piece of a batch."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from mmv_gpu._call.batch_axes import BatchAxes
from mmv_gpu._call.covariance import Whitener, whitener_of
from mmv_gpu._call.inputs import Input, check_finite, doubtful_blocks, read_with_gaps
from mmv_gpu._call.operators import Operators, holds_operators
from mmv_gpu._call.parts import Part, picked
from mmv_gpu._call.placed import Placed
from mmv_gpu._call.recent import Recent
from mmv_gpu._call.shapes import PhiShape, Shapes
from mmv_gpu._call.strides import repeating_axes, stored_entries
from mmv_gpu._call.whitening import Whitening, whitening_for
from mmv_gpu._devices import choose_backend, repays_a_gpu, with_our_kernels
from mmv_gpu._linalg.arrays import HostArray, dtype_for, widest_dtype
from mmv_gpu._linalg.operations import shared_cores
from mmv_gpu._sensing.base import BLOCK_ENTRIES, DenseSensing
from mmv_gpu.backend import Array, Backend

_SMALL_ORDER = 512
"""On a covariance up to this order BLAS's threads gain little, and then spin against the search."""
_PLANS_KEPT = 32
"""More than the shapes that a loop usually cycles through."""
_DTYPES = 4
"""Real or complex, in single or double precision: a matrix may be placed in each."""
_FAR_TOO_LARGE = 2
"""Times the free memory. What is free varies, so a Φ near it is given its chance."""


class Matrices:
    """Φ and the backend that works on it. The matrices of a stack are numbered from 0.

    With `lasting`, Φ serves many solves: the matrices of a stack stay on the device, and a small Φ
    is copied so that the caller's later edits cannot put it out of step with its factors.
    """

    def __init__(
        self,
        phi: Any,
        device: object,
        backend: str | None,
        *,
        jsm2: bool = False,
        lasting: bool = False,
        y_home: Backend | None = None,
        y_shape: tuple[int, ...] | None = None,
    ) -> None:
        self.given = phi
        """Φ as the caller gave it, or the copy that stands for it."""
        self.is_copied = False
        self.is_operator = holds_operators(phi, jsm2)
        if self.is_operator:
            self.operators = Operators(phi, device, backend, jsm2, y_home, y_shape)
            self.input = self.operators.input
            self.backend = self.input.home
            self.shape = self.operators.shape
        else:
            self._read_dense(phi, jsm2, lasting)
            homes = [self.input.home] if y_home is None else [y_home, self.input.home]
            large = str(device) != "auto" or repays_a_gpu(self.shape.given, y_shape)
            self.backend = choose_backend(homes, device, backend, large=large)
            if backend is None:
                self.backend = with_our_kernels(self.backend)
        self.has_real_model = self.is_operator and self.operators.has_real_model
        self.has_complex_model = self.is_operator and self.operators.has_complex_model
        self.plans: Recent[Any] = Recent(_PLANS_KEPT)
        self._is_finite = False
        self._keeps_stack = lasting and not self.input.is_mapped
        self._shared: Recent[Placed] = Recent(
            _DTYPES * (self.shape.matrices if self._keeps_stack else 1)
        )
        self._own: dict[tuple[Any, int, int], Placed] = {}
        self._whitened: Recent[tuple[Whitening, Placed, Whitener | None]] = Recent(1)
        self._latest_whitener: tuple[HostArray, Whitener] | None = None

    def _read_dense(self, phi: Any, jsm2: bool, lasting: bool) -> None:
        """Sets `shape`, and `input`, which has one batch axis if Φ is a stack."""
        given = read_with_gaps("phis" if jsm2 else "phi", phi)
        shape = PhiShape(given.shape, jsm2)
        repeats = repeating_axes(given.array, len(shape.batch_shape)) if shape.is_stack else ()
        if repeats:
            shape = PhiShape(given.shape, jsm2, repeats)
            distinct = (*map(slice, shape.distinct_shape), ...)
            given = given._replace(array=given.array[distinct])
        self.shape = shape
        entries = shape.channels * shape.m * shape.n
        if entries > BLOCK_ENTRIES:
            _check_fits(given, entries)
        self.is_copied = lasting and shape.matrices * entries <= BLOCK_ENTRIES
        if self.is_copied:
            with given.home.context():
                given = given._replace(array=given.home.xp.asarray(given.array, copy=True))
        self.given = given.array
        if shape.distinct_shape != shape.batch_shape:
            self.given = given.home.xp.broadcast_to(given.array, shape.given)
        if shape.is_stack:
            given = given.merged(BatchAxes(shape.distinct_shape), shape.inner_axes)
        self.input = given

    # Checks

    def check_finite(self, dtype: Any, needed: Callable[[], HostArray] | None) -> None:
        """Name the first NaN or infinity; with `needed`, the first in a row that it marks."""
        if self.is_operator:
            self.operators.check_finite(needed)
        elif not (self._is_finite or self.is_surely_finite(dtype)):
            check_finite(self.input, needed)

    def is_surely_finite(self, dtype: Any) -> bool:
        """An operator counts as finite. `dtype` is that of the coming solve."""
        if not self._is_finite:
            self._is_finite = (
                self.is_operator
                or self._has_ordinary_norms(dtype)
                or not doubtful_blocks(self.input)
            )
        return self._is_finite

    def _has_ordinary_norms(self, dtype: Any) -> bool:
        """A proof that Φ is finite which costs no pass over it, as the solve needs the norms."""
        if self.shape.is_stack or self.shape.m > self.shape.n:
            return False
        sensing = self.place(dtype).sensing
        return isinstance(sensing, DenseSensing) and sensing.ordinary_norms is not None

    # Dtypes

    def promote(self, y_is_double: bool = False, y_is_complex: bool = False) -> tuple[bool, bool]:
        """Whether the result for such a Y is in double precision, and whether it is complex."""
        double = self.input.double or y_is_double
        complex_ = (self.input.complex_ or y_is_complex) and not self.has_real_model
        return double, complex_

    def working_dtype(self, double: bool, complex_: bool) -> Any:
        """The dtype in which methods see Φ and Y, for a result of that kind."""
        dtype = dtype_for(
            self.backend, double=double and self.backend.has_double, complex_=complex_
        )
        # Krylov steps and the QR factors would lose in single precision what the input still has.
        exacting = self.is_operator or self.shape.m > self.shape.n
        return widest_dtype(self.backend, dtype) if exacting else dtype

    # On the device. Call these within the backend's context.

    def place(self, dtype: Any, number: int = 0) -> Placed:
        """One matrix, for problems that share it."""
        build = partial(self._build, dtype, slice(number, number + 1))
        return self._shared.kept((dtype, number), build)

    def place_each(self, dtype: Any, span: slice) -> Placed:
        """The matrices in `span`, one for each problem."""
        key = (dtype, span.start, span.stop)
        placed = self._own.get(key) or self._build(dtype, span)
        if self._keeps_stack:
            self._own[key] = placed
        return placed

    def forget_pieces(self) -> None:
        """Free the matrices of a stack that are on the device, and keep none from now on."""
        if self.shape.is_stack and self._keeps_stack:
            self._keeps_stack = False
            self._own.clear()
            self._shared = Recent(_DTYPES)

    def whitener(self, covariance: HostArray) -> Whitener:
        """The whitener of a checked covariance. The latest is kept."""
        latest = self._latest_whitener
        if latest is None or not np.array_equal(latest[0], covariance):
            with shared_cores(self.backend) if len(covariance) <= _SMALL_ORDER else nullcontext():
                latest = (covariance, whitener_of(covariance))
            self._latest_whitener = latest
        return latest[1]

    def place_whitened(
        self,
        dtype: Any,
        number: int,
        roots: HostArray,
        whitener: Whitener | None,
        least_rows: int,
        columns: HostArray | None,
    ) -> tuple[Whitening, Placed]:
        """One matrix, for problems that share it and the (1, C or 1, M) `roots` of their weights.

        `columns` is as in a `Part` of one problem. The latest is kept, with its factors.
        """
        if not self.shape.jsm2:
            columns = None

        def build() -> tuple[Whitening, Placed, Whitener | None]:
            whitening = whitening_for(self.backend, roots, whitener).trimmed(least_rows)
            if self.is_operator:
                placed = Placed(self.operators.sensing(dtype, whitening, columns))
            else:
                matrix = self._fetch(dtype, slice(number, number + 1))
                placed = self._whitened_dense(matrix, whitening, columns)
            return whitening, placed, whitener  # which keeps its `id` from being used again

        # Asking for no more rows than are live changes nothing.
        live = int(np.count_nonzero(roots, axis=-1).max())
        if whitener is not None:  # each missing row costs it one direction at most
            live = len(whitener.matrix) - (self.shape.m - live)
        rows = max(least_rows, live)
        observed = None if columns is None else columns.tobytes()
        key = (dtype, number, roots.tobytes(), id(whitener), rows, observed)
        whitening, placed, _ = self._whitened.kept(key, build)
        return whitening, placed

    def place_each_whitened(
        self, dtype: Any, shapes: Shapes, part: Part, whitening: Whitening
    ) -> Placed:
        """A dense Φ under `whitening`, with a copy for each problem in `part`."""
        if not shapes.has_own_matrices:
            number = part.span.start // shapes.sharers
            matrix = self._fetch(dtype, slice(number, number + 1))
        elif part.some is None:
            matrix = self._fetch(dtype, part.span)
        else:
            matrix = self._fetch(dtype, part.span)
            matrix = self.backend.take(matrix, self.backend.asarray(part.some))
        return self._whitened_dense(matrix, whitening, part.columns if self.shape.jsm2 else None)

    def _whitened_dense(
        self, matrix: Array, whitening: Whitening, channels: HostArray | None
    ) -> Placed:
        if channels is not None:
            matrix = picked(self.backend, matrix, channels)
        return Placed.of_dense(self.backend, whitening.of_columns(matrix))

    def _build(self, dtype: Any, span: slice) -> Placed:
        if self.is_operator:
            return Placed(self.operators.sensing(dtype))
        return Placed.of_dense(self.backend, self._fetch(dtype, span))

    def _fetch(self, dtype: Any, span: slice) -> Array:
        """The matrices in `span`: (·, C, M, N)."""
        shape = self.shape
        matrix = self.input.fetch(self.backend, dtype, span if shape.is_stack else None)
        return self.backend.xp.reshape(matrix, (-1, shape.channels, shape.m, shape.n))


def _check_fits(phi: Input, entries: int) -> None:
    """Refuse a view that stands for a matrix of more `entries` than memory could ever hold.

    Each product would write it out, or crawl through it where Ctrl-C cannot reach.
    """
    stored = stored_entries(phi.array)
    if stored is None or stored >= entries:
        return
    needed = entries * (8 if phi.double else 4) * (2 if phi.complex_ else 1)
    free = phi.home.free_memory()
    if needed > _FAR_TOO_LARGE * free:
        raise MemoryError(
            f"{phi.name} is a view whose matrix of shape {phi.shape[-2:]} needs "
            f"{needed / 2**30:.1f} GiB, but {phi.home.label} has {free / 2**30:.1f} GiB free; "
            "pass a sparse matrix or a LinearOperator"
        )
