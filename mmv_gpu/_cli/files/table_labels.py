"""Tell whether a first row or column of numbers only labels the others; None if it is open."""

import re

import numpy as np

from mmv_gpu._cli.files.table_cells import is_name, is_number, parse_number

_AXES = (
    "wave ?lengths?|wave ?numbers?|wvl?|lambda|λ|freq|frequency|times?|timestamp|t|"
    "band|channel|electrode|sensor|sample|nm|um|µm|hz|ms"
)
_UNITS = "[nuµμmc]?m|microns?|cm-1|[km]?hz|[nuµμm]?s|sec|seconds|id|index|name"
_AXIS_NAME = re.compile(rf"(?:{_AXES})(?:[ _/]+(?:{_UNITS})| *[(\[].*[)\]])?", re.IGNORECASE)
_INDEX_NAME = re.compile(r"#|idx?|index|no\.|nr\.?|row|unnamed: 0|.+[ _]id", re.IGNORECASE)
_INTEGER = re.compile(r"[+-]?\d+")
_LONG = 8  # so many random numbers are in order once in 20,000 times
_HUGE = 1e300  # differences of larger numbers can overflow
_FAR = 10  # wavelengths are at least this many times the absorbances below them


def is_header(rows: list[list[str]], columns: range, labelled: bool, named: bool) -> bool | None:
    """Judge the first of `rows`, with text to its left if `labelled`, and above it if `named`."""
    first, body = rows[0], [cells for cells in rows[1:_LONG] if len(cells) == len(rows[0])]
    if not body or len(first) < columns.stop or not all(first[at] for at in columns[1:]):
        return False
    corner, *index = (cells[columns.start - labelled] for cells in (first, *body))
    numeric = [at for at in columns if is_number(first[at])]
    numbers, *below = ([cells[at] for at in numeric] for cells in (first, *body))
    names_axis = _names_an_axis(corner, index if labelled else first[columns.start + 1 :])
    is_axis = _is_axis(numbers, below[labelled and len(below) > 1 :])  # past a second header
    # Each of these is a sign of a header, but one alone may be a damaged cell.
    words = sum(is_name(first[at]) and is_number(body[0][at]) for at in columns)
    if signs := (not corner) + words:
        signs += labelled and not corner
        signs += is_axis or _stands_out(numbers, below[0])
        signs += (not corner) + _counts(index, (0, 1) if len(index) > 2 else (0,)) + _counts(
            numbers, (0,)
        ) > 1
        signs += bool(_INDEX_NAME.fullmatch(corner)) or (names_axis and _runs_one_way(index))
        return signs > 1 and all(index)
    if labelled and _runs_one_way(numbers) and names_axis and (is_axis or len(body) > 1):
        return True
    if (numbered := _counts(numbers) and _is_numbering(numbers, below)) or named:
        return numbered
    if is_axis and (len(numbers) >= _LONG or not _counts(numbers)):
        return True if labelled and len(numbers) >= _LONG else None
    return None if _counts(numbers, (0,)) and _are_floats(below) else False


def _is_numbering(first: list[str], below: list[list[str]]) -> bool:
    """Whether a row that counts is pandas' header. A short 1,2,3 may as well be typed data."""
    from_one = first[0] == "1"
    if not _are_floats(below) or (from_one and min(len(first), len(below)) < 3):
        return False
    # A program that pads with zeros, or prints as Python does, would have written 0 as 0.0.
    cells = [cell.replace(",", ".") for row in below for cell in row if not _are_whole([cell])]
    padded = any(re.search(r"\.\d*0(?!\d)|j\)", cell) for cell in cells)
    shortest = all(cell == repr(*_values([cell])) for cell in cells)
    pythonic = shortest and any(float(f"{float(cell):.15g}") != float(cell) for cell in cells)
    return len(first) >= (_LONG if from_one else 3) or padded or pythonic


def _are_floats(rows: list[list[str]]) -> bool:
    """pandas gives every float a point, so a column that mixes 2 and 2.5 is not its work."""
    whole = [{_are_whole([cell]) for cell in column} for column in zip(*rows, strict=True)]
    return {False} in whole and {True, False} not in whole


def is_index(names: list[str], cells: list[str], neighbours: list[str]) -> bool | None:
    """Judge the `cells` of the first column. `names` is the header, and empty if there is none."""
    if not names:
        counts_floats = len(cells) >= _LONG and _counts(cells) and not _are_whole(neighbours)
        return None if counts_floats else False
    name, *others = names
    return (
        (not name and all(others))
        or (_counts(cells) and is_name(name) and (name.lower() == "no" or _counts(others, (0,))))
        or (bool(_INDEX_NAME.fullmatch(name)) and _are_whole(cells[:-1] or cells))
        or (_names_an_axis(name, others) and _runs_one_way(cells))
    )


def may_be_labels(cells: list[str], neighbours: list[str]) -> bool:
    return (len(cells) > 2 and _counts(cells)) or _stands_out(cells, neighbours)


def lacks_corner(first: list[str], index: list[str], delimiter: str, quoted: bool) -> bool:
    """Whether `first`, which is one cell short, is a header above the row names in `index`."""
    if all(map(is_number, first)):  # or else a row of data that lacks a cell
        numbered = _counts(first, (0,)) or (_counts(index) and len(index) > 2)
        return (quoted and _counts(index)) or (numbered and len(first) > 1)
    is_key = len(set(index)) == len(index) and (_are_whole(index) or _runs_one_way(index))
    is_no_title = _counts(index) or delimiter == "\t" or (is_key and delimiter != " ")
    return quoted or not any(map(is_number, index)) or (is_no_title and len(first) > 1)


def _is_axis(first: list[str], below: list[list[str]]) -> bool:
    """Whether `first` runs like wavelengths or times, and unlike the rows `below` it."""
    if not _runs_one_way(first):
        return False
    cells = [cell for row in below for cell in row]
    steps = abs(np.diff(_values(first)))
    even = len(first) > 2 and steps.max() < 2 * steps.min()
    least, most_below = np.abs(_values(first)).min(), np.nanmax(np.abs([0, *_values(cells)]))
    far, very_far = least > _FAR * most_below, least > _FAR**2 * most_below > 0
    rounder = _are_whole(first) and not any(map(_INTEGER.fullmatch, cells))
    unlike = rounder or _stands_out(first, below[0]) or (len(first) >= _LONG and far)
    return sum(map(bool, (far, very_far, even, unlike))) > 1


def _names_an_axis(name: str, others: list[str]) -> bool:
    """Whether `name` is that of an axis, and not one of a kind with the `others`."""
    return bool(_AXIS_NAME.fullmatch(name)) and not all(map(_AXIS_NAME.fullmatch, others))


def _stands_out(cells: list[str], neighbours: list[str]) -> bool:
    return len(cells) >= _LONG and _runs_one_way(cells) and not _runs_one_way(neighbours)


def _runs_one_way(cells: list[str]) -> bool:
    """Whether nearly all steps rise, or fall. The bands of an imaging spectrometer overlap."""
    steps = np.diff(_values(cells))
    return len(cells) > 1 and bool(max(sum(steps > 0), sum(steps < 0)) >= 0.9 * len(steps))


def _values(cells: list[str]) -> list[float]:
    parsed = (parse_number(cell.replace(",", "."), ".") for cell in cells)
    return [one if isinstance(one, float) and abs(one) < _HUGE else np.nan for one in parsed]


def _counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return bool(cells) and any(cells == [str(at + n) for n in range(len(cells))] for at in starts)


def _are_whole(cells: list[str]) -> bool:
    return all(map(_INTEGER.fullmatch, cells))
