"""Read a text table as people save it, and say what was skipped."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.table_decimals import (
    find_decimal_mark,
    has_thousands_points,
    is_one_column_of_decimals,
    without_thousands_points,
)
from mmv_gpu._cli.files.table_layout import Layout, find_layout
from mmv_gpu._cli.files.table_notes import counted, doubtful_parts, skipped_parts
from mmv_gpu._cli.files.table_text import (
    Row,
    blank_comments,
    decode_lines,
    find_delimiter,
    split_rows,
)
from mmv_gpu._cli.files.table_values import convert_rows

_SAMPLE_ROWS, _FEWEST_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 8, 50_000
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum):?", re.IGNORECASE)


def read_table(path: Path) -> Loaded:
    """Return the table as (rows, columns), in float64 or complex128."""
    # The bytes, their text and its lines are held together for a moment.
    require_memory(3 * path.stat().st_size, "reading the table")
    lines = decode_lines(path.read_bytes())
    comments = blank_comments(lines)
    delimiter = find_delimiter(lines)
    if delimiter == "," and is_one_column_of_decimals(lines, path.suffix.lower()):
        delimiter = ";"
    sample = _sample(split_rows(lines, delimiter))
    layout = find_layout(sample, delimiter)

    def body() -> Iterator[Row]:
        return islice(split_rows(lines, delimiter), layout.top_rows, None)

    mark = find_decimal_mark(body(), layout.columns, delimiter)
    grouped = (mark == "," or delimiter == ";") and has_thousands_points(body())
    mark = "," if grouped else mark
    rows = map(without_thousands_points, body()) if grouped else body()
    array = convert_rows(rows, sum(map(bool, lines)), layout, mark)
    notes = [*skipped_parts(sample, layout), *doubtful_parts(sample, layout, array)]
    if comments:
        notes.append(f"skipped {counted(len(comments), 'comment')}, from row {comments[0]}")
    blank = len(lines) - (not lines[-1]) - len(comments) - layout.top_rows - len(array)
    if blank > 0:
        notes.append(f"skipped {counted(blank, 'blank row')}")
    if mark == ",":
        notes.append("read commas as decimal marks")
    array, about_totals = _without_totals(array, lines, delimiter, layout)
    return Loaded(array, path, (*notes, *about_totals))


def _sample(rows: Iterator[Row]) -> list[Row]:
    sample, cells = [], 0
    for row in islice(rows, _SAMPLE_ROWS):
        sample.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(sample) >= _FEWEST_SAMPLE_ROWS:
            break
    return sample


def _without_totals(
    array: NDArray[Any], lines: list[str], delimiter: str, layout: Layout
) -> tuple[NDArray[Any], list[str]]:
    """Drop a last row that is labelled as the total, if it does add up the others."""
    last = next(row for line in reversed(lines) for row in split_rows([line], delimiter))
    label = " ".join(last.cells[: layout.columns.start]).strip()
    if len(array) < 2 or not _TOTAL.fullmatch(label):
        return array, []
    with np.errstate(all="ignore"):
        adds_up = np.allclose(array[-1], array[:-1].sum(axis=0), rtol=0.01, atol=0)
    if adds_up:
        return array[:-1], [f"skipped the last row, {label!r}, as the sum of the others"]
    return array, [f"kept the last row, {label!r}, as data: it is not the sum of the others"]
