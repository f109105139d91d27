"""Open a text file that may be gzipped, and bound what it expands to."""

import gzip
from pathlib import Path
from typing import IO, cast

from mmv_gpu._cli.files.errors import FileError

# Gzip does not record sizes over 4 GiB, so the only way to know one is to expand the file.
# This much takes seconds.
EXPANDED_LIMIT_BYTES = 2**30


def open_expanded(path: Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path)) if path.suffix.lower() == ".gz" else path.open("rb")


def expanded_size(path: Path) -> int:
    """The bytes that `open_expanded` gives; none of them are kept."""
    if path.suffix.lower() != ".gz":
        return path.stat().st_size
    size = 0
    with open_expanded(path) as file:
        while chunk := file.read(2**20):
            size += len(chunk)
            if size > EXPANDED_LIMIT_BYTES:
                raise FileError(
                    f"expands to over {EXPANDED_LIMIT_BYTES / 2**30:g} GiB, the limit for a "
                    "compressed text file; unpack it first"
                )
    return size
