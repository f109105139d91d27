"""Checks of the input that share the solve's next wait, instead of adding one before it begins.

They run before the host reads anything else from the device, so it never acts on a bad input.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cupy
import cupyx
from numpy.typing import NDArray

from mmv_gpu.backend import Array


class _Check(NamedTuple):
    is_sound: NDArray[Any]  # pinned, and filled once the event is reached
    event: Any
    explain: Callable[[], None]


class _Scopes(threading.local):
    def __init__(self) -> None:
        self.open: list[list[_Check]] = []  # the checks that are due in each


_scopes = _Scopes()


def check_later(is_sound: Array, explain: Callable[[], None]) -> None:
    """Within `checks_at_the_end`: unless all `is_sound`, call `explain`, which may raise."""
    on_host = cupyx.empty_pinned(is_sound.shape, bool)
    is_sound.get(out=on_host, blocking=False)
    event = cupy.cuda.Event(disable_timing=True)
    event.record()
    _scopes.open[-1].append(_Check(on_host, event, explain))


def run_checks() -> None:
    """All of this thread's. After a download from the same stream, this waits no further."""
    for checks in _scopes.open:
        _run(checks)


@contextmanager
def checks_at_the_end() -> Iterator[None]:
    """Runs those that no download has run. They also explain an error that a bad input caused."""
    checks: list[_Check] = []
    _scopes.open.append(checks)
    try:
        yield
    except Exception:
        _run(checks)
        raise
    else:
        _run(checks)
    finally:
        _scopes.open.pop()


def _run(checks: list[_Check]) -> None:
    while checks:
        check = checks.pop(0)
        if not check.event.done:
            check.event.synchronize()
        if not check.is_sound.all():
            checks.clear()  # `explain` looks at the whole input
            check.explain()
