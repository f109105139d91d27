"""Find where the numbers are among a table's titles, headers and labels."""

from dataclasses import replace
from itertools import islice
from statistics import multimode

from mmv_gpu._cli.files import table_labels as signs
from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.loaded import Doubt
from mmv_gpu._cli.files.selection import Selection, abridged
from mmv_gpu._cli.files.table_cells import (
    MISSING,
    is_dash,
    is_date,
    is_label,
    is_name,
    is_number,
    is_word,
)
from mmv_gpu._cli.files.table_text import WHITESPACE, Row, split_rows

_SAMPLE = 200  # rows, and cells of a row; more would tell nothing new


class Layout:
    """The numbers to take are in `columns`, below the first `top` rows. Rows have `width` cells."""

    def __init__(self, head: list[str], delimiter: str, selection: Selection) -> None:
        self.head = head
        self.delimiter = delimiter
        self.selection = selection
        self.notes = list[str]()
        self.other_readings = list[tuple[Selection, str]]()
        stated = 0 if isinstance(selection.header, bool) else selection.header or 0
        self.rows = list(islice(split_rows(head, delimiter), stated + _SAMPLE))
        if not (numeric := [row for row in self.rows[stated:] if any(map(is_number, row.cells))]):
            raise FileError("has no numbers" + " below its header" * bool(stated))
        lower = numeric[(len(numeric) - 1) // 2 :]
        self.width = max(multimode(len(row.cells) for row in lower))
        if selection.missing:  # a row whose last entries are missing seems short
            self.width = max(len(row.cells) for row in numeric if row.length == lower[0].length)
        self.full = [row for row in numeric if len(row.cells) == self.width]
        self.last_line = head[self.full[-1].number - 1].strip(f" {delimiter}")
        self.left = min(next(at for at, cell in enumerate(row.cells) if cell) for row in numeric)
        self.data = _numeric_columns([row.cells for row in self.full], self.left)
        self.top = self._count_top_rows(stated)
        if self.top and not stated and self._has_dashes_for_units():
            self.top += 1
            self._offer_edges_as_missing()
        if self.top == len(self.rows):
            raise FileError("has no numbers below its header")
        if self.top and selection.header is None:
            self._note_top_rows()
        self.names = self._find_names()
        self.vacant = self._skip_vacant_edges()
        self.length = max(self.full[-1].length, self.width)  # with the empty cells on the right
        self.columns = self._choose_columns()

    def _count_top_rows(self, stated: int) -> int:
        header = self.selection.header
        flag = self.selection.flag
        seen = self.data[:_SAMPLE]
        rows = [row.cells for row in self.rows]
        labelled = self.data.start > self.left
        top = stated or self._count_text_rows(labelled)
        for at in range(max(top - 1, 0), min(top + (header is not False), len(rows) - 1)):
            if self._lacks_corner(at, is_text=at < top):
                rows[at].insert(0, "")
        named = top > 0 and (self.width == 1 or len(rows[top - 1]) >= self.data.stop)
        if header is not None:
            return stated or top + header - named

        below = [cells for cells in rows[top + 1 :] if not self._is_dashes(cells)]
        is_header, unlike = signs.judge_row([rows[top], *below], seen, labelled)
        number = self.rows[top].number
        numbers = list(filter(is_number, rows[top][seen.start :]))
        kept = Doubt(f"kept row {number} as data; {flag}-header yes skips it, no keeps it")
        # A cell that holds the delimiter is quoted for that reason alone.
        line = self.head[number - 1]
        quoted = line.count('"') - self.last_line.count('"') >= 2 * len(numbers) > 0
        quoted = quoted and all(f'"{one}"' in line and self.delimiter not in one for one in numbers)
        if is_header or quoted:
            as_data = replace(self.selection, header=top or False)
            self.other_readings += [] if quoted else [(as_data, kept)]
            top += 1 + (labelled and signs.judge_row(rows[top + 1 :], seen, labelled)[0])
        elif unlike and not named:
            skipped = f"skipped row {number} as a header: the shapes agree only without it"
            self.other_readings.append((replace(self.selection, header=top + 1), skipped))
            # Once transposed, the row is a first column, and `skip_axis` judges it.
            if len(numbers) > 1 and not self.selection.transpose:
                self.notes.append(kept)
        return top

    def _note_top_rows(self) -> None:
        first = self.rows[0]
        last = self.rows[self.top - 1]
        shown = abridged(last.cells)
        if self.top == 1:
            self.notes.append(f"skipped row {last.number} as a title or header: {shown}")
        else:
            span = f"rows {first.number} to {last.number}"
            self.notes.append(f"skipped {span} as a title or header; row {last.number} is {shown}")

    def _count_text_rows(self, labelled: bool) -> int:
        """Up to the last title or heading. A row that could be damaged data is left to fail."""
        span = slice(self.data.start, self.data.stop)
        top = 0
        last = self.full[-1].cells[span][:_SAMPLE]
        for at, (_, cells, length) in enumerate(self.rows[: self.rows.index(self.full[-1])]):
            # Columns of text may lie among the numbers, and tell nothing.
            own = [a for a, b in zip(cells[span], last, strict=False) if a and not is_word(b)]
            numbers = sum(map(is_number, own))
            words = sum(map(is_name, own))
            if numbers and not words and len(cells) == self.width:
                break
            is_heading = words > 0 or (len(own) > 1 and any(map(is_label, own)))
            is_heading |= not own and not (self.selection.keep_blank and length >= self.width)
            is_heading &= not numbers and (self.width > 1 or is_name(" ".join(cells)))
            is_row = labelled or self.width == len(cells)
            if self.delimiter == WHITESPACE:  # a damaged cell such as "about 0.13" splits in two
                is_row |= self.width == sum(map(is_number, cells))
            if is_heading or (is_word(cells[0] or cells[-1]) and (words > 1 or not is_row)):
                top = at + 1
        return top

    def _has_dashes_for_units(self) -> bool:
        if self.top == len(self.rows) or self.selection.keep_edges:
            return False
        return self._is_dashes(self.rows[self.top].cells)

    def _is_dashes(self, cells: list[str]) -> bool:
        """Whether a row has dashes where the data is. The first column may be an axis, in nm."""
        first, *others = cells[self.data.start : self.data.stop] or [""]
        if not others:
            return is_dash(first)
        return not is_number(first) and all(map(is_dash, filter(None, others))) and any(others)

    def _offer_edges_as_missing(self) -> None:
        note = "read an edge row or column without numbers as missing entries"
        reading = (replace(self.selection, keep_edges=True), note)
        if self.selection.missing and reading not in self.other_readings:
            self.other_readings.append(reading)

    def _lacks_corner(self, at: int, is_text: bool) -> bool:
        """R leaves out the corner above its row names, and between spaces it is invisible."""
        first = self.rows[at].cells
        index = [row.cells[0] for row in self.rows[at + 1 :]]
        if not self.rows[at].length == self.width - 1 == len(self.rows[at + 1].cells) - 1:
            return False
        values = signs.as_floats(index)
        is_stated = bool(self.selection.index) and self.width > 2
        is_key = signs.counts(values) and (is_text or len(index) > 2)
        if not is_text:  # it may be a row of data that lacks a cell
            is_key = all(map(is_number, first)) and (is_key or first[:2] == ["0", "1"])
        elif self.delimiter != WHITESPACE:  # between spaces, it may be a title
            is_id = signs.are_whole(index) and len(set(index)) == len(index)
            is_axis = signs.runs_one_way(values) or self.delimiter == "\t"
            is_key = is_id or (is_axis and not any(map(is_number, first)))
        has_names = self.last_line[0] == '"' or (is_text and self.data.start > 0)
        return is_stated or has_names or (is_key and len(first) > 1)

    def _find_names(self) -> list[str]:
        upper, names = (
            self.rows[at].cells if at >= 0 else [] for at in (self.top - 2, self.top - 1)
        )
        if self.top > 1 and self._is_dashes(names):
            names = upper
        if self.width <= len(names) <= self.rows[self.top].length:  # named columns may be empty
            lost = [at for at in range(self.left) if names[at]]
            stop = len(names) if self.data.stop == self.width else self.data.stop
            self.data = range(min([self.data.start, *lost]), stop)
            self.width = len(names)
        if len(upper) == len(names) > 2 and self.delimiter != WHITESPACE:
            names = upper  # the lower of two rows holds units
        return names if len(names) == self.width else []

    def _numeric_rows(self) -> list[Row]:
        return [row for row in self.rows[self.top :] if any(map(is_number, row.cells))]

    def _skip_vacant_edges(self) -> list[int]:
        """Take the named columns that hold nothing, or a few remarks, off both ends of `data`."""
        if not self.names or self.selection.keep_edges:
            return []
        body = self._numeric_rows()

        def is_vacant(column: int) -> bool:
            return bool(body) and all(_is_blank_or_remark(row.cell(column)) for row in body)

        before = self.data
        while len(self.data) > 1 and is_vacant(self.data[0]):
            self.data = self.data[1:]
        while len(self.data) > 1 and is_vacant(self.data[-1]):
            self.data = self.data[:-1]
        vacant = [at for at in before if at not in self.data]
        if vacant and self.selection.columns is None:
            self._offer_edges_as_missing()
            for at in vacant:
                self.notes.append(f"skipped column {at + 1}, {self.names[at]!r}: it has no numbers")
        return vacant

    def _choose_columns(self) -> list[int]:
        selection = self.selection
        data = self.data
        left = self.left
        names = self.names[data.start :]
        body = [row for row in self._numeric_rows() if len(row.cells) >= data.stop]
        if selection.index is not None:
            data = range(max(left + 1, data.start) if selection.index else left, data.stop)
        elif len(data) > 1 and set(range(left, data.start)) <= set(self.vacant):
            lead = [row.cell(data.start) for row in body]
            quoted = self.last_line[0] == '"' != self.last_line[-1] and signs.are_whole(lead)
            data = data[signs.index_levels(names, lead) or quoted :]
        self.labels = [at for at in range(left, data.start) if at not in self.vacant]
        for at in range(left + bool(selection.index), len(self.full[-1].cells)):
            if at not in data and at not in self.vacant and selection.columns is None and body:
                cells = [row.cell(at) for row in body[:3]]
                undo = f"; {selection.flag}-index no keeps it" if is_number(cells[0]) else ""
                self.notes.append(f"skipped column {at + 1} as labels: {abridged(cells)}{undo}")
        unnamed = set(range(min(left, data.start))) - set(self.vacant)
        if empty := self.length - self.width + len(unnamed):
            self.notes.append(f"skipped {empty} empty column{'s' * (empty > 1)}")
        if selection.columns is None and len(data) > 1 and len(body) > 2:
            self._doubt_last_column(data, [row.cell(data[-1]) for row in body])
        return selection.choose_columns(self.names, self.width, data)

    def _doubt_last_column(self, data: range, cells: list[str]) -> None:
        """Warn of a last column that, by its name and order, would be labels if it came first."""
        names = self.names[data.start : data.stop][::-1]
        if (
            any(names[:1])
            and data[-1] not in self.selection.taken
            and signs.index_levels(names, cells)
        ):
            kept = f"kept column {data.stop}, {names[0]!r}, as data"
            self.notes.append(Doubt(f"{kept}; {self.selection.flag}-columns :{data[-1]} skips it"))


def _is_blank_or_remark(cell: str) -> bool:
    """A spreadsheet's error, such as #DIV/0!, is neither: a number was meant to be there."""
    if MISSING.fullmatch(cell):
        return not cell.startswith("#")
    return is_word(cell) or is_date(cell)


def _numeric_columns(rows: list[list[str]], start: int) -> range:
    def holds_labels(column: int, words_only: bool) -> bool:
        cells = [row[column] for row in rows]
        return sum(map(is_word if words_only else is_label, cells)) > 2 * sum(map(is_number, cells))

    def holds_dates(column: int) -> bool:
        # Among numbers, a date may be a number that a spreadsheet has mangled.
        cells = [row[column] for row in rows]
        return any(map(is_date, cells)) and not any(map(is_number, cells))

    stop = len(rows[0])
    # Labels such as "10Hz" are common in front, but one of them alone may be a typo.
    while start < stop - 1 and holds_labels(start, words_only=len(rows) == 1):
        start += 1
    while start < stop - 1 and (holds_labels(stop - 1, words_only=True) or holds_dates(stop - 1)):
        stop -= 1
    return range(start, stop)
