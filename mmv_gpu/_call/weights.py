"""`weights`, the mask of a masked Y and the rows' variances, read as one weight for each entry."""

from hashlib import blake2b
from typing import Any

import numpy as np

from mmv_gpu._call.inputs import SCAN_ENTRIES, Input, check_entries, read_with_gaps
from mmv_gpu._call.parts import Part
from mmv_gpu._call.shapes import Shapes
from mmv_gpu._linalg.arrays import HostArray, spans


class Weights:
    """Read a few problems at a time, as they may be as large as Y and memory-mapped.

    `y` has one batch axis at most. `of_rows` (M,) multiplies the caller's `value`.
    """

    def __init__(
        self,
        value: Any,
        y: Input,
        shapes: Shapes,
        of_rows: HostArray | None = None,
        name: str = "weights",
    ) -> None:
        self._shapes = shapes
        self._of_rows = of_rows
        self._mask = None
        if y.missing is not None:
            self._mask = y.missing.reshape(shapes.batch, shapes.phi.m, shapes.columns)
        self._given = None
        self._is_cut = False
        if value is not None:
            given = read_with_gaps(name, value)
            check_weights_shape(given.shape, shapes)
            if given.complex_:
                raise ValueError("weights must be real, not complex")
            self._is_cut = is_per_problem(given.shape)
            self._given = given.merged(shapes.axes, 2) if self._is_cut else given

        self.patterns = self._number_patterns()
        """(B or 1, J or 1): equal for the columns with equal weights; −1 where all are zero."""
        highest = self.patterns.max(axis=1, keepdims=True)
        self.per_column = bool(((self.patterns != highest) & (self.patterns >= 0)).any())
        """Whether the observed columns of any problem differ in their weights."""

    def _number_patterns(self) -> HostArray:
        """The one pass that checks the weights, and finds which of their columns are equal."""
        first = None  # the first observed column, which most others equal
        numbers: dict[bytes, int] = {}  # of the other patterns, by a digest as they may be many
        found = []
        for span in self._blocks():
            columns = self._entries(span, checked=True).mT
            is_observed = np.asarray(columns.any(axis=-1))
            patterns = np.where(is_observed, 0, -1)
            if first is None and is_observed.any():
                first = columns[tuple(np.argwhere(is_observed)[0])]
            if first is not None:
                is_other = is_observed & (columns != first).any(axis=-1)
                others = np.ascontiguousarray(columns[is_other])
                digests = [blake2b(column.data, digest_size=16).digest() for column in others]
                patterns[is_other] = [numbers.setdefault(one, len(numbers) + 1) for one in digests]
            found.append(patterns)
        return np.concatenate(found)

    def roots(self, part: Part) -> HostArray:
        """√w of each channel: (B, C or 1, M), with 1 if the channels do not differ."""
        shapes = self._shapes
        shape = (part.span.stop - part.span.start, shapes.columns, shapes.phi.m)
        columns = np.broadcast_to(self._entries(part.span).mT, shape)
        problems = np.arange(part.batch) if part.some is None else part.some
        leading = part.leading_columns()
        if not self.per_column:
            leading = leading[:, :1]
        return np.asarray(np.sqrt(columns[problems[:, None], leading]))

    def needed_of_y(self) -> HostArray:
        """Boolean, and stretches to Y's shape: the entries whose weight is not zero."""
        needed = self._needed()
        if self._shapes.is_vector:
            return needed[0, :, 0]
        return needed if self._shapes.is_batch else needed[0]

    def needed_of_phi(self) -> HostArray:
        """Boolean, and stretches to Φ's shape: the rows that meet an entry of Y that is needed."""
        phi = self._shapes.phi
        needed = self._needed().mT
        if not phi.jsm2:
            needed = np.asarray(needed.any(axis=1))
        if len(needed) > 1 and phi.is_stack:
            needed = np.asarray(needed.reshape(phi.matrices, -1, *needed.shape[1:]).any(axis=1))
        else:
            needed = np.asarray(needed.any(axis=0))
        return needed[..., None]

    def needed_rows(self) -> HostArray:
        """Boolean (M,): the rows with a weight that is not zero, in any problem."""
        return np.asarray(self._needed().any(axis=(0, 2)))

    def _needed(self) -> HostArray:
        return np.concatenate([self._entries(span) > 0 for span in self._blocks()])

    def _blocks(self) -> list[slice]:
        shapes = self._shapes
        if not shapes.batch or (not self._is_cut and self._mask is None):
            return [slice(0, shapes.batch)]
        return list(spans(shapes.batch, SCAN_ENTRIES // (shapes.phi.m * shapes.columns)))

    def _entries(self, span: slice, checked: bool = False) -> HostArray:
        """(B or 1, M, J or 1), with 1 where the shapes show that nothing differs."""
        entries = np.ones((1, 1, 1))
        if self._given is not None:
            entries = self._given.on_host(span if self._is_cut else None)
            if entries.ndim == 1:
                entries = entries[None, :, None]
            elif not self._is_cut:
                entries = entries.reshape(1, *entries.shape[-2:])
            if checked:
                self._check(entries, span)
        if self._of_rows is not None:
            with np.errstate(invalid="ignore"):  # infinity may stand under the mask
                entries = entries * self._of_rows[:, None]
        if self._mask is not None:
            entries = np.where(self._mask[span], 0.0, entries)
        return np.broadcast_to(entries, (len(entries), self._shapes.phi.m, entries.shape[2]))

    def _check(self, values: HostArray, span: slice) -> None:
        """Name the first of (B or 1, M or 1, J or 1) `values` that is no weight, unless masked."""
        assert self._given is not None
        valid = (values >= 0) & (values < np.inf)
        if self._mask is not None and not valid.all():
            stretched = tuple(axis for axis, length in enumerate(values.shape) if length == 1)
            valid |= self._mask[span].all(axis=stretched, keepdims=True)
        if not valid.all():
            shape = (-1, *self._given.shape[1:])
            start = span.start if self._is_cut else 0
            rule = "finite and not negative"
            check_entries(self._given, values.reshape(shape), valid.reshape(shape), start, rule)


def is_per_problem(shape: tuple[int, ...]) -> bool:
    """Whether weights of this shape are cut along with a batch."""
    return any(length != 1 for length in shape[:-2])


def check_weights_shape(shape: tuple[int, ...], shapes: Shapes) -> None:
    m = shapes.phi.m
    stretches = (
        len(shape) >= 2
        and shape[-2] in (1, m)
        and shape[-1] in (1, shapes.columns)
        and shapes.axes.admits(shape[:-2])
    )
    if shape != (m,) and not stretches:
        forms = dict.fromkeys([(m,), (m, shapes.columns), (*shapes.axes.shape, m, shapes.columns)])
        raise ValueError(
            f"weights must have shape {' or '.join(map(str, forms))} for y of shape {shapes.y}, "
            f"not {shape}"
        )
