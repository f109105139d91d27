"""Convert a table's rows to numbers: by NumPy's parser, and cell by cell where that refuses."""

import re
from functools import cache, partial
from typing import Any

import numpy as np

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.table_cells import BOOLEANS, MISSING, is_number, is_word, parse_number
from mmv_gpu._cli.files.table_layout import Layout
from mmv_gpu._cli.files.table_text import WHITESPACE, Row, split_rows

_POINTS_AND_COMMA = r'(?<![^\s;|"])[+-]?[1-9]\d{0,2}(?:\.\d{3})+,\d+'
# Beside a cell such as 1.234,5, a 12.000 is twelve thousand.
_THOUSANDS_POINT = re.compile(r"(?<![\d.,])([1-9]\d{0,2})\.(?=\d{3}(?![\d.,eE]))")


def _refuse_number(cell: str) -> int:
    if cell and is_number(cell):
        raise ValueError("a number in a column that has none")
    return 0


class Converter:
    """Collects the values and labels of one block of lines after another."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.mark = ""
        self.labels = list[Any]()
        self.footer = list[Row]()
        # A bytearray grows in place, where joining the blocks would take twice the memory.
        self.values = bytearray()
        self.dtype = np.dtype(float)
        self.rows = bytearray()  # where each row of values is in the file, from 0, as uint32
        self._labelled = layout.labels or range(min(layout.columns))[:1]
        # With `usecols` NumPy would let rows of any length pass. A length shows an empty cell.
        self._special: Any = dict.fromkeys(set(range(layout.length)) - set(layout.columns), len)
        # Only the first rows showed these to have no numbers.
        self._vacant = [] if layout.selection.columns else layout.vacant
        self._special |= dict.fromkeys(self._vacant, _refuse_number)
        booleans = [at for at in layout.columns if layout.full[-1].cell(at).lower() in BOOLEANS]
        for at in booleans[:1]:
            layout.notes.append(f"read TRUE and FALSE as 1 and 0, first in column {at + 1}")
        self._special |= dict.fromkeys(booleans, cache(lambda cell: BOOLEANS[cell.strip().lower()]))

    def add(self, lines: list[str], start: int) -> None:
        delimiter = self.layout.delimiter
        text = "\n".join(lines)
        if not text.strip(f"{delimiter} \t\n"):
            return
        quote = '"' * (delimiter == ",")
        if (quote or ",") not in text:  # so no cell holds a comma
            self.mark = self.mark or "." * ("." in text)
        elif self.mark != ".":
            if "." in text and re.search(_POINTS_AND_COMMA + quote, text):
                lines = [_THOUSANDS_POINT.sub(r"\1", line) for line in lines]
            self.mark = self.mark or self._find_decimal_mark(lines, start)
        try:
            values = self._parse_plain(lines, start)
        except ValueError:
            values = self._parse_rows(lines, start)
        if values.dtype.kind == "c" and self.dtype.kind != "c":
            self.values = bytearray(np.frombuffer(self.values).astype(complex).data)
            self.dtype = values.dtype
        self.values += values.astype(self.dtype, copy=False).tobytes()

    def _find_decimal_mark(self, lines: list[str], start: int) -> str:
        """Go by the first number that can be read only one way."""
        undecided = []
        for row in split_rows(lines, self.layout.delimiter, start):
            for at in (at for at in self.layout.columns if re.search("[.,]", row.cell(at))):
                marks = [mark for mark in ".," if parse_number(row.cell(at), mark) is not None]
                if len(marks) == 1:
                    return marks[0]
                undecided += [(row, at)] if marks else []
        if not undecided or self.layout.delimiter == ";":  # which goes with decimal commas
            return "," if undecided else ""
        row, at = undecided[0]
        problem = f"{row.cell(at)!r} may have a decimal comma or a thousands separator"
        raise self._error(row, at, f"{problem}; use decimal points and no separators")

    def _parse_plain(self, lines: list[str], start: int) -> Any:
        plain = lines
        layout = self.layout
        delimiter = None if layout.delimiter == WHITESPACE else layout.delimiter
        load: Any = partial(np.loadtxt, comments=None, delimiter=delimiter, ndmin=2, quotechar='"')
        if self.mark == ",":  # a point may then group thousands, so it is made to fail
            plain = [line.replace(".", "?").replace(",", ".") for line in plain]
        if self.dtype.kind == "c":
            plain = [line.replace("i", "j") for line in plain]
            if any(line.count("(") != line.count("j)") for line in plain):
                raise ValueError("brackets around a real number are an accountant's minus sign")
        values = load(plain, self.dtype, converters=self._special)
        if self.footer or values.shape[1] != layout.length or values[:, layout.width :].any():
            raise ValueError("the rows are not like the first")
        rows = np.arange(len(lines), dtype=np.uint32) + (start - 1)
        if len(values) < len(lines):
            rows = rows[[bool(line.strip()) for line in lines]]
        if len(values) != len(rows):
            raise ValueError("a quoted cell spans lines")
        labels = load(lines, object, usecols=self._labelled) if self._labelled else values[:, :0]
        self.labels.append(labels.astype(str))
        self.rows += rows.tobytes()
        return values.take(layout.columns, axis=1)

    def _parse_rows(self, lines: list[str], start: int) -> Any:
        values = []
        layout = self.layout
        width = self.layout.width
        for row in split_rows(lines, layout.delimiter, start):
            # A label alone may be a row of missing entries, and a word among numbers is a typo.
            is_missing = layout.selection.missing and layout.labels and row.length >= width
            is_data = any(map(is_number, row.cells)) and (layout.labels or len(row.cells) == width)
            if is_word(row.cells[0] or row.cells[-1]) and not (is_missing or is_data):
                self.footer.append(row)
                continue
            if self.footer:
                text = " ".join(self.footer[0].cells)[:40]
                raise self._error(self.footer[0], 0, f"found {text!r} among the rows of numbers")
            if len(row.cells) > width:
                found = f"found {row.cells[-1][:40]!r}, but this column is empty in other rows"
                raise self._error(row, len(row.cells) - 1, found)
            if row.length < width:
                raise self._error(row, row.length, f"the cell is missing; other rows have {width}")
            for at in self._vacant:
                if is_number(row.cell(at)):
                    found = f"found {row.cell(at)!r}, but this column has no numbers further up"
                    raise self._error(row, at, found)
            self.rows += np.uint32(row.number - 1).tobytes()
            values.append([self._parse_cell(row, at) for at in self.layout.columns])
            self.labels.append(np.array([[row.cell(at) for at in self._labelled]], str))
        return np.array(values)

    def _parse_cell(self, row: Row, column: int) -> float | complex:
        cell = row.cell(column)
        selection = self.layout.selection
        if (value := parse_number(cell, self.mark or ".")) is not None:
            return value
        if selection.missing and MISSING.fullmatch(cell):
            return np.nan
        if is_number(cell):
            marks = "commas" if self.mark == "," else "points"
            raise self._error(row, column, f"{cell!r} does not match the decimal {marks} before it")
        problem = "the cell is empty" if cell in ("", '""') else f"{cell[:40]!r} is not a number"
        hint = f"; {selection.flag}-columns can leave a column out" * (self.layout.width > 1)
        hint = "; a zero in --weights marks a missing entry" if MISSING.fullmatch(cell) else hint
        raise self._error(row, column, problem + hint)

    def _error(self, row: Row, column: int, problem: str) -> FileError:
        if row.number == self.layout.rows[self.layout.top].number and not self.layout.names:
            problem += f"; if this row is a header, pass {self.layout.selection.flag}-header yes"
        return FileError(f"row {row.number}, column {column + 1}: {problem}")
