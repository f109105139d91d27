"""Φ on the device, ready for a method."""

import threading
from functools import cached_property

from mmv_gpu._linalg.arrays import energy, epsilon, nonzero_or_one, per_problem
from mmv_gpu._sensing.base import DenseSensing, Sensing
from mmv_gpu._sensing.tall import Basis, factored
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array, Backend

_TEN_DIGITS = 1e10
"""A share found by subtraction has ten digits if it is so many times the rounding."""


class Placed:
    """A tall dense Φ = QR is held as R and its `basis` Q."""

    def __init__(self, sensing: Sensing, basis: Basis | None = None) -> None:
        self.sensing = sensing
        self.basis = basis
        self._unit: UnitSensing | None = None
        self._lock = threading.Lock()

    @classmethod
    def of_dense(cls, backend: Backend, matrix: Array) -> "Placed":
        """Of a (B or 1, C, M, N) `matrix`."""
        if matrix.shape[2] <= matrix.shape[3]:
            return cls(DenseSensing(backend, matrix))
        basis, square = factored(backend, matrix)
        return cls(DenseSensing(backend, square), basis)

    @cached_property
    def unit(self) -> UnitSensing:
        with self._lock:  # so that threads share one, and with it its factors
            if self._unit is None:
                self._unit = UnitSensing.of(self.sensing)
        return self._unit

    def reduce(self, y: Array, size: Array, wants_rest: bool) -> tuple[Array, Array, Array | None]:
        """For a tall Φ: QᴴY of the (B, C, J, M) `y`, whose norms are `size` (B,).

        Then come the share (B,) of ‖Y‖² that this drops, and the dropped part if it is wanted.
        """
        assert self.basis is not None
        backend = self.sensing.backend
        xp = backend.xp
        inside = self.basis.coordinates(backend, y)
        norms = per_problem(nonzero_or_one(backend, size))
        outside = xp.where(size > 0, 1 - energy(backend, inside / norms), 0.0)
        has_digits = outside > _TEN_DIGITS * epsilon(backend, y.dtype)
        if not wants_rest and backend.to_host(xp.all(has_digits)):
            return inside, outside, None
        rest = y - self.basis.signals(backend, inside)
        return inside, energy(backend, rest / norms), rest if wants_rest else None
