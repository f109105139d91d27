"""Find where the numbers are among a table's titles, headers and labels."""

from dataclasses import dataclass
from statistics import multimode

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.table_cells import is_label, is_number, is_word
from mmv_gpu._cli.files.table_frames import counts_from, is_index_column, is_numbered_header
from mmv_gpu._cli.files.table_text import WHITESPACE, Row


@dataclass(frozen=True)
class Layout:
    """The numbers fill `columns` of all rows but the first `top_rows`; rows have `width` cells."""

    top_rows: int
    columns: range
    width: int
    empty_columns: int


def find_layout(sample: list[Row], delimiter: str) -> Layout:
    """Work out the layout from the table's first rows.

    A row or column that could be damaged data counts as data, so that reading it fails.
    """
    rows = [trimmed(row.cells) for row in sample]
    numeric = [cells for cells in rows if any(map(is_number, cells))]
    if not numeric:
        where = f", starting with row {sample[0].number}, column 1" if sample else ""
        raise FileError(f"has no numbers{where}")
    width = max(multimode(len(cells) for cells in numeric[(len(numeric) - 1) // 2 :]))
    full = [cells for cells in numeric if len(cells) == width]
    empty = min(next(i for i, cell in enumerate(cells) if cell) for cells in numeric)
    columns = _numeric_columns(full, empty)
    top = _count_text_rows(rows, columns, width, columns.start > empty, delimiter == WHITESPACE)
    if delimiter == WHITESPACE and len(rows[0]) == width - 1 > 1 and counts_from(0, rows[0]):
        rows[0] = ["", *rows[0]]  # the empty corner above an index is invisible here
    if is_numbered_header(rows[top:], columns, sample[top].number, columns.start > empty):
        top += 1
    if top and columns.start == 0 and is_index_column(rows[top - 1], rows[top:], delimiter):
        columns = columns[1:]
    if top:
        width, columns = _include_named_columns(rows[top - 1], sample[top], width, columns)
    return Layout(top, columns, width, min(empty, columns.start))


def trimmed(cells: list[str]) -> list[str]:
    """Strip the cells, and drop the empty ones that spreadsheets pad rows with."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric_columns(rows: list[list[str]], start: int) -> range:
    def holds_labels(column: int, words_only: bool) -> bool:
        cells = [row[column] for row in rows]
        labels = sum(map(is_word if words_only else is_label, cells))
        return labels > 2 * sum(map(is_number, cells))

    stop = len(rows[0])
    # Labels such as "10Hz" are common in front, but one of them alone may be a typo.
    while start < stop - 1 and holds_labels(start, words_only=len(rows) == 1):
        start += 1
    while start < stop - 1 and holds_labels(stop - 1, words_only=True):
        stop -= 1
    return range(start, stop)


def _count_text_rows(
    rows: list[list[str]], columns: range, width: int, labelled: bool, spaced: bool
) -> int:
    def values(cells: list[str]) -> list[str]:
        return cells[columns.start : columns.stop]

    def is_heading(cells: list[str]) -> bool:
        names = [cell for cell in values(cells) if cell]
        if any(map(is_number, names)):
            return False
        if len(names) > 1:
            return any(map(is_label, names))
        return all(map(is_word, names))

    def is_title_with_numbers(cells: list[str], above_heading: bool) -> bool:
        is_sentence = spaced and sum(map(is_word, values(cells))) >= max(2, len(cells) / 2)
        is_setting = above_heading or (len(cells) != width and not labelled)
        return is_sentence or (is_setting and is_word(next(filter(None, cells))))

    complete = (
        index
        for index, cells in enumerate(rows)
        if len(cells) == width and all(map(is_number, values(cells)))
    )
    above = rows[: next(complete, len(rows) - 1)]
    for index, cells in enumerate(above):
        above_heading = any(map(is_heading, above[index + 1 :]))
        if not is_heading(cells) and not is_title_with_numbers(cells, above_heading):
            return index
    return len(above)


def _include_named_columns(
    header: list[str], first: Row, width: int, columns: range
) -> tuple[int, range]:
    """Count a column with a name and no values as data, since its values are missing."""
    if width < len(header) <= len(first.cells) and columns.stop == width:
        return len(header), range(columns.start, len(header))
    if len(header) == width:
        for column in range(columns.start):
            if header[column] and not first.cells[column].strip():
                return width, range(column, columns.stop)
    return width, columns
