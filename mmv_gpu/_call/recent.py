"""A small cache for what a `Solver` works out again and again."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The `size` values that were last asked for. Threads may share it."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, Value] = {}  # the oldest first
        self._lock = threading.Lock()

    def kept(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """The value for `key`, from `make()` if there is none. Other threads wait for it."""
        with self._lock:
            value = self._values.pop(key, None)
            if value is None:
                if len(self._values) >= self._size:
                    del self._values[next(iter(self._values))]
                value = make()
            self._values[key] = value
        return value
