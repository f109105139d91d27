"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mmv_gpu._cli.files.errors import FileError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that becomes `path` only if the block ends without an exception."""
    target = writable_target(path)
    # Not tempfile: its files are private to their owner, whatever the umask says.
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            with suppress(OSError):  # a new file, or a file system without permissions
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise FileError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def writable_target(path: str | os.PathLike[str]) -> Path:
    """Return the file that writing `path` replaces, links followed, if it can be written."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    exists = os.path.exists(target)
    if not os.path.isdir(target.parent):
        problem = f"the folder {target.parent} does not exist"
    elif exists and not target.is_file():
        problem = "it is a folder" if target.is_dir() else "it is not a regular file"
    elif exists and not os.access(target, os.W_OK):
        problem = "it is read-only"
    elif not os.access(target.parent, os.W_OK | os.X_OK):
        problem = f"the folder {target.parent} is read-only"
    else:
        return target
    raise FileError(f"{path}: cannot be written: {problem}")
