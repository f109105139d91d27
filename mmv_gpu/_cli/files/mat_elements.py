"""The headers of the variables in a MATLAB v6 or v7 file.

`scipy.io.whosmat` tells neither whether an array is complex nor how many entries a sparse
one has, and fails on files that hold strings or tables, so it cannot size a read.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from mmv_gpu._cli.files.errors import FileError

_FILE_HEADER_BYTES = 128
_CHUNK_BYTES = 2**16
_MATRIX = 14
_COMPRESSED = 15
_NUMERIC_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_TEXT_DATA_TYPES = {16, 17, 18}
_COMPLEX_FLAG = 0x800
_LOGICAL_FLAG = 0x200
_SPARSE = 5
_OPAQUE = 17
_CLASSES = {1: "cell", 2: "struct", 4: "char", _SPARSE: "sparse", 6: "double", 7: "single"} | dict(
    enumerate(("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"), start=8)
)


@dataclass(frozen=True)
class Element:
    """One variable; `nbytes` is its stored size once decompressed."""

    name: str
    shape: tuple[int, ...]
    matlab_class: str
    is_complex: bool
    is_sparse: bool
    nbytes: int
    offset: int


def list_elements(file: IO[bytes]) -> Iterator[Element]:
    offset = _FILE_HEADER_BYTES
    file_size = file.seek(0, os.SEEK_END)
    while offset < file_size:
        fields = _Fields(file, offset)
        if fields.end > file_size:
            raise FileError(f"is truncated: it has {file_size:,} of at least {fields.end:,} bytes")
        flags = fields.integers()[0]
        code = flags & 0xFF
        shape = () if code == _OPAQUE else fields.integers()
        name = fields.next_field()[1].decode("latin-1")
        matlab_class = "logical" if flags & _LOGICAL_FLAG else _CLASSES.get(code, "object")
        is_complex = bool(flags & _COMPLEX_FLAG)
        yield Element(name, shape, matlab_class, is_complex, code == _SPARSE, fields.nbytes, offset)
        offset = fields.end


def check_data_types(file: IO[bytes], element: Element) -> None:
    """Refuse a damaged type code, on which SciPy's reader would crash the process."""
    fields = _Fields(file, element.offset)
    for _ in ("flags", "shape", "name"):
        fields.next_field()
    if element.matlab_class == "struct":
        known = _NUMERIC_DATA_TYPES | _TEXT_DATA_TYPES | {_MATRIX}
        found = set()
        while fields.passed < fields.nbytes:
            found.add(fields.next_field()[0])
    else:
        known = _NUMERIC_DATA_TYPES
        parts = (3 if element.is_sparse else 1) + element.is_complex
        found = {fields.next_field()[0] for _ in range(parts)}
    if not found <= known:
        raise FileError(f"is corrupt: the data of {element.name} has an unknown type")


class _Fields:
    """The tagged fields of one variable, in order, decompressed only as far as needed."""

    def __init__(self, file: IO[bytes], offset: int) -> None:
        file.seek(_FILE_HEADER_BYTES - 2)
        self._order = "<" if file.read(2) == b"IM" else ">"
        file.seek(offset)
        self._file = file
        self._inflater = None
        self._unread = self.passed = 0
        data_type, self.nbytes = struct.unpack(self._order + "II", self._read(8))
        self.end = offset + 8 + self.nbytes
        if data_type == _COMPRESSED:
            self._inflater = zlib.decompressobj()
            _, self.nbytes = struct.unpack(self._order + "II", self._read(8))

    def next_field(self) -> tuple[int, bytes]:
        """Return the type code and the first bytes of the next field; a nested array is entered."""
        while self._unread:
            self._unread -= len(self._read(min(self._unread, _CHUNK_BYTES)))
        tag = self._read(8)
        data_type, size = struct.unpack(self._order + "II", tag)
        self.passed += 8
        if data_type == _MATRIX:
            return data_type, b""
        if data_type >> 16:  # up to four bytes of data sit inside the tag
            return data_type & 0xFFFF, tag[4 : 4 + (data_type >> 16)]
        start = self._read(min(size, 256))
        self._unread = size + -size % 8 - len(start)
        self.passed += size + -size % 8
        return data_type, start

    def integers(self) -> tuple[int, ...]:
        data = self.next_field()[1]
        return struct.unpack(f"{self._order}{len(data) // 4}I", data)

    def _read(self, count: int) -> bytes:
        if self._inflater is None:
            data = self._file.read(count)
        else:
            data = b""
            while len(data) < count and not self._inflater.eof:
                source = self._inflater.unconsumed_tail or self._file.read(_CHUNK_BYTES)
                inflated = self._inflater.decompress(source, count - len(data))
                if not source and not inflated:
                    break
                data += inflated
        if len(data) < count:
            raise FileError("is truncated or corrupt: a variable ends early")
        return data
