"""Read a text table as people save it, and say what was skipped."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from mmv_gpu._files.loaded import Loaded
from mmv_gpu._files.memory import require_memory
from mmv_gpu._files.table_decimals import find_decimal_mark, is_one_column_of_decimals
from mmv_gpu._files.table_frames import counts_from
from mmv_gpu._files.table_layout import Layout, find_layout, trimmed
from mmv_gpu._files.table_text import (
    Row,
    blank_comments,
    decode_lines,
    find_delimiter,
    split_rows,
)
from mmv_gpu._files.table_values import convert_rows

_SAMPLE_ROWS, _FEWEST_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 8, 50_000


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
    array = convert_rows(body(), sum(map(bool, lines)), layout, mark)
    notes = list(_layout_notes(sample, layout))
    if comments:
        notes.append(f"skipped {_counted(len(comments), 'comment')}, from row {comments[0]}")
    blank = len(lines) - (not lines[-1]) - len(comments) - layout.top_rows - len(array)
    if blank > 0:
        notes.append(f"skipped {_counted(blank, 'blank row')}")
    if mark == ",":
        notes.append("read commas as decimal marks")
    return Loaded(array, path, tuple(notes))


def _sample(rows: Iterator[Row]) -> list[Row]:
    sample, cells = [], 0
    for row in islice(rows, _SAMPLE_ROWS):
        sample.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(sample) >= _FEWEST_SAMPLE_ROWS:
            break
    return sample


def _layout_notes(sample: list[Row], layout: Layout) -> Iterator[str]:
    top, body = sample[: layout.top_rows], sample[layout.top_rows :]
    for row in top:
        yield f"skipped row {row.number} as a title or header: {_preview(trimmed(row.cells))}"
    for column in range(layout.empty_columns, layout.width):
        if column not in layout.columns:
            labels = _preview([row.cells[column].strip() for row in body])
            yield f"skipped column {column + 1} as labels: {labels}"
    if layout.empty_columns:
        yield f"skipped {_counted(layout.empty_columns, 'empty column')} on the left"
    start, stop = layout.columns.start, layout.columns.stop
    if len(body) > 1 and stop - start > 1 and counts_from(0, body[0].cells[start:stop]):
        yield f"kept row {body[0].number} as data, though it may only number the columns"
    first = [row.cells[start] for row in body]
    if len(body) > 2 and stop - start > 1 and (counts_from(0, first) or counts_from(1, first)):
        yield f"kept column {start + 1} as data, though it may only number the rows"


def _preview(cells: list[str]) -> str:
    text = ", ".join(cells[:20])
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
