"""Φ known only by its products. It is never made dense."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mmv_gpu._devices import is_numpy
from mmv_gpu._linalg.arrays import HostArray, cast, is_complex, spans
from mmv_gpu._sensing.base import BLOCK_ENTRIES, NOT_ADJOINT, Sensing
from mmv_gpu._sensing.products import Product, Products
from mmv_gpu.backend import Array, Backend

FEW_MEASUREMENTS = 256
"""A Gram matrix or exact column norms cost an operator one product for each of its rows."""
_PROBES = (8, 32)
"""In each half of an estimate of the column norms. The first will do if it finds them equal."""
_NO_SPREAD = 0.05
_WIDEST_BLOCK = 8
NOT_FINITE = "phi must be finite, but the operator returned NaN or infinity"


class OperatorSensing(Sensing):
    """One Φ for all signals, on the arrays of `backend`."""

    def __init__(self, backend: Backend, products: Products, dtype: Any) -> None:
        super().__init__()
        self.backend = backend
        self.dtype = dtype
        self.shape = products.shape
        self.has_gram = self.shape[0] <= FEW_MEASUREMENTS
        self.products = products
        self._block = min(max(BLOCK_ENTRIES // max(self.shape), 1), _WIDEST_BLOCK)

    def forward(self, signals: Array) -> Array:
        return self._apply(self.products.forward, signals)

    def adjoint(self, measurements: Array) -> Array:
        return self._apply(self.products.adjoint, measurements)

    def _apply(self, product: Product, signals: Array) -> Array:
        backend = self.backend
        xp = self.backend.xp
        vectors = xp.reshape(cast(backend, signals, self.dtype), (-1, signals.shape[-1]))
        images = product(vectors)
        if is_complex(backend, images.dtype) and not is_complex(backend, self.dtype):
            raise TypeError("phi has a real dtype but returns complex values")
        if is_numpy(backend) and not np.isfinite(images).all():  # a device would have to wait
            raise ValueError(NOT_FINITE if self.is_matched else NOT_ADJOINT)
        return xp.reshape(cast(backend, images, self.dtype), (*signals.shape[:-1], -1))

    def columns(self, indices: Array) -> Array:
        backend = self.backend
        distinct, which = np.unique(backend.to_host(indices), return_inverse=True)
        chosen = backend.take(self._distinct_columns(distinct), backend.asarray(which.ravel()))
        return backend.xp.reshape(chosen, (indices.shape[0], 1, indices.shape[1], -1))

    def _distinct_columns(self, indices: HostArray) -> Array:
        return self.backend.xp.concat(list(map(self.forward, self._unit_vectors(indices, 1))))

    def _unit_vectors(self, indices: HostArray, axis: int) -> Iterator[Array]:
        """A few at a time."""
        backend = self.backend
        places = backend.xp.arange(self.shape[axis], device=backend.device)
        for span in spans(len(indices), self._block):
            yield backend.asarray(indices[span, None]) == places

    def gram(self, scale: Array | None = None) -> Array:
        weights = 1.0 if scale is None else scale[0, 0, ...] ** 2
        rows = map(self.adjoint, self._unit_vectors(np.arange(self.shape[0]), 0))
        return self.backend.xp.concat([self.forward(one * weights) for one in rows])[
            None, None, ...
        ]

    def column_norms(self) -> Array:
        return self._norms

    @cached_property
    def _norms(self) -> Array:
        return self.backend.asarray(np.sqrt(self._squared_norms())[None, None, None])

    def _column_energy(self, blocks: Iterable[Array]) -> HostArray:
        backend = self.backend
        return backend.to_host(sum(backend.sum_squares(self.adjoint(one), -2) for one in blocks))

    def _squared_norms(self) -> HostArray:
        """Exact with few measurements, and else from random probes: they only weigh the search."""
        m = self.shape[0]
        random = np.random.default_rng(0)
        if self.has_gram:
            return self._column_energy(self._unit_vectors(np.arange(m), 0))

        def signs(count: int) -> Iterator[Array]:
            for span in spans(count, self._block):
                draw = random.choice(np.array([-1, 1], np.float32), (span.stop - span.start, m))
                yield self.backend.asarray(draw)

        for count in _PROBES:
            halves = (self._column_energy(signs(count)) / count for _ in range(2))
            squares, trust = _without_sampling_noise(*halves)
            if not trust:
                break
        return squares


def _without_sampling_noise(first: HostArray, second: HostArray) -> tuple[HostArray, float]:
    """The mean of two (N,) estimates, less the spread that chance explains; and the share kept.

    So equal columns, as of a Fourier operator, stay equal.
    """
    squares = (first + second) / 2
    seen = (first > 0) & (second > 0)
    if seen.sum() < 2:
        return squares, 1.0
    logs = np.log(squares[seen])
    noise = np.var(np.log(first[seen] / second[seen])) / 4
    trust = 1 - noise / max(logs.var(), 1e-30)
    trust *= trust > _NO_SPREAD
    shrunk = np.exp(trust * (logs - logs.mean()))
    squares[seen] = shrunk * (squares.sum() / shrunk.sum())
    return squares, trust if seen.all() else 1.0


class ChannelSensing(Sensing):
    """An operator for each channel."""

    def __init__(self, parts: Sequence[Sensing]) -> None:
        super().__init__()
        self._parts = parts
        self.backend = parts[0].backend
        self.dtype = parts[0].dtype
        self.shape = parts[0].shape
        self.has_gram = all(part.has_gram for part in parts)
        self.is_matched = all(part.is_matched for part in parts)

    def _each(self, name: str, array: Array) -> Array:
        """The method of this `name`, of each operator on its own channel of `array`."""
        own = (array[:, at : at + 1, ...] for at in range(len(self._parts)))
        return self._joined(getattr(part, name)(next(own)) for part in self._parts)

    def _joined(self, channels: Iterable[Array]) -> Array:
        return self.backend.xp.concat(list(channels), axis=1)

    def forward(self, signals: Array) -> Array:
        return self._each("forward", signals)

    def adjoint(self, measurements: Array) -> Array:
        return self._each("adjoint", measurements)

    def columns(self, indices: Array) -> Array:
        return self._joined(part.columns(indices) for part in self._parts)

    def gram(self, scale: Array | None = None) -> Array:
        if scale is None:
            return self._joined(part.gram() for part in self._parts)
        return self._each("gram", scale)

    def column_norms(self) -> Array:
        return self._joined(part.column_norms() for part in self._parts)
