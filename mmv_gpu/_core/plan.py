"""What a method has worked out for one call, kept for the next call like it."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Kept = TypeVar("Kept")


class Plan:
    """Shared by the problems, as they are handed to a method, that agree in all of these:

    - Φ: the very same `sensing` and `unit`, and so the backend and the dtype;
    - the shape of `y`, with the size of the batch, and `measurements` and `precision`;
    - the method and its settings, `options` and `ridge`;
    - `sparsity`, and whether there is a `noise_std` and a `start`.

    A plan does not fix the entries of `y`, `noise_std` or `start`, nor what follows from them:
    `size`, `outside`, `beyond` and `samples`. Pieces of one size share a plan, also in different
    threads. Where the list cannot be promised, the problem gets a new plan, in which nothing is
    found: with weights, missing entries, a `noise_cov`, an array as `sparsity` or a stack of Φ.

    A problem that a method derives, by `take` or `_replace`, still has the same plan. Code that
    may see such problems must name in its key whatever may have changed.
    """

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """`make()`, which depends only on what the plan fixes and on the `key`.

        Threads may share the value, so it must not be changed. It outlives the call, so it must
        not refer to the problem. Two threads may both make it; they then get the same one.
        """
        if key not in self._kept:
            self._kept.setdefault(key, make())
        found: Kept = self._kept[key]
        return found
