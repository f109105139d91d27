"""Turn the bytes of a table into numbered rows of cells."""

import codecs
import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.table_cells import is_number

WHITESPACE = " "
_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)  # in order of preference
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 30, 1000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A mark that is glued to its text may open a cell instead: "#N/A,2", "#1,2", "#,a,b".
_COMMENT = re.compile(r"\s*[#%](?:[ #%]|$|(?!N/A|[A-Z/0]+[!?])[^,;\t]*$)|\"?sep=.\"?$")
_SPACED_SIGN = re.compile(r"(?<=\d) +([+-]) +(?=[\d.])")


class Row(NamedTuple):
    """The cells of a row, and the number that an editor shows for its line."""

    number: int
    cells: list[str]


def decode_lines(data: bytes) -> list[str]:
    text = _decode(data)
    if "\0" in text:
        raise FileError("is not a text table; from a spreadsheet, save it as CSV")
    # Old Windows tools end a file with Ctrl-Z; joined files have byte-order marks inside.
    text = text.rstrip("\x1a").replace("\ufeff", "")
    return re.sub(r"\r+\n|\r", "\n", text).split("\n") if "\r" in text else text.split("\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    start = data[:1000]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4 and 0 not in start[1 - offset :: 2]:
            return data.decode(encoding)
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess garbles only labels.
        return data.decode("cp1252", errors="replace")


def blank_comments(lines: list[str]) -> list[int]:
    """Empty the comment lines in place, so that rows keep their numbers, and return those."""
    numbers = [number for number, line in enumerate(lines, 1) if _COMMENT.match(line)]
    for number in numbers:
        lines[number - 1] = ""
    return numbers


def find_delimiter(lines: list[str]) -> str:
    """Return the delimiter under which the largest share of cells are numbers."""
    filled = [line for line in lines if line.strip()]
    sample = [line[:_SAMPLE_CHARACTERS] for line in filled[-_SAMPLE_LINES:]]

    def score(delimiter: str) -> float:
        rows = (row.cells for line in sample for row in split_rows([line], delimiter))
        return sum(
            sum(map(is_number, cells)) / sum(map(bool, cells)) for cells in rows if len(cells) > 1
        )

    return max(_DELIMITERS, key=score)


def split_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not blank; a row of nothing but delimiters is blank too."""
    source = map(_single_spaced, lines) if delimiter == WHITESPACE else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(map(str.strip, cells)):
            yield Row(reader.line_num, cells)
        elif lines[reader.line_num - 1] == '""' and delimiter != WHITESPACE:
            yield Row(reader.line_num, ['""'])  # a missing value in a single column


def _single_spaced(line: str) -> str:
    line = line.replace("\t", " ").strip()
    return _SPACED_SIGN.sub(r"\1", line) if "+ " in line or "- " in line else line
