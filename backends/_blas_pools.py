"""Control of the BLAS thread pools."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


class BlasPools:
    """The thread pools of NumPy's and SciPy's BLAS, whose idle workers spin against each other.

    Their size is global to the process, so overlapping solves share one limit and the last to
    leave restores it.
    """

    def __init__(self) -> None:
        self._pools = ThreadpoolController().select(user_api="blas").lib_controllers
        self._lock = threading.Lock()
        self._holders = 0
        self._sizes: list[int] = []

    def threads(self) -> int:
        return min((int(pool.num_threads) for pool in self._pools), default=1)

    @contextmanager
    def held_to_one(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._sizes = [pool.num_threads for pool in self._pools]
                self._resize([1] * len(self._pools))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._resize(self._sizes)

    def _resize(self, sizes: list[int]) -> None:
        for pool, size in zip(self._pools, sizes, strict=True):
            pool.set_num_threads(size)


blas_pools = cache(BlasPools)
