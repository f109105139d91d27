"""Keeping the pieces of a batch in order where it matters, although threads solve them."""

import threading

from mmv_gpu._core.monitor import Cancelled

_SECONDS_BETWEEN_LOOKS = 0.05
"""A waiting piece notices within this time that the solve is cancelled."""


class PieceOrder:
    """Knows how far the batch has been solved without a gap."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._first_unsolved = 0
        self._stops: dict[int, int] = {}  # of the solved pieces beyond the gap, by their starts

    def mark_solved(self, span: slice) -> None:
        with self._changed:
            self._stops[span.start] = span.stop
            while self._first_unsolved in self._stops:
                self._first_unsolved = self._stops.pop(self._first_unsolved)
            self._changed.notify_all()

    def wait_for_earlier(self, span: slice, cancel: threading.Event) -> None:
        """Return once every problem before `span` is solved."""
        with self._changed:
            while self._first_unsolved < span.start:
                if cancel.is_set():
                    raise Cancelled
                self._changed.wait(_SECONDS_BETWEEN_LOOKS)
