"""What watches a running method: the progress bar, the history, and a request to stop."""

import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu.backend import Array, Backend

ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
"""Lets another thread end the solves begun in this context, where Ctrl-C cannot reach them."""


class Cancelled(Exception):
    """Ends a worker thread once another has failed or the user has interrupted."""


class Monitor:
    """Watches one piece of a batch, of `batch` problems, within `memory` bytes."""

    def __init__(
        self,
        backend: Backend,
        batch: int,
        memory: int,
        *,
        history: bool = False,
        bar: Any = None,
        cancel: threading.Event | None = None,
        abandoned: threading.Event | None = None,
        credits: Callable[[], dict[str, float]] = dict,
    ) -> None:
        self.memory = memory
        self.recording = history
        self.credits = credits
        """Gives the call's credit for each optional stage, once the earlier pieces are solved."""
        self._backend = backend
        self._batch = batch
        self._bar = bar
        self._cancel = cancel
        self._abandoned = abandoned
        self._counted = 0
        self._records: dict[str, list[tuple[HostArray, Array]]] = {}

    def pulse(self) -> None:
        """Call once per iteration; raises if the solve has been abandoned."""
        if self._abandoned is not None and self._abandoned.is_set():
            raise RuntimeError("the solve was abandoned by its caller")
        if self._cancel is not None and self._cancel.is_set():
            raise Cancelled

    def report(self, finished: int | None, activity: str = "") -> None:
        """Say how many problems are finished (None: no more), and what is done for the rest."""
        finished = self._counted if finished is None else finished
        if self._bar is not None:
            with self._bar.get_lock():
                self._bar.set_postfix_str(activity, refresh=False)
                self._bar.update(finished - self._counted)
        self._counted = finished

    def record(self, positions: HostArray, **values: Array) -> None:
        """Append one iteration's (B,) values, still on the device, to those problems' history."""
        for name, value in values.items():
            self._records.setdefault(name, []).append((positions, value))

    def history(self, iterations: HostArray, residual: HostArray) -> dict[str, HostArray]:
        """Each record as (batch, most iterations), NaN after a problem's own last iteration.

        The last residual is that of the solution returned, after any final fit.
        """
        backend = self._backend
        longest = int(iterations.max())
        tables = {}
        for name, entries in self._records.items():
            values = backend.to_host(backend.xp.concat([value for _, value in entries]))
            table = np.full((self._batch, max(len(entries), longest)), np.nan)
            filled = np.zeros(self._batch, int)
            for positions, _ in entries:
                table[positions, filled[positions]] = values[: len(positions)]
                values = values[len(positions) :]
                filled[positions] += 1
            table[np.arange(table.shape[1]) >= iterations[:, None]] = np.nan
            tables[name] = table[:, :longest]
        if "residual" in tables:
            ran = np.flatnonzero(iterations)
            tables["residual"][ran, iterations[ran] - 1] = residual[ran]
        return tables
