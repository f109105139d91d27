"""Convert a table's rows to numbers: by NumPy's parser, and cell by cell where that refuses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.table_cells import is_number, parse_number, trimmed
from mmv_gpu._cli.files.table_decimals import find_decimal_mark, without_thousands_points
from mmv_gpu._cli.files.table_layout import Layout
from mmv_gpu._cli.files.table_text import WHITESPACE, Row, split_rows


class Converter:
    """Turns one block of lines after another into (rows, columns), and learns their spelling."""

    def __init__(self, layout: Layout, delimiter: str, flag: str) -> None:
        self.layout, self.delimiter, self.flag = layout, delimiter, flag
        self.mark: str | None = None
        self.dtype: type = float
        self._taken, self._cells = np.array(layout.columns), layout.width + layout.padding
        # With `usecols` NumPy would let rows of any length pass. A length shows an empty cell.
        self._skipped: Any = dict.fromkeys(set(range(self._cells)) - set(layout.columns), len)

    def __call__(self, lines: list[str], start: int) -> NDArray[Any]:
        self.mark = self.mark or find_decimal_mark(
            lines, start, self.layout.columns, self.delimiter
        )
        try:
            return self._parse_plain(lines)
        except ValueError:
            rows = list(split_rows(lines, self.delimiter, start))
        rows = without_thousands_points(rows) if self.mark == "," else rows
        values = np.array([self._parse_row(row) for row in rows])
        self.dtype = complex if values.dtype.kind == "c" else self.dtype
        return values.astype(self.dtype)

    def _parse_plain(self, lines: list[str]) -> NDArray[Any]:
        if self.mark == ",":  # a point may then group thousands, so it is made to fail
            lines = [line.replace(".", "?").replace(",", ".") for line in lines]
        if self.dtype is complex:
            lines = [line.replace("i", "j") for line in lines]
            if any(line.count("(") != line.count("j)") for line in lines):
                raise ValueError("brackets around a real number are an accountant's minus sign")
        delimiter = None if self.delimiter == WHITESPACE else self.delimiter
        values: NDArray[Any] = np.loadtxt(
            lines, self.dtype, None, delimiter, self._skipped, ndmin=2, quotechar='"'
        )
        if values.shape[1] != self._cells or values[:, self.layout.width :].any():
            raise ValueError("the rows are not as wide as the first")
        return values.take(self._taken, axis=1)

    def _parse_row(self, row: Row) -> list[float | complex]:
        cells, width = trimmed(row.cells), self.layout.width
        if len(cells) > width:
            found = f"found {cells[-1][:40]!r}, but this column is empty in other rows"
            raise self._error(row, len(cells) - 1, found)
        if len(row.cells) < width and not any(map(is_number, cells)):
            found = f"found {' '.join(cells)[:40]!r} and no numbers"
            raise self._error(row, 0, f"{found}; delete the row if it is a footnote")
        if len(row.cells) < width:
            raise self._error(row, len(row.cells), f"the cell is missing; other rows have {width}")
        return [self._parse_cell(row, column) for column in self.layout.columns]

    def _parse_cell(self, row: Row, column: int) -> float | complex:
        cell = row.cells[column].strip()
        if (value := parse_number(cell, self.mark or ".")) is not None:
            return value
        if is_number(cell):
            marks = "commas" if self.mark == "," else "points"
            raise self._error(row, column, f"{cell!r} does not match the decimal {marks} before it")
        problem = "the cell is empty" if cell in ("", '""') else f"{cell[:40]!r} is not a number"
        hint = f"; {self.flag}-columns can leave a column out" * (len(self._taken) > 1)
        raise self._error(row, column, problem + hint)

    def _error(self, row: Row, column: int, problem: str) -> FileError:
        if row.number == self.layout.first_line and not self.layout.names:
            problem += f"; if this row is a header, pass {self.flag}-header yes"
        return FileError(f"row {row.number}, column {column + 1}: {problem}")
