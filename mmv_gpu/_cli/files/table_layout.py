"""Find where the numbers are among a table's titles, headers and labels."""

from itertools import islice
from statistics import multimode
from typing import NamedTuple

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.selection import Selection, abridged
from mmv_gpu._cli.files.table_cells import is_label, is_name, is_number, is_word, trimmed
from mmv_gpu._cli.files.table_labels import is_header, is_index, lacks_corner, may_be_labels
from mmv_gpu._cli.files.table_text import WHITESPACE, split_rows

_SAMPLE = 200  # rows, and cells of a row; more would tell nothing new


class Layout(NamedTuple):
    """The numbers to take are in `columns`, from line `first_line` on. Rows have `width` cells."""

    first_line: int
    top_rows: int
    columns: list[int]
    names: list[str]
    width: int
    padding: int  # empty cells beyond `width`
    guesses: list[str]


def find_layout(head: list[str], delimiter: str, selection: Selection) -> Layout:
    """A row or column that could be damaged data counts as data, so that reading it fails."""
    header, flag = selection.header, selection.flag
    stated = 0 if header is None or isinstance(header, bool) else header
    sample = list(islice(split_rows(head, delimiter), stated + _SAMPLE))
    rows = [trimmed(row.cells) for row in sample]
    if not (numeric := [cells for cells in rows[stated:] if any(map(is_number, cells))]):
        raise FileError("has no numbers" + " below its header" * bool(stated))
    width = max(multimode(len(cells) for cells in numeric[(len(numeric) - 1) // 2 :]))
    left = min(next(at for at, cell in enumerate(cells) if cell) for cells in numeric)
    data = _numeric_columns([cells for cells in numeric if len(cells) == width], left)
    seen, labelled = data[:_SAMPLE], data.start > left

    def settled(answer: bool | None, what: str, part: str) -> bool:
        if answer is None:
            raise FileError(f"{what} may be data or the {part}; pass {flag}-{part} yes or no")
        return answer

    top = stated or _count_text_rows(rows, data, width, labelled, delimiter == WHITESPACE)
    # R leaves out the corner above its row names, and between spaces an empty one is invisible.
    quoted = head[sample[-1].number - 1].lstrip().startswith('"')
    for at in range(max(top - 1, 0), min(top + (header is not False), len(rows) - 1)):
        is_short = len(sample[at].cells) == width - 1 == len(rows[at + 1]) - 1
        is_short &= at < top or quoted or all(map(is_number, rows[at]))
        index, is_stated = [cells[0] for cells in rows[at + 1 :]], selection.index and width > 2
        if is_short and (is_stated or lacks_corner(rows[at], index, delimiter, quoted)):
            rows[at] = ["", *rows[at]]
    named = top > 0 and (width == 1 or len(rows[top - 1]) >= data.stop)
    top += 0 if header is None or stated else header - named
    if header is None and settled(
        is_header(rows[top:], seen, labelled, named), f"row {sample[top].number}", "header"
    ):
        top += 1 + (labelled and bool(is_header(rows[top + 1 :], seen, labelled, named)))
    if top == len(rows):
        raise FileError("has no numbers below its header")

    names, first = rows[top - 1] if top else [], sample[top].cells
    if width <= len(names) <= len(first):  # a named column without values is damaged data
        lost = [at for at, name in enumerate(names) if name and not first[at].strip()]
        data = range(min([data.start, *lost]), len(names) if data.stop == width else data.stop)
        width = len(names)
    if top > 1 and len(rows[top - 2]) == len(names) > 2 and delimiter != WHITESPACE:
        names = rows[top - 2]  # the lower of two rows holds units
    names = names if len(names) == width else []
    body = [cells for cells in rows[top:] if len(cells) == width]
    lead, beside = ([cells[at] for cells in body] for at in (data.start, data[:2][-1]))
    if selection.index is not None:
        data = range(max(left + 1, data.start) if selection.index else left, data.stop)
    elif len(data) > 1 and not labelled:
        answer = is_index(names[data.start :], lead, beside)
        answer = answer if selection.columns is None else bool(answer)
        data = data[settled(answer, f"column {left + 1}", "index") :]
    columns = selection.choose_columns(names, width, data)

    guesses = []
    for row, cells in zip(sample[:top], rows, strict=False) if header is None else ():
        guesses.append(f"skipped row {row.number} as a title or header: {abridged(cells)}")
    top_rows = ([cells[at] for at in seen] for cells in body[:2])
    if header is None and not named and len(body) > 1 and may_be_labels(*top_rows):
        guesses.append(f"kept row {sample[top].number} as data; {flag}-header yes skips it")
    for at in range(left + bool(selection.index), width) if selection.columns is None else ():
        if at not in data and body:
            undo = f"; {flag}-index no keeps it" * (at == left and is_number(body[0][at]))
            cells = [row[at] for row in body[:3]]
            guesses.append(f"skipped column {at + 1} as labels: {abridged(cells)}{undo}")
        elif (
            selection.index is None
            and at == seen.start < data.stop - 1
            and may_be_labels(lead, beside)
        ):
            guesses.append(f"kept column {at + 1} as data; {flag}-columns {at + 2}: skips it")
    padding = max(min(len(row.cells) for row in sample[top:]) - width, 0)
    if empty := padding + min(left, data.start):
        guesses.append(f"skipped {empty} empty column{'s' * (empty > 1)}")
    return Layout(sample[top].number, top, columns, names, width, padding, guesses)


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
        return all(map(is_word, names)) and (width > 1 or is_name(" ".join(cells)))

    def is_title_with_numbers(cells: list[str], above_heading: bool) -> bool:
        is_sentence = spaced and sum(map(is_word, values(cells))) >= max(2, len(cells) / 2)
        fills_a_row = len(cells) == width or (spaced and sum(map(is_number, cells)) == width)
        is_setting = above_heading or not (fills_a_row or labelled)
        return is_sentence or (is_setting and is_word(next(filter(None, cells))))

    def is_data(cells: list[str]) -> bool:
        """Going by its first cells. Columns of text may lie among the numbers."""
        pairs = islice(zip(values(cells), values(rows[-1]), strict=False), _SAMPLE)
        kinds = [(is_number(cell), is_word(last)) for cell, last in pairs]
        return len(cells) == width and all(map(any, kinds)) and any(kind[0] for kind in kinds)

    above = rows[: next((at for at, cells in enumerate(rows) if is_data(cells)), len(rows) - 1)]
    headings = [is_heading(cells) for cells in above]
    for at, cells in enumerate(above):
        if not headings[at] and not is_title_with_numbers(cells, any(headings[at + 1 :])):
            return at
    return len(above)
