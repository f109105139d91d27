"""Convert the data rows of a table to an array, naming the cell where that fails."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.table_cells import is_number, parse_number
from mmv_gpu._cli.files.table_layout import Layout, trimmed
from mmv_gpu._cli.files.table_text import Row

_BARE_UNIT = re.compile(r"j(?<![\d.]j)")


def convert_rows(
    rows: Iterable[Row], most_rows: int, layout: Layout, decimal_mark: str
) -> NDArray[Any]:
    """Return the values, (rows, columns): float64, or complex128 if any cell is complex."""
    shape = (most_rows, len(layout.columns))
    require_memory(8 * shape[0] * shape[1], "the table")
    table: NDArray[Any] = np.empty(shape)
    count = 0
    for row in rows:
        if len(row.cells) != layout.width or layout.empty_columns:
            _check_width(row, layout)
        cells = row.cells[layout.columns.start : layout.columns.stop]
        values = _parse_plain(cells, decimal_mark, table.dtype.kind == "c")
        if values is None:
            values = [_parse_cell(row, column, decimal_mark) for column in layout.columns]
            if table.dtype.kind != "c" and any(isinstance(value, complex) for value in values):
                require_memory(2 * table.nbytes, "the table")
                real, table = table, np.empty(shape, complex)
                table[:count] = real[:count]
        table[count] = values
        count += 1
    return table[:count]


def _check_width(row: Row, layout: Layout) -> None:
    cells = trimmed(row.cells)
    for column in (*range(layout.empty_columns), *range(layout.width, len(cells))):
        if cells[column]:
            raise FileError(
                f"row {row.number}, column {column + 1}: found {cells[column][:40]!r}, "
                "but this column is empty in other rows"
            )
    if len(row.cells) < layout.width and not any(map(is_number, cells)):
        raise FileError(
            f"row {row.number}, column 1: found {' '.join(cells)[:40]!r} and no numbers; "
            "delete the row if it is a footnote"
        )
    if len(row.cells) < layout.width:
        raise FileError(
            f"row {row.number}, column {len(row.cells) + 1}: the cell is missing; "
            f"other rows have {layout.width} columns"
        )


def _parse_plain(cells: list[str], decimal_mark: str, is_complex: bool) -> list[Any] | None:
    """Parse a row of plainly written numbers at once, many times faster than cell by cell."""
    text = "\0".join(cells)
    if "_" in text or (decimal_mark == "," and ("." in text or ",\0" in text + "\0")):
        return None
    if decimal_mark == ",":
        text = text.replace(",", ".")
    if is_complex:
        text = text.replace("i", "j")
        if "J" in text or _BARE_UNIT.search(text) or text.count("(") != text.count("j)"):
            return None
    try:
        return list(map(complex if is_complex else float, text.split("\0")))
    except ValueError:
        return None


def _parse_cell(row: Row, column: int, decimal_mark: str) -> float | complex:
    cell = row.cells[column].strip()
    value = parse_number(cell, decimal_mark)
    if value is not None:
        return value
    if cell in ("", '""'):
        problem = "the cell is empty"
    elif is_number(cell):
        marks = "commas" if decimal_mark == "," else "points"
        problem = f"{cell!r} does not match the decimal {marks} of the cells before it"
    else:
        problem = f"{cell[:40]!r} is not a number"
    raise FileError(f"row {row.number}, column {column + 1}: {problem}")
