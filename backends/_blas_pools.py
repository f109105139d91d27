"""Control of the BLAS thread pools."""

import threading
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class BlasPools:
    """The thread pools of NumPy's and SciPy's BLAS, whose idle workers spin against each other."""

    def __init__(self) -> None:
        self.pools = ThreadpoolController().select(user_api="blas").lib_controllers
        self.lock = threading.Lock()

    def threads(self) -> int:
        return max((int(pool.get_num_threads()) for pool in self.pools), default=1)

    def held_to_one(self) -> "HeldToOne":
        return HeldToOne()


blas_pools = cache(BlasPools)


class HeldToOne:
    """Within it every pool has one thread. It gives the most that any had before.

    The limit is often global, so only the thread that lowered it may restore it. This does not go
    by threadpoolctl's `limit`, whose survey of the pools is slow beside a small solve.
    """

    def __enter__(self) -> int:
        blas = blas_pools()
        self._lowered: dict[Any, int] = {}
        most = 1
        with blas.lock:
            for pool in blas.pools:
                count = pool.get_num_threads()
                if count > 1:
                    pool.set_num_threads(1)
                    self._lowered[pool] = count
                    most = count if count > most else most
        return most

    def __exit__(self, *_: object) -> None:
        with blas_pools().lock:
            for pool in self._lowered:
                pool.set_num_threads(self._lowered[pool])
