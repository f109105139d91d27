"""Recognise an axis, such as wavelengths or times, that is saved beside the values."""

import re
from collections.abc import Sequence
from itertools import pairwise

from mmv_gpu._cli.files.table_cells import parse_number

_AXES = (
    "wave ?lengths?|wave ?numbers?|wvl?|lambda|λ|freq|frequency|times?|timestamp|t|"
    "band|channel|electrode|sensor|sample|nm|um|µm|hz|ms"
)
_UNITS = "[nuµμmc]?m|microns?|cm-1|[km]?hz|[nuµμm]?s|sec|seconds|id|index|name"
_AXIS_NAME = re.compile(rf"(?:{_AXES})(?:[ _/]+(?:{_UNITS})| *[(\[].*[)\]])?", re.IGNORECASE)


def names_an_axis(name: str, others: Sequence[str]) -> bool:
    """Whether `name` is that of an axis, and not one of a kind with the `others`."""
    return bool(_AXIS_NAME.fullmatch(name)) and not all(map(_AXIS_NAME.fullmatch, others))


def runs_one_way(cells: Sequence[str]) -> bool:
    """Whether nearly all steps rise, or fall. The bands of an imaging spectrometer overlap."""
    parsed = (parse_number(cell.replace(",", "."), ".") for cell in cells)
    values = [value for value in parsed if isinstance(value, float)]
    rises = sum(after > before for before, after in pairwise(values))
    falls = sum(after < before for before, after in pairwise(values))
    return len(values) == len(cells) > 1 and max(rises, falls) >= 0.9 * (len(cells) - 1)
