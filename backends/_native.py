"""Finding the compiled module, and running one of its tasks on the host's cores."""

import os
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from mmv_gpu.backend import Backend

from ._blas_pools import HeldToOne
from ._fields import Values, task_fields
from ._workspace import EMPTY, MOST_KEPT_BYTES, aligned_bytes, kept

WIDER_BUILDS = ("avx2", "avx512")
_WORK_FOR_A_THREAD = 2**18
"""Multiplications that repay handing work to one."""

reserved_threads: ContextVar[int] = ContextVar("reserved_threads", default=0)
"""Those taken from BLAS for this solve; 0 if it still has them."""


@cache
def native_module() -> ModuleType | None:
    """The build for this processor, or None if there is none or MMV_GPU_COMPILED is 0."""
    module = None
    if os.environ.get("MMV_GPU_COMPILED") != "0":
        try:
            module = import_module(f"{__package__}._native_baseline")
            for name in WIDER_BUILDS[: module.wider_builds()]:
                module = import_module(f"{__package__}._native_{name}")
        except ImportError:
            pass
    return module


class Reservation(HeldToOne):
    """Hands the host's threads to the tasks. BLAS's idle ones would spin against them."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def __enter__(self) -> int:
        threads = super().__enter__()
        if self._backend.xp.__name__ != "numpy":  # whose threads are BLAS's
            threads = self._backend._cores()
        self._token = reserved_threads.set(threads)
        return threads

    def __exit__(self, *_: object) -> None:
        reserved_threads.reset(self._token)
        super().__exit__()


def threads_for(backend: Backend, parts: int, work: int) -> int:
    """For `work` multiplications in so many independent `parts`."""
    worthwhile = work // _WORK_FOR_A_THREAD
    if parts < 2 or worthwhile < 2:
        return 1
    return min(reserved_threads.get() or backend._cores(), parts, worthwhile)


def run(
    backend: Backend,
    name: str,
    dtype: np.dtype[Any],
    values: Values,
    threads: int = 1,
    pulse: Callable[[], None] = lambda: None,
) -> None:
    """Run the task `name` with `dtype` as its Scalar. `pulse` may raise to end it.

    Of the `values` of its fields, inputs may be the backend's arrays; outputs must be NumPy's.
    """
    task = native_module().__dict__[name]
    fields = task_fields(name, dtype)
    try:
        workspace = kept.pop()
    except IndexError:
        workspace = EMPTY
    used = task(
        fields, values, dtype.char, threads, workspace, aligned_bytes, backend.to_host, pulse
    )
    kept.append(used if used.size <= MOST_KEPT_BYTES else workspace)
