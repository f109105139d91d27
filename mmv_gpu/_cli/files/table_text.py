"""Turn the bytes of a table into blocks of lines, and lines into numbered rows of cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

from mmv_gpu._cli.files.compressed import open_expanded
from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.table_cells import is_number

WHITESPACE = " "
_NOT_TEXT = (
    "is not a text table, and its name does not end in .npy, .npz, .mat, .h5 or .xlsx; "
    "from a spreadsheet or an instrument, save it as CSV"
)
_BLOCK_CHARACTERS = 2**17  # stays in the cache, and hides the cost of a call to the parser
_LONG_LINE_CHARACTERS = 2**24
_BYTES_PER_CHARACTER = 16  # of a line that is split into strings
_SAMPLE_LINES = 30
_SAMPLE_CHARACTERS = 1000
# A mark that is glued to its text may open a cell instead: "#N/A,2", "#1,2", "#,a,b".
_COMMENT = re.compile(r"\s*[#%](?:[ #%]|$|(?!N/A|[A-Z/0]+[!?])[^,;\t]*$)|\"?sep=.\"?$|-{5,}\s*$")
_OCTAVE_VARIABLE = re.compile(r"# name: .*\n# type: ")
_OCTAVE_TABLE = re.compile(r"# type: (?:float )?(?:scalar|matrix\n# rows)")
_SPACED_SIGN = re.compile(r" (?<=\d ) *([+-]) +(?=[\d.])")
_INTEGER_OR_PAIR = re.compile(r"[+-]?(?:0|[1-9]\d*)(?:,\d+)?(?:(?<=\d)[eE][+-]?\d+)?")


class Row(NamedTuple):
    number: int  # of its line, as an editor shows it
    cells: list[str]  # without the empty ones that spreadsheets pad rows with
    length: int  # with them

    def cell(self, at: int) -> str:
        return self.cells[at] if at < len(self.cells) else ""


def read_blocks(path: Path, filler: str = "") -> Iterator[tuple[int, list[str], int]]:
    """Yield a line's number, the lines from there with comments made blank, and their length."""
    start = 1
    variables = 0
    with io.TextIOWrapper(open_expanded(path), _find_encoding(path), errors="replace") as file:
        while text := file.read(_BLOCK_CHARACTERS):
            while text[-1] != "\n" and (rest := file.readline(_LONG_LINE_CHARACTERS)):
                if len(text := text + rest) > _LONG_LINE_CHARACTERS:
                    require_memory(_BYTES_PER_CHARACTER * len(text), "one row")
            if "\0" in text:
                raise FileError(_NOT_TEXT)
            if "(X++(" in text:  # its lines of several Y values would pass for a table
                raise FileError("is a packed JCAMP-DX spectrum; export it as a table of X and Y")
            # Old Windows tools end a file with Ctrl-Z; joined files have byte-order marks inside.
            lines = text.rstrip("\x1a").replace("\ufeff", "").split("\n")
            lines = lines if lines[-1] else lines[:-1]
            if filler:  # takes the place of each blank row
                lines = [line if line.strip(' \t,;|"') else filler for line in lines]
            if any(mark in text for mark in ("#", "%", "=", "-----")):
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


def find_delimiter(lines: list[str], is_tsv: bool) -> str:
    """Return the delimiter under which the largest share of cells are numbers."""
    sample = [line[:_SAMPLE_CHARACTERS].strip() for line in lines if line.strip()][-_SAMPLE_LINES:]

    def score(delimiter: str) -> float:
        rows = (row for line in sample for row in split_rows([line], delimiter))
        return sum(
            sum(map(is_number, cells)) / sum(map(bool, cells)) for _, cells, n in rows if n > 1
        )

    # Between tabs, a space is part of its cell, unless spaces divide numbers all the way down.
    tabbed = sum("\t" in line and not re.search(r"\d +[-+.]*\d", line) for line in sample)
    delimiter = max("\t;,|" + ("" if tabbed > len(sample) / 2 else WHITESPACE), key=score)
    return ";" if delimiter == "," and _is_one_column_of_decimals(lines, is_tsv) else delimiter


def _is_one_column_of_decimals(lines: list[str], is_tsv: bool) -> bool:
    """Whether lines such as `1,5` hold one number each rather than two whole numbers."""
    rows = list(filter(None, map(str.strip, lines)))
    values = list(dropwhile(lambda line: "," not in line and not is_number(line), rows))
    if not all(map(_INTEGER_OR_PAIR.fullmatch, values)):
        return False
    is_sure = is_tsv or any(re.search(r"^-0,\d*[1-9]|,0\d", line) for line in values)
    if not is_sure and len(values) < len(rows):
        problem = "may be one number or two, as the text above it names one column"
        raise FileError(
            f"{max(values, key=len)!r} {problem}; use decimal points, or name both columns"
        )
    return is_sure


def split_rows(lines: list[str], delimiter: str, start: int = 1) -> Iterator[Row]:
    """Yield the rows that are not blank; a row of nothing but delimiters is blank too."""
    if delimiter == WHITESPACE:
        lines = [_SPACED_SIGN.sub(r"\1", line.replace("\t", " ").strip()) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for padded in reader:
        cells = [cell.strip() for cell in padded]
        while cells and not cells[-1]:
            cells.pop()
        # A lone "" is a missing value in a single column.
        if cells or (lines[reader.line_num - 1] == '""' and delimiter != WHITESPACE):
            yield Row(start - 1 + reader.line_num, cells or ['""'], len(padded))
