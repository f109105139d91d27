"""Which columns of Y, and which problems, share a weighted copy of Φ.

Columns with the same weights go into one channel, which has one copy. All channels of a problem
have room for equally many signals, so a large group of columns may fill several, and the rest of a
channel holds zeros. Problems whose channels have the same weights share those copies. A column or
a problem that is wholly missing is in no channel; missing rows are left out by the whitening.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmv_gpu._call.parts import Part
from mmv_gpu._call.shapes import Shapes
from mmv_gpu._linalg.arrays import HostArray

_ENTRIES_WORTH_A_SOLVE = 2**17
"""Copying and measuring so many entries of Φ takes about as long as starting a separate solve."""


class Kind(NamedTuple):
    """How some problems are arranged."""

    signals: tuple[int, ...]
    """(C,): the columns in each channel. A missing problem has no channel."""
    places: HostArray
    """(C·W,): which of a problem's sorted columns stands in each place; −1 for none."""
    is_alike: bool
    """Whether the channels have the same weights in all of these problems."""


class Sharing:
    """The arrangement of a whole batch.

    `patterns` (B or 1, J or 1) numbers the distinct columns of the weights; −1 means missing.
    With `lone_columns`, columns of a problem whose weights differ each get their own channel.
    With `must_share`, the problems of a kind are always alike.
    """

    def __init__(
        self, patterns: HostArray, shapes: Shapes, *, lone_columns: bool, must_share: bool
    ) -> None:
        self._shapes = shapes
        self._lone_columns = lone_columns
        self._must_share = must_share
        patterns = np.broadcast_to(patterns, (len(patterns), shapes.columns))
        self._order, sizes = _sorted_columns(patterns, shapes.phi.jsm2)
        self.kinds: list[Kind] = []
        self._kind_of = np.zeros(len(patterns), np.int64)
        for problems in _equal_rows(sizes):
            self._add_kinds(problems, sizes[problems[0]], patterns)
        self._kind_of = np.broadcast_to(self._kind_of, shapes.batch)
        self._order = np.broadcast_to(self._order, (shapes.batch, shapes.columns))

    def _add_kinds(self, problems: HostArray, sizes: HostArray, patterns: HostArray) -> None:
        """For `problems` whose sorted columns lie in groups of the same (J,) `sizes`."""
        phi = self._shapes.phi
        groups = _group_sizes(sizes)
        width = 1 if self._lone_columns and len(groups) > 1 else _best_width(groups, phi.m)
        signals, places = _channels(groups, width)
        leading = self._order[problems][:, places[::width]]
        traits = np.take_along_axis(patterns[problems], leading, axis=1)
        if phi.jsm2:  # a column also brings its own matrix
            traits = np.hstack([traits, leading])
        entries = len(signals) * phi.m * phi.n
        others = []
        for some in _equal_rows(traits):
            is_worth_it = (len(some) - 1) * entries >= _ENTRIES_WORTH_A_SOLVE
            if is_worth_it or self._must_share or len(some) == len(problems):
                self._add(problems[some], Kind(signals, places, is_alike=True))
            else:
                others.append(some)
        if others:
            self._add(problems[np.concatenate(others)], Kind(signals, places, is_alike=False))

    def _add(self, problems: HostArray, kind: Kind) -> None:
        self._kind_of[problems] = len(self.kinds)
        self.kinds.append(kind)

    def own_copies(self) -> float:
        """The mean number of weighted copies of Φ that a problem has to itself."""
        has_own = self._shapes.has_own_matrices
        copies = [len(kind.signals) if has_own or not kind.is_alike else 0 for kind in self.kinds]
        return float(np.take(copies, self._kind_of).mean()) if self._shapes.batch else 0.0

    def parts(self, span: slice) -> Iterator[tuple[Part, bool]]:
        """The problems in `span` kind by kind, and whether they are alike."""
        kind_of = self._kind_of[span]
        for some in _equal_rows(kind_of[:, None]):
            kind = self.kinds[kind_of[some[0]]]
            columns = np.where(kind.places < 0, -1, self._order[span][some][:, kind.places])
            count = self._shapes.columns
            is_in_order = len(kind.places) == count and (columns == np.arange(count)).all()
            is_whole = len(some) == len(kind_of)
            part = Part(
                span, None if is_whole else some, kind.signals, None if is_in_order else columns
            )
            yield part, kind.is_alike


def _sorted_columns(patterns: HostArray, jsm2: bool) -> tuple[HostArray, HostArray]:
    """(B, J) each: a problem's columns group by group, the largest first and the missing last;
    and for each of them the size of its group, or 0."""
    groups = np.broadcast_to(np.arange(patterns.shape[1]), patterns.shape) if jsm2 else patterns
    # One number for each pair of a problem and a group, so that one count serves the batch.
    pairs = np.arange(len(groups))[:, None] * (groups.max(initial=0) + 2) + groups
    _, which, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    sizes = np.where(patterns < 0, 0, counts[which.reshape(patterns.shape)])
    order = np.lexsort((groups, -sizes))
    return order, np.take_along_axis(sizes, order, axis=1)


def _equal_rows(table: HostArray) -> list[HostArray]:
    """The rising numbers of the rows of `table`, for each distinct row."""
    if (table == table[:1]).all():
        return [np.arange(len(table))] if len(table) else []
    order = np.lexsort(table.T[::-1])
    is_new = (table[order[1:]] != table[order[:-1]]).any(axis=1)
    return np.split(order, np.flatnonzero(is_new) + 1)


def _group_sizes(sizes: HostArray) -> list[int]:
    """One size for each group, from the size that each sorted column carries."""
    groups = []
    column = 0
    while column < len(sizes) and sizes[column]:
        groups.append(int(sizes[column]))
        column += groups[-1]
    return groups


def _best_width(groups: list[int], m: int) -> int:
    """The room in a channel that costs least, for `groups` of these sizes.

    A search keeps N numbers for each of a channel's M rows of Φ, and for each of its signals.
    """
    if len(groups) <= 1:
        return max(groups, default=1)
    sizes, repeats = np.unique(groups, return_counts=True)
    widths = np.arange(1, max(groups) + 1)
    channels = np.ceil(sizes / widths[:, None]) @ repeats
    return int(widths[np.argmin(channels * (m + widths))])


def _channels(groups: list[int], width: int) -> tuple[tuple[int, ...], HostArray]:
    """The `signals` and `places` of a `Kind`."""
    signals = [min(width, size - done) for size in groups for done in range(0, size, width)]
    is_used = (np.arange(width) < np.reshape(signals, (-1, 1))).ravel()
    return tuple(signals), np.where(is_used, np.cumsum(is_used) - 1, -1)
