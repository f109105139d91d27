"""The CUDA runtime: two GPUs whose memory is the host's, and whose work is done at once."""

import ctypes
import itertools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .activity import listeners
from .patching import replace

_GPUS = 2
_MEMORY = 8 * 2**30  # what each reports as free
_ALIGNMENT = 512
_NAN_BYTE = 0xFF  # fresh memory holds NaN, so that reading it shows
_UPLOAD, _DOWNLOAD = 1, 2  # of cudaMemcpyKind
_NOT_READY = 600  # of cudaError
_ATTRIBUTES = {
    1: 1024,  # threads in a block
    8: 48 * 2**10,  # shared memory of a block
    10: 32,  # threads in a warp
    16: 128,  # multiprocessors
    75: 8,  # compute capability 8.9
    76: 9,
}

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype = ctypes.c_void_p
_libc.aligned_alloc.argtypes = [ctypes.c_size_t, ctypes.c_size_t]
_libc.free.restype = None
_libc.free.argtypes = [ctypes.c_void_p]


class _Current(threading.local):
    device = 0


_current = _Current()
_stream_handles = itertools.count(100)
_pinned: dict[int, range] = {}  # the addresses in each buffer, by its first
_pending_events: list[None] = []  # an entry for each open `events_pending`


@contextmanager
def events_pending() -> Iterator[None]:
    """No event is reported as reached, as if the device were far behind the host."""
    _pending_events.append(None)
    try:
        yield
    finally:
        _pending_events.pop()


def replace_runtime() -> None:
    from cupy_backends.cuda.api import runtime

    os.environ["CUPY_ACCELERATORS"] = ""  # CUB is partly precompiled for a GPU
    without_effect = ["_ensure_context", "eventDestroy", "eventRecord", "streamWaitEvent"]
    without_effect += ["streamDestroy"]
    always_zero = ["deviceCanAccessPeer", "pointerGetMemoryType", "streamIsCapturing"]
    replace(
        runtime,
        {
            **dict.fromkeys(without_effect, lambda *_: None),
            **dict.fromkeys(always_zero, lambda *_: 0),
            **dict.fromkeys(["eventCreate", "eventCreateWithFlags"], lambda *_: 1),
            **dict.fromkeys(["eventSynchronize", "streamSynchronize"], _wait),
            "deviceSynchronize": _wait_for_device,
            "eventQuery": lambda _: _NOT_READY if _pending_events else 0,
            **dict.fromkeys(["driverGetVersion", "runtimeGetVersion"], lambda: 13000),
            **dict.fromkeys(["memset", "memsetAsync"], _fill),
            **dict.fromkeys(["memcpyPeer", "memcpyPeerAsync"], _copy_to_peer),
            "streamCreateWithPriority": lambda *_: next(_stream_handles),
            "memcpy": _copy_and_wait,
            "memcpyAsync": _copy,
            "malloc": _allocate,
            "free": _libc.free,
            "hostAlloc": _pin,
            "freeHost": _unpin,
            "memGetInfo": lambda: (_MEMORY, _MEMORY),
            "getDeviceCount": lambda: _GPUS,
            "getDeviceProperties": lambda _: {"name": b"a stand-in for CUDA"},
            "getDevice": lambda: _current.device,
            "setDevice": lambda device: setattr(_current, "device", device),
            "deviceGetAttribute": lambda attribute, _: _ATTRIBUTES.get(attribute, 0),
        },
    )


def _allocate(size: int) -> int:
    address: int = _libc.aligned_alloc(_ALIGNMENT, size + -size % _ALIGNMENT)
    ctypes.memset(address, _NAN_BYTE, size)
    return address


def _pin(size: int, _flags: int) -> int:
    for activity in listeners:
        activity.pinned_bytes += size
    address = _allocate(size)
    _pinned[address] = range(address, address + size)
    return address


def _unpin(address: int) -> None:
    del _pinned[address]
    _libc.free(address)


def _wait(*_: int) -> None:
    for activity in listeners:
        activity.waits += 1


def _wait_for_device() -> None:
    _wait()
    for activity in listeners:
        activity.device_waits += 1


def _fill(address: int, value: int, size: int, *_stream: int) -> None:
    for activity in listeners:
        activity.fills += 1
    ctypes.memset(address, value, size)


def _copy(target: int, source: int, size: int, kind: int, *_stream: int) -> None:
    _move(target, source, size, {_UPLOAD: "upload", _DOWNLOAD: "download"}.get(kind, "device"))


def _copy_and_wait(target: int, source: int, size: int, kind: int) -> None:
    _copy(target, source, size, kind)
    if kind in (_UPLOAD, _DOWNLOAD):
        _wait()


def _copy_to_peer(target: int, _to: int, source: int, _from: int, size: int, *_stream: int) -> None:
    _move(target, source, size, "peer")


def _move(target: int, source: int, size: int, direction: str) -> None:
    is_pinned = any(target in one or source in one for one in list(_pinned.values()))
    for activity in listeners:
        activity.copies[direction] += 1
        activity.bytes_moved[direction] += size
        activity.bytes_through_pinned[direction] += size * is_pinned
    ctypes.memmove(target, source, size)
