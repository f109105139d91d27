"""Turn the bytes of a table into blocks of lines, and lines into numbered rows of cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mmv_gpu._cli.files.compressed import open_expanded
from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.table_cells import is_number

WHITESPACE = " "
_BLOCK_CHARACTERS = 2**17  # stays in the cache, and hides the cost of a call to the parser
_LONG_LINE_CHARACTERS = 2**24
_BYTES_PER_CHARACTER = 16  # of a line that is split into strings
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 30, 1000
# A mark that is glued to its text may open a cell instead: "#N/A,2", "#1,2", "#,a,b".
_COMMENT = re.compile(r"\s*[#%](?:[ #%]|$|(?!N/A|[A-Z/0]+[!?])[^,;\t]*$)|\"?sep=.\"?$")
_OCTAVE_VARIABLE = re.compile(r"# name: .*\n# type: ")
_OCTAVE_TABLE = re.compile(r"# type: (?:float )?(?:scalar|matrix\n# rows)")
_SPACED_SIGN = re.compile(r"(?<=\d) +([+-]) +(?=[\d.])")


class Row(NamedTuple):
    """The cells of a row, and the number that an editor shows for its line."""

    number: int
    cells: list[str]


def read_blocks(path: Path) -> Iterator[tuple[int, list[str], int]]:
    """Yield a line's number, the lines from there with comments made blank, and their length."""
    start, variables = 1, 0
    with io.TextIOWrapper(open_expanded(path), _find_encoding(path), errors="replace") as file:
        while text := file.read(_BLOCK_CHARACTERS):
            while text[-1] != "\n" and (rest := file.readline(_LONG_LINE_CHARACTERS)):
                if len(text := text + rest) > _LONG_LINE_CHARACTERS:
                    require_memory(_BYTES_PER_CHARACTER * len(text), "one row")
            if "\0" in text:
                raise FileError("is not a text table; from a spreadsheet, save it as CSV")
            # Old Windows tools end a file with Ctrl-Z; joined files have byte-order marks inside.
            lines = text.rstrip("\x1a").replace("\ufeff", "").split("\n")
            lines = lines if lines[-1] else lines[:-1]
            if any(mark in text for mark in "#%="):
                variables += len(_OCTAVE_VARIABLE.findall(text))
                if variables > 1 or (variables and not _OCTAVE_TABLE.search(text) and start == 1):
                    raise FileError("is in Octave's text format; save it with -v7, as a .mat file")
                lines = ["" if _COMMENT.match(line) else line for line in lines]
            yield start, lines, len(text)
            start += len(lines)


def _find_encoding(path: Path) -> str:
    with open_expanded(path) as file:
        start = file.read(_BLOCK_CHARACTERS)
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4 and 0 not in start[1 - offset : 1000 : 2]:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # digits are the same in every code page, so only labels can be garbled
    return "utf-8"


def find_delimiter(lines: list[str]) -> str:
    """Return the delimiter under which the largest share of cells are numbers."""
    sample = [line[:_SAMPLE_CHARACTERS].strip() for line in lines if line.strip()][-_SAMPLE_LINES:]

    def score(delimiter: str) -> float:
        rows = (row.cells for line in sample for row in split_rows([line], delimiter))
        return sum(
            sum(map(is_number, cells)) / sum(map(bool, cells)) for cells in rows if len(cells) > 1
        )

    # Between tabs, a space is part of its cell, unless spaces divide numbers all the way down.
    tabbed = sum("\t" in line and not re.search(r"\d +[-+.]*\d", line) for line in sample)
    return max("\t;,|" + ("" if tabbed > len(sample) / 2 else WHITESPACE), key=score)


def split_rows(lines: list[str], delimiter: str, start: int = 1) -> Iterator[Row]:
    """Yield the rows that are not blank; a row of nothing but delimiters is blank too."""
    source = map(_single_spaced, lines) if delimiter == WHITESPACE else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(map(str.strip, cells)):
            yield Row(start - 1 + reader.line_num, cells)
        elif lines[reader.line_num - 1] == '""' and delimiter != WHITESPACE:
            yield Row(start - 1 + reader.line_num, ['""'])  # a missing value in a single column


def _single_spaced(line: str) -> str:
    line = line.replace("\t", " ").strip()
    return _SPACED_SIGN.sub(r"\1", line) if "+ " in line or "- " in line else line
