"""The caller's `weights` and the mask of a masked Y, read as one weight for each entry."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mmv_gpu._call.inputs import SCAN_ENTRIES, Input, check_entries, read_input
from mmv_gpu._call.shapes import Shapes
from mmv_gpu._linalg.arrays import HostArray, spans


class Weights:
    """Read a few problems at a time, as they may be as large as Y and memory-mapped."""

    def __init__(self, value: Any, y: Input, shapes: Shapes, name: str = "weights") -> None:
        self._y = y
        self._shapes = shapes
        self._given = given = None if value is None else read_input(name, value)
        if given is not None:
            check_weights_shape(given.shape, shapes)
            if given.complex_:
                raise ValueError("weights must be real, not complex")

    def check(self) -> None:
        """Name the first weight that is not one, or the first entry of Y that should be finite."""
        given, y = self._given, self._y
        for span in self._blocks():
            first = span.start * self._shapes.is_batch
            if given is not None and (span.start == 0 or self._is_cut):
                values = given.on_host(span if self._is_cut else None)
                valid = np.isfinite(values) & (values >= 0)
                check_entries(given.name, values, valid, first, "finite and not negative")
            values = y.on_host(span if self._shapes.is_batch else None)
            valid = np.isfinite(values) | (self._entries(span) == 0).reshape(values.shape)
            check_entries(y.name, values, valid, first, "finite wherever its weight is not zero")

    @cached_property
    def per_column(self) -> bool:
        """Whether the columns of any problem differ in their weights."""
        return any((block != block[..., :1]).any() for block in map(self._entries, self._blocks()))

    @cached_property
    def per_problem(self) -> bool:
        if self._shapes.batch < 2 or not (self._is_cut or self._y.missing is not None):
            return False
        first = self._entries(slice(0, 1))
        return any((self._entries(span) != first).any() for span in self._blocks())

    def roots(self, span: slice) -> HostArray:
        """√w for the problems in `span`: (B or 1, J or 1, M), with 1 where they do not differ."""
        entries = self._entries(span if self.per_problem else slice(0, 1))
        return np.sqrt(entries if self.per_column else entries[..., :1]).swapaxes(1, 2)

    @property
    def _is_cut(self) -> bool:
        return self._given is not None and is_per_problem(self._given.shape)

    def _blocks(self) -> Iterator[slice]:
        shapes = self._shapes
        return spans(shapes.batch, SCAN_ENTRIES // (shapes.phi.m * shapes.columns))

    def _entries(self, span: slice) -> HostArray:
        """(B, M, J)."""
        shape = (span.stop - span.start, self._shapes.phi.m, self._shapes.columns)
        values = np.ones(1)
        if self._given is not None:
            values = self._given.on_host(span if self._is_cut else None)
        values = np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape)
        if self._y.missing is None:
            return values
        return np.where(self._y.missing.reshape(-1, *shape[1:])[span], 0.0, values)


def is_per_problem(shape: tuple[int, ...]) -> bool:
    """Whether weights of this shape are cut along with a batch."""
    return len(shape) == 3 and shape[0] != 1


def check_weights_shape(shape: tuple[int, ...], shapes: Shapes) -> None:
    m, columns = shapes.phi.m, shapes.columns
    forms = [(m,), (m, columns), (shapes.batch, m, columns)][: 2 + shapes.is_batch]
    stretches = 1 < len(shape) <= len(forms) and all(
        length in (1, full) for length, full in zip(shape, forms[len(shape) - 1], strict=True)
    )
    if shape != (m,) and not stretches:
        raise ValueError(
            f"weights must have shape {' or '.join(map(str, forms))} for y of shape {shapes.y}, "
            f"not {shape}"
        )
