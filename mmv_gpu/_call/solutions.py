"""Gathering the pieces' solutions where the caller's Y is."""

import threading
from typing import Any

import numpy as np

from mmv_gpu._call.inputs import Members
from mmv_gpu._core.problem import Outcome
from mmv_gpu._devices import move
from mmv_gpu._linalg.arrays import HostArray, cast
from mmv_gpu.backend import Array, Backend


class Solutions:
    """A (B, N, J) solution and its (B, N) support, filled by any thread in any order."""

    def __init__(self, home: Backend, shape: tuple[int, int, int], dtype: Any) -> None:
        self._home, self._shape, self._dtype = home, shape, dtype
        self._lock = threading.Lock()
        self._flat: tuple[Array, Array] | None = None

    def adopt(self, solution: HostArray, support: HostArray) -> None:
        """Begin from a flat (B·N + 1, J) solution, which is zero where more is to be stored."""
        self._flat = self._home.asarray(solution), self._home.asarray(support)

    def store(self, members: Members, outcome: Outcome, source: Backend, dtype: Any) -> None:
        """Only the chosen rows leave the `source`, as `dtype`, if the method has named them."""
        home, xp, (batch, n, columns) = self._home, self._home.xp, self._shape
        values = move(cast(source, outcome.values, dtype), source, home)
        used = move(outcome.used, source, home)
        rows = np.arange(n) if outcome.rows is None else move(outcome.rows, source, home)
        with home.context():
            values, used = xp.reshape(values, (-1, columns)), xp.reshape(used, (-1,))
            if outcome.rows is None and outcome.values.shape[0] == batch:
                self._flat = values, used
                return
            firsts = home.asarray(n * np.arange(batch)[members, None])
            places = xp.reshape(firsts + home.asarray(rows), (-1,))
            if outcome.rows is not None:  # empty slots all land on one extra row
                places = xp.where(used, places, batch * n)
            with self._lock:
                solution, support = self._flat or self._zeros()
                self._flat = home.put(solution, places, values), home.put(support, places, used)

    def _zeros(self) -> tuple[Array, Array]:
        xp, device, (batch, n, columns) = self._home.xp, self._home.device, self._shape
        return (
            xp.zeros((batch * n + 1, columns), dtype=self._dtype, device=device),
            xp.zeros(batch * n + 1, dtype=xp.bool, device=device),
        )

    def arrays(self) -> tuple[Array, Array]:
        xp, (batch, n, _) = self._home.xp, self._shape
        solution, support = self._flat or self._zeros()
        return (
            xp.reshape(solution[: batch * n, :], self._shape),
            xp.reshape(support[: batch * n], (batch, n)),
        )
