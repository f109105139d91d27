"""Find out whether a table's commas are decimal marks, thousands separators or delimiters."""

import re

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.table_cells import is_number, parse_number
from mmv_gpu._cli.files.table_text import Row, split_rows

_INTEGER_OR_PAIR = re.compile(r"[+-]?(?:0|[1-9]\d*)(?:,\d+)?(?:(?<=\d)[eE][+-]?\d+)?")
_NO_PAIR_OF_INTEGERS = re.compile(r"^-0,\d*[1-9]|,0\d")
_POINTS_AND_COMMA = re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+,\d+")
_ONE_POINT = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def is_one_column_of_decimals(lines: list[str], is_tsv: bool) -> bool:
    """Whether lines such as `1,5` hold one number each rather than two whole numbers."""
    values = []
    for number, line in enumerate(map(str.strip, lines), 1):
        if _INTEGER_OR_PAIR.fullmatch(line):
            values.append((number, line))
        elif line and (values or "," in line):
            return False
    if is_tsv or any(_NO_PAIR_OF_INTEGERS.search(line) for _, line in values):
        return True
    if values and any(map(str.strip, lines[: values[0][0] - 1])):
        number, line = next((value for value in values if "," in value[1]), values[0])
        raise FileError(
            f"row {number}, column 1: {line!r} may be one number or two, as the text above it "
            "names one column; use decimal points, or name both columns"
        )
    return False


def find_decimal_mark(lines: list[str], start: int, taken: list[int], delimiter: str) -> str | None:
    """Return "." or ",", going by the first number that can be read only one way; else None."""
    text = "\n".join(lines)
    if ('"' if delimiter == "," else ",") not in text:  # so no cell holds a comma
        return "." if "." in text else None
    rows = list(split_rows(lines, delimiter, start))
    if delimiter == ";" and _has_thousands_points(rows):
        return ","
    undecided = None
    for row in rows:
        for column, cell in ((at + 1, row.cells[at]) for at in taken if at < len(row.cells)):
            if ("," not in cell and "." not in cell) or not is_number(cell):
                continue
            with_point, with_comma = parse_number(cell, "."), parse_number(cell, ",")
            if with_point is None or with_comma is None:
                return "," if with_point is None else "."
            undecided = undecided or f"row {row.number}, column {column}: {cell!r}"
    if undecided is None or delimiter == ";":  # the delimiter that goes with decimal commas
        return undecided and ","
    raise FileError(
        f"{undecided} may have a decimal comma or a thousands separator; "
        "save the table with decimal points and no separators"
    )


def without_thousands_points(rows: list[Row]) -> list[Row]:
    """Read `12.000` as twelve thousand, if a cell such as `1.234,5` shows that it is."""
    if _has_thousands_points(rows):
        for _, cells in rows:
            cells[:] = [c.replace(".", "") if _ONE_POINT.fullmatch(c) else c for c in cells]
    return rows


def _has_thousands_points(rows: list[Row]) -> bool:
    return any("." in cell and _POINTS_AND_COMMA.fullmatch(cell) for r in rows for cell in r.cells)
