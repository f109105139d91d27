"""The problems of a piece that are solved together, and how their columns of Y are arranged."""

from typing import NamedTuple

import numpy as np

from mmv_gpu._call.inputs import Members
from mmv_gpu._linalg.arrays import HostArray, padded
from mmv_gpu.backend import Array, Backend


class Part(NamedTuple):
    """B problems of the caller's batch, each with C channels that have room for W signals."""

    span: slice
    some: HostArray | None = None
    """(B,): their places within `span`, if they are not all of it."""
    signals: tuple[int, ...] | None = None
    """(C,): the columns of Y that each channel holds, where weights decide that."""
    columns: HostArray | None = None
    """(B, C·W): the column of Y in each place, or −1 for none; None if all are there in order."""

    @property
    def members(self) -> Members:
        return self.span if self.some is None else self.span.start + self.some

    @property
    def batch(self) -> int:
        return self.span.stop - self.span.start if self.some is None else len(self.some)

    def take(self, places: HostArray) -> "Part":
        """Its problems at the rising `places`."""
        if len(places) == self.batch:
            return self
        some = places if self.some is None else self.some[places]
        columns = None if self.columns is None else self.columns[places]
        return Part(self.span, some, self.signals, columns)

    def first(self) -> "Part":
        """Its first problem alone."""
        start = self.span.start + (0 if self.some is None else int(self.some[0]))
        columns = None if self.columns is None else self.columns[:1]
        return Part(slice(start, start + 1), None, self.signals, columns)

    def leading_columns(self) -> HostArray:
        """(B or 1, C): each channel's first column of Y."""
        assert self.signals is not None
        width = max(self.signals)
        if self.columns is None:
            return np.arange(len(self.signals))[None, :] * width
        return self.columns[:, ::width]

    def arranged(self, backend: Backend, signals: Array) -> Array:
        """The (·, J, L) `signals` of the whole span → (B, C, W, L), with zeros in empty places."""
        assert self.signals is not None
        if self.some is not None:
            signals = backend.take(signals, backend.asarray(self.some))
        if self.columns is not None:
            signals = picked(backend, signals, np.maximum(self.columns, 0))
            is_empty = self.columns[0] < 0
            if is_empty.any():
                signals = backend.xp.where(backend.asarray(is_empty[:, None]), 0.0, signals)
        shape = (self.batch, len(self.signals), max(self.signals), signals.shape[-1])
        return backend.xp.reshape(signals, shape)

    def restored(self, backend: Backend, values: Array, total: int) -> Array:
        """(B, R, C·W) `values` → (B, R, total), in Y's order and zero where it is missing."""
        assert self.columns is not None
        batch, places = self.columns.shape
        # A missing column reads the zeros that are appended, and an empty place writes to a spare.
        sources = np.full((batch, total + 1), places)
        np.put_along_axis(sources, self.columns, np.arange(places), axis=1)
        return picked(backend, padded(backend, values, places + 1).mT, sources[:, :total]).mT


def picked(backend: Backend, array: Array, places: HostArray) -> Array:
    """(B or 1, L, ...) → (B, K, ...): each problem's entries at its (B or 1, K) `places`."""
    if len(places) == 1:
        return backend.take(array, backend.asarray(places[0]), axis=1)
    xp = backend.xp
    batch, length, *rest = array.shape
    flat = backend.asarray((places + length * np.arange(batch)[:, None]).ravel())
    found = backend.take(xp.reshape(array, (batch * length, *rest)), flat)
    return xp.reshape(found, (*places.shape, *rest))
