"""Control of the BLAS thread pools."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


class BlasPools:
    """The thread pools of NumPy's and SciPy's BLAS, whose idle workers spin against each other."""

    def __init__(self) -> None:
        self._controller = ThreadpoolController().select(user_api="blas")
        self._lock = threading.Lock()

    def threads(self) -> int:
        return max((int(one.num_threads) for one in self._controller.lib_controllers), default=1)

    @contextmanager
    def held_to_one(self) -> Iterator[None]:
        """The limit is often global, so only the thread that lowered it may restore it."""
        with ExitStack() as limit:
            with self._lock:
                if self.threads() > 1:
                    limit.enter_context(self._controller.limit(limits=1))
            yield


blas_pools = cache(BlasPools)
