"""Refuse a read that would exhaust memory, before anything is allocated."""

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._system.memory import free_memory


def require_memory(nbytes: int, what: str) -> None:
    free = free_memory()
    if nbytes > free:
        raise FileError(f"{what} needs {_size(nbytes)} of memory, but only {_size(free)} is free")


def _size(nbytes: int) -> str:
    power = min(max(nbytes.bit_length() - 1, 0) // 10, 4)
    return f"{nbytes / 1024**power:,.1f} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
