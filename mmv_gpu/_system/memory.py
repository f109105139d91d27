"""How much host memory this process can still use."""

import ctypes
import functools
import os
import sys
from pathlib import Path

# Per cgroup version: its mount point, the limit file, the usage file, and the
# field of memory.stat that counts page cache the kernel gives back first.
_CGROUP_V2 = ("sys/fs/cgroup", "memory.max", "memory.current", b"inactive_file")
_CGROUP_V1 = (
    "sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    b"total_inactive_file",
)


def free_memory() -> int:
    """Return the bytes that can be allocated now without swapping or passing a cgroup limit."""
    if sys.platform == "win32":
        return _windows_free()
    elif sys.platform == "darwin":  # noqa: RET505 (mypy narrows the platform by branch)
        return _macos_free()
    else:
        return _linux_free("/")


def _linux_free(root: str) -> int:
    try:
        free = 1024 * _field(_read(root + "proc/meminfo"), b"MemAvailable:")
    except (OSError, ValueError):
        free = os.sysconf("SC_AVPHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for limit, usage_file, stat_file, cache_field in _cgroup_limits(root):
        try:
            headroom = limit - int(_read(usage_file))
            if headroom < free:
                free = min(free, headroom + _field(_read(stat_file), cache_field))
        except (OSError, ValueError):
            free = min(free, limit)
    return max(free, 0)


@functools.cache
def _cgroup_limits(root: str) -> tuple[tuple[int, str, str, bytes], ...]:
    """Find the limits on this process's cgroup and its ancestors, once: the walk is slow."""
    try:
        memberships = os.fsdecode(_read(root + "proc/self/cgroup")).splitlines()
    except OSError:
        return ()
    limits = []
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit_name, usage_name, cache_field = _CGROUP_V1 if controllers else _CGROUP_V2
        own = Path(group.lstrip("/"))
        for folder in (Path(root, mount, level) for level in (own, *own.parents)):
            try:
                limit = int(_read(str(folder / limit_name)))
            except (OSError, ValueError):  # not mounted here, or "max"
                continue
            if limit < 2**62:  # version 1 spells "no limit" as nearly 2**63
                stat = str(folder / "memory.stat")
                limits.append((limit, str(folder / usage_name), stat, cache_field))
    return tuple(limits)


def _read(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.read(16384)


def _field(text: bytes, name: bytes) -> int:
    start = (b"\n" + text).index(b"\n" + name) + len(name)
    return int(text[start:].split(None, 1)[0])


def _macos_free() -> int:
    # The kernel's own estimate, in percent; unlike the free page count it includes caches.
    percent = ctypes.c_int(0)
    size = ctypes.c_size_t(ctypes.sizeof(percent))
    failed = ctypes.CDLL(None).sysctlbyname(
        b"kern.memorystatus_level", ctypes.byref(percent), ctypes.byref(size), None, None
    )
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return total // 2 if failed else total * percent.value // 100


if sys.platform == "win32":

    def _windows_free() -> int:
        # MEMORYSTATUSEX as eight 64-bit words: its own length first, ullAvailPhys third.
        status = (ctypes.c_uint64 * 8)(64)
        if not ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            raise ctypes.WinError()
        return int(status[2])
