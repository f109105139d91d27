"""The signs, within one file, that a first row or column of numbers only labels the others."""

import re
from typing import Any

import numpy as np

from mmv_gpu._cli.files.table_cells import is_name, is_number, parse_number

# In one file alone, only its name tells an axis from sorted data. Command lines rely on these
# names, so they stay. Add none: `table_axes` finds an axis of any name by comparing the files.
_AXIS_NAME = re.compile(
    "(?:wave ?lengths?|wave ?numbers?|wvl?|lambda|λ|freq|frequency|times?|timestamp|t|band|channel"
    "|electrode|sensor|sample|nm|um|µm|hz|ms)(?:[ _/]+(?:[nuµμmc]?m|microns?|cm-1|[km]?hz|[nuµμm]?s"
    r"|sec|seconds|id|index|name)| *[(\[].*[)\]])?",
    re.IGNORECASE,
)
_INDEX_NAME = re.compile(r"#|idx?|index|no\.|nr\.?|row|unnamed: 0|.+[ _]id", re.IGNORECASE)
LONG = 8  # so many random numbers are in order once in 20,000 times
_FAR = 10  # wavelengths are at least this many times the absorbances below them


def judge_row(rows: list[list[str]], columns: range, labelled: bool) -> tuple[bool, bool]:
    """Whether the first of `rows` seems to be a header, and whether it is unlike the others."""
    first = rows[0]
    # A header is the longer if it names empty columns.
    body = [cells for cells in rows[1:LONG] if columns.stop <= len(cells) <= len(first)]
    if not body or len(first) < columns.stop:
        return False, False
    corner, *index = (cells[columns.start - labelled] for cells in (first, *body))
    numeric = [at for at in columns if is_number(first[at])]
    top, *below = ([cells[at] for at in numeric] for cells in (first, *body))
    values = as_floats(top)
    second = as_floats(below[0])
    lower = as_floats(below[-1])
    # pandas gives every float a point, so a column that mixes 2 and 2.5 is not its work.
    whole = [{are_whole([cell]) for cell in column} for column in zip(*below, strict=True)]
    rounder = are_whole(top) and {False} in whole and {True, False} not in whole
    far = runs_one_way(values) and abs(values).min() / _FAR > abs(lower).max() > 0
    distinct = len(set(top)) == len(top)
    unlike = (rounder and distinct) or far or stands_out(values, second)

    # A word or an empty corner may be a damaged cell, so it takes a second sign.
    if signs := (not corner) + sum(is_name(first[at]) and is_number(body[0][at]) for at in columns):
        numbered = counts(values) or (len(index) > 1 and counts(as_floats(index)))
        signs += unlike and len(top) > 1 and runs_one_way(values)
        signs += index_levels([corner, *top], index) if corner else labelled or numbered
        signs += bool(_INDEX_NAME.fullmatch(corner))
        return signs > 1 and all(index), False
    if labelled and runs_one_way(values):
        is_axis = _names_an_axis(corner, index) and (unlike or len(body) > 1)
        if is_axis or (unlike and len(top) >= LONG):
            return True, True
    numbered = counts(values) and (top[0] == "0" or min(len(top), len(body)) > 2)
    return rounder and numbered, unlike or (numbered and len(top) > 2)


def index_levels(names: list[str], cells: list[str]) -> int:
    """How many columns the header, `names`, shows to be labels. The first of them has `cells`."""
    if not any(names[:1]):  # pandas leaves the levels of its index unnamed
        return names.count("") if all(names[names.count("") :]) else 0
    name, *others = names
    values = as_floats(cells)
    above_numbering = is_name(name) and others[:1] == ["0"] and counts(as_floats(others))
    return (
        (counts(values) and (name.lower() == "no" or above_numbering))
        or (bool(_INDEX_NAME.fullmatch(name)) and are_whole(cells[:-1] or cells))
        or (_names_an_axis(name, others) and runs_one_way(values))
    )


def _names_an_axis(name: str, others: list[str]) -> bool:
    return bool(_AXIS_NAME.fullmatch(name)) and not all(map(_AXIS_NAME.fullmatch, others))


def stands_out(values: Any, beside: Any) -> bool:
    return len(values) >= LONG and runs_one_way(values) and not runs_one_way(beside)


def runs_one_way(values: Any) -> bool:
    """Whether nearly all steps rise, or fall. The bands of an imaging spectrometer overlap."""
    rises = np.sum(values[1:] > values[:-1])
    falls = np.sum(values[1:] < values[:-1])
    return bool(max(rises, falls) >= 0.9 * (len(values) - 1) > 0)


def counts(values: Any) -> bool:
    return any(len(values) and np.array_equal(values, np.arange(len(values)) + at) for at in (0, 1))


def as_floats(cells: Any) -> Any:
    """NaN stands for what is no real number."""
    parsed = (parse_number(cell.replace(",", "."), ".") for cell in cells)
    return np.array([one if isinstance(one, float) else np.nan for one in parsed])


def are_whole(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[+-]?\d+", cell) for cell in cells)
