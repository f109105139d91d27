"""The caller's Φ: checked once, moved once, and handed out for each piece of a batch."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mmv_gpu._call.covariance import Whitener, whitener_of
from mmv_gpu._call.inputs import check_finite, doubtful_blocks, read_with_gaps
from mmv_gpu._call.missing import Part, picked
from mmv_gpu._call.operators import Operators, holds_operators
from mmv_gpu._call.recent import Recent
from mmv_gpu._call.shapes import PhiShape
from mmv_gpu._call.whitening import Whitening
from mmv_gpu._devices import choose_backend, repays_a_gpu, with_our_kernels
from mmv_gpu._linalg.arrays import (
    HostArray,
    dtype_for,
    energy,
    epsilon,
    nonzero_or_one,
    per_problem,
    widest_dtype,
)
from mmv_gpu._linalg.operations import shared_cores
from mmv_gpu._sensing.base import BLOCK_ENTRIES, DenseSensing, Sensing
from mmv_gpu._sensing.tall import Basis, factored
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array, Backend

_TEN_DIGITS = 1e10
"""A share found by subtraction has ten digits if it is so many times the rounding."""
_SMALL_ORDER = 512
_PLANS_KEPT = 32


@dataclass
class Placed:
    """Φ on the device. A tall dense Φ = QR is held as R and its `basis` Q."""

    sensing: Sensing
    basis: Basis | None = None

    @cached_property
    def unit(self) -> UnitSensing:
        return UnitSensing.of(self.sensing)

    def reduce(self, y: Array, size: Array, wants_rest: bool) -> tuple[Array, Array, Array | None]:
        """(B, C, J, M) `y` of norms `size` → y for `sensing`, and the share (B,) that this drops.

        The dropped part itself comes last, if it is wanted and there is one.
        """
        backend, xp = self.sensing.backend, self.sensing.backend.xp
        if self.basis is None:
            return y, xp.zeros_like(size), None
        inside = self.basis.coordinates(backend, y)
        norms = per_problem(nonzero_or_one(backend, size))
        outside = xp.where(size > 0, 1 - energy(backend, inside / norms), 0.0)
        has_digits = outside > _TEN_DIGITS * epsilon(backend, y.dtype)
        if not wants_rest and backend.to_host(xp.all(has_digits)):
            return inside, outside, None
        rest = y - self.basis.signals(backend, inside)
        return inside, energy(backend, rest / norms), rest if wants_rest else None


class Matrices:
    """Φ and the backend that works on it.

    With `lasting`, Φ serves many solves: per-problem matrices stay on the device, and a small Φ is
    copied so that the caller's later edits cannot put it out of step with its factors.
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
        self.is_operator = holds_operators(phi, jsm2)
        if self.is_operator:
            self._operators = Operators(phi, device, backend, jsm2, y_home, y_shape)
            self.input = self._operators.input
            self.backend = self.input.home
            self.shape = self._operators.shape
        else:
            self.input = read_with_gaps("phis" if jsm2 else "phi", phi)
            homes = [self.input.home] if y_home is None else [y_home, self.input.home]
            large = str(device) != "auto" or repays_a_gpu(self.input.shape, y_shape)
            self.backend = choose_backend(homes, device, backend, large=large)
            if backend is None:
                self.backend = with_our_kernels(self.backend)
            self.shape = PhiShape(self.input.shape, jsm2)
        self.has_real_model = self.is_operator and self._operators.has_real_model
        self._latest_whitener: tuple[HostArray, Whitener] | None = None
        self._latest_whitened: tuple[Any, Whitening, Placed] | None = None
        self._keep_pieces = lasting and not self.input.is_mapped
        self._placed: dict[tuple[Any, int, int], Placed] = {}
        self._is_finite = self.is_operator
        self.plans: Recent[Any] = Recent(_PLANS_KEPT)
        if lasting and not self.is_operator and math.prod(self.shape.given) <= BLOCK_ENTRIES:
            with self.input.home.context():
                copy = self.input.home.xp.asarray(self.input.array, copy=True)
            self.input = self.input._replace(array=copy)

    @property
    def given(self) -> Any:
        """Φ as the caller gave it, or the copy that stands for it."""
        return self.input.array

    def check_finite(self, dtype: Any, needed: Callable[[], HostArray] | None) -> None:
        """Name the first NaN or infinity; with `needed`, the first in a row that it marks."""
        if self.is_operator:
            self._operators.check_finite(needed)
        elif not self.is_surely_finite(dtype):
            check_finite(self.input, needed)

    def is_surely_finite(self, dtype: Any) -> bool:
        if not self._is_finite:
            self._is_finite = self._has_ordinary_norms(dtype) or not doubtful_blocks(self.input)
        return self._is_finite

    def _has_ordinary_norms(self, dtype: Any) -> bool:
        """A proof that Φ is finite which costs no pass over it, as the solve needs the norms."""
        if self.shape.per_problem or self.shape.m > self.shape.n:
            return False
        with self.backend.context():
            sensing = self.place(dtype, slice(0, 1)).sensing
            return isinstance(sensing, DenseSensing) and sensing.ordinary_norms is not None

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

    def place(self, dtype: Any, span: slice) -> Placed:
        """Φ for the problems in `span`, on the device in `dtype`."""
        own = self.shape.per_problem
        key = (dtype, span.start, span.stop) if own else (dtype, 0, 0)
        if key in self._placed:
            return self._placed[key]
        placed = self._build(dtype, span if own else None)
        if not own or self._keep_pieces:
            self._placed[key] = placed
        return placed

    def forget_pieces(self) -> None:
        """Free the per-problem matrices kept on the device, and keep none from now on."""
        if self.shape.per_problem:
            self._keep_pieces = False
            self._placed.clear()

    def whitener(self, covariance: HostArray) -> Whitener:
        """The whitener of a checked covariance. The latest is kept."""
        latest = self._latest_whitener
        if latest is None or not np.array_equal(latest[0], covariance):
            # BLAS's threads gain little on a small one, and would then spin against the search.
            with shared_cores(self.backend) if len(covariance) <= _SMALL_ORDER else nullcontext():
                self._latest_whitener = latest = (covariance, whitener_of(covariance))
        return latest[1]

    def place_shared_whitened(self, dtype: Any, whitening: Whitening, part: Part) -> Placed:
        """A shared Φ under a whitening that is shared too. The latest is kept with its factors."""
        latest = self._latest_whitened
        if latest is None or latest[0] != dtype or not latest[1].is_same(whitening):
            placed = self.place_whitened(dtype, whitening, part.first())
            self._latest_whitened = latest = (dtype, whitening, placed)
        return latest[2]

    def place_whitened(self, dtype: Any, whitening: Whitening, part: Part) -> Placed:
        """Φ under `whitening`, for the problems and the columns of Y in `part`."""
        if self.is_operator:
            return Placed(self._operators.sensing(dtype, whitening, part.columns))
        own = self.shape.per_problem
        matrix = self._fetch(dtype, part.span if own else None)
        if own and part.some is not None:
            matrix = self.backend.take(matrix, self.backend.asarray(part.some))
        if self.shape.jsm2:
            matrix = picked(self.backend, matrix, part.columns)
        return self._reduced(whitening.of_columns(matrix))

    def _build(self, dtype: Any, span: slice | None) -> Placed:
        if self.is_operator:
            return Placed(self._operators.sensing(dtype))
        return self._reduced(self._fetch(dtype, span))

    def _fetch(self, dtype: Any, span: slice | None) -> Array:
        """(B or 1, C, M, N)."""
        matrix, shape = self.input.fetch(self.backend, dtype, span), self.shape
        return self.backend.xp.reshape(matrix, (-1, shape.channels, shape.m, shape.n))

    def _reduced(self, matrix: Array) -> Placed:
        if matrix.shape[2] <= matrix.shape[3]:
            return Placed(DenseSensing(self.backend, matrix))
        basis, square = factored(self.backend, matrix)
        return Placed(DenseSensing(self.backend, square), basis)
