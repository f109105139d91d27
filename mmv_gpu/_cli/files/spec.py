"""File formats by suffix, and the `file.mat:A` notation."""

import os
import re
from pathlib import Path

from mmv_gpu._cli.files.errors import FileError

TABLE_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
WRITTEN_SUFFIXES = (".npy", ".npz", ".mat", *TABLE_DELIMITERS)
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_TEXT_SUFFIXES = (*TABLE_DELIMITERS, ".dat", ".mtx")
_SUFFIXES = (
    *(".npy", ".npz", ".mat", ".h5", ".hdf5"),
    *WORKBOOK_SUFFIXES,
    *_TEXT_SUFFIXES,
    *(f"{suffix}.gz" for suffix in _TEXT_SUFFIXES),
)

# The colon must follow a known suffix, which leaves drive letters alone.
_WITH_VARIABLE = re.compile(rf"(.+(?:{'|'.join(map(re.escape, _SUFFIXES))})):(.*)", re.IGNORECASE)


def split_spec(spec: str) -> tuple[Path, str | None]:
    """Split off the variable's name, unless a file has the whole of `spec` as its name."""
    spec = os.path.expanduser(spec)
    match = _WITH_VARIABLE.fullmatch(spec)
    if match is None or os.path.exists(spec):
        return Path(spec), None
    return Path(match[1]), match[2] or None


def known_suffix(path: Path, suffixes: tuple[str, ...]) -> str:
    for suffix in suffixes:
        if path.name.lower().endswith(suffix):
            return suffix
    raise FileError(f"unknown file type; the name must end in one of {', '.join(suffixes)}")
