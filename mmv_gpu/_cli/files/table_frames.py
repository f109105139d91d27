"""Recognise the numbers that pandas and R write around a table: a header and an index."""

import re

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.table_axes import names_an_axis, runs_one_way
from mmv_gpu._cli.files.table_cells import is_number, is_word
from mmv_gpu._cli.files.table_text import WHITESPACE

_INDEX_NAMES = {"#", "id", "idx", "index", "no", "no.", "nr", "row", "unnamed: 0"}
_INTEGER = re.compile(r"[+-]?\d+")
_PADDED_OR_BRACKETED = re.compile(r"[.,]\d*0(?!\d)|j\)")


def counts_from(start: int, cells: list[str]) -> bool:
    return bool(cells) and all(cell == str(value) for value, cell in enumerate(cells, start))


def is_numbered_header(rows: list[list[str]], columns: range, number: int, labelled: bool) -> bool:
    """Whether the first of `rows`, row `number` of the file, names the columns with numbers."""
    first, body = rows[0], rows[1:]
    if not body or any(len(cells) != len(first) for cells in body):
        return False
    names = first[columns.start : columns.stop]
    if labelled and not first[columns.start - 1]:
        return all(cells[columns.start - 1] for cells in body)
    if labelled and runs_one_way(names):
        labels = [cells[columns.start - 1] for cells in body]
        if len(body) > 1 and names_an_axis(first[columns.start - 1], labels):
            return True
    if not is_number(names[0]):  # the corner above an index, empty or with its name
        index = [cells[columns.start] for cells in body]
        indexed = counts_from(0, index)
        numbered = counts_from(0, names[1:])
        if names[0]:
            return _is_axis(names, index) or (is_word(names[0]) and indexed and numbered)
        return indexed or (numbered and len(names) > 2)
    from_one = counts_from(1, names) and min(len(names), len(body)) > 2
    if not (from_one or counts_from(0, names)):
        return False
    values = [cells[columns.start : columns.stop] for cells in body]
    whole = [{bool(_INTEGER.fullmatch(cell)) for cell in c} for c in zip(*values, strict=True)]
    # pandas gives every float a point, so a column that mixes 2 and 2.5 is not its work.
    if {True, False} in whole or {False} not in whole:
        return False
    is_long = len(names) >= (8 if from_one else 3)
    if is_long or _spells_zero_as_float([cell for cells in values for cell in cells]):
        return True
    if from_one:  # a short 1,2,3 is as likely to be data typed by hand
        return False
    raise FileError(
        f"row {number}, column {columns.start + 1}: this row may be data or a header of column "
        "numbers; write its 0 as 0.0 if it is data, and delete the row if not"
    )


def _spells_zero_as_float(cells: list[str]) -> bool:
    """Whether the program that wrote `cells` would have written a zero as more than "0"."""
    if any(map(_PADDED_OR_BRACKETED.search, cells)):
        return True
    # Shortest round-trip digits are Python's; MATLAB and spreadsheets stop at 15.
    floats = [cell.replace(",", ".") for cell in cells if not _INTEGER.fullmatch(cell)]
    try:
        shortest = all(cell == repr(float(cell)) for cell in floats)
    except ValueError:
        return False
    return shortest and any(float(f"{float(cell):.15g}") != float(cell) for cell in floats)


def _is_axis(header: list[str], first_column: list[str]) -> bool:
    return names_an_axis(header[0], header[1:]) and runs_one_way(first_column)


def is_index_column(header: list[str], body: list[list[str]], delimiter: str) -> bool:
    """Whether the first column, though numeric, only names the rows."""
    width = len(body[0])
    first = [cells[0] for cells in body]
    counts = counts_from(0, first) or counts_from(1, first)
    if width == 1:
        return False
    if len(header) != width:
        return delimiter == WHITESPACE and len(header) == width - 1 > 1 and counts
    if not header[0]:
        return all(header[1:])
    if _is_axis(header, first):
        return True
    named = header[0].lower() in _INDEX_NAMES
    return counts and (named or (is_word(header[0]) and counts_from(0, header[1:])))
