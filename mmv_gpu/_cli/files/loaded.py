"""What reading a file gives."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True, eq=False)
class Loaded:
    """A NumPy array or SciPy sparse array, its file, and what was skipped or assumed."""

    array: Any
    path: Path
    notes: tuple[str, ...] = ()
