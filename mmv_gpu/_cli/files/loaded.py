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
    guesses: tuple[str, ...] = ()
    """Those of the notes that tell of a row or column that was skipped, or kept in doubt."""
    names: tuple[str, ...] = ()
    """One for each column of `array`, if the file has a header."""
    columns: tuple[int, ...] = ()
    """Where the columns that the user chose are in the file, from 0."""
