"""What reading a file gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from mmv_gpu._cli.files.selection import Selection


class Doubt(str):
    """A note on a guess that may well be wrong. It is shown as a warning."""


@dataclass(frozen=True, eq=False)
class Loaded:
    """A NumPy array or SciPy sparse array, its file, and what was skipped or assumed."""

    array: Any
    path: Path
    notes: tuple[str, ...] = ()
    names: tuple[str, ...] = ()  # one for each column of `array`, if the file has a header
    columns: tuple[int, ...] = ()  # where those columns are in the file, from 0
    rows: Any = None  # for a table, where the rows of `array` are in the file, from 0
    is_transposed: bool = False  # if so, `columns` are the file's rows, and `rows` its columns
    selection: Selection = field(default_factory=Selection)
    other_readings: Sequence[tuple[Selection, str]] = ()  # to try if shapes disagree, with a note
    labels: Any = None  # a table's text to the left of the numbers, (rows, levels)
    label_name: str = ""

    @property
    def has_labels(self) -> bool:
        return self.labels is not None and self.labels.size > 0 and len(self.labels) > 1

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))

    def transposed(self) -> Self:
        """With the last two axes swapped. A table's header and labels change places too."""
        if self.array.ndim < 2:
            return self
        array = self.array.T if self.array.ndim == 2 else self.array.mT
        swapped = replace(self, array=array, is_transposed=not self.is_transposed)
        if self.rows is None:
            return swapped
        labels = np.array([self.names], str).T if self.names else np.empty((len(array), 0), str)
        return replace(
            swapped,
            names=self._row_names(),
            labels=labels,
            label_name="",
            columns=tuple(self.rows.tolist()),
            rows=np.array(self.columns),
        )

    def _row_names(self) -> tuple[str, ...]:
        """The first column of labels that tells the rows apart, or else all of them joined."""
        for level in self.labels.T.tolist():
            if len(set(level)) == len(level):
                return tuple(label.strip() for label in level)
        return tuple(" ".join(row).strip() for row in self.labels) if self.labels.size else ()

    def as_vector(self) -> Self:
        """A single row or column, with one axis. The header of a row labels its entries."""
        column = self.transposed() if len(self.array) == 1 else self
        return replace(column, array=column.array[:, 0])

    def with_first_column_as_labels(self) -> Self:
        labels = np.column_stack([self.labels, self.array[:, 0].real.astype(str)])
        rest: Any = {
            "array": self.array[:, 1:],
            "names": self.names[1:],
            "columns": self.columns[1:],
        }
        return replace(self, labels=labels, label_name="".join(self.names[:1]), **rest)
