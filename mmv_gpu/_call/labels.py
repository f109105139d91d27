"""Noticing data frames and series whose labels say that they are paired wrongly.

Entries are paired by position, as they always have been, so labels never change an answer.
"""

import sys
from collections.abc import Mapping
from itertools import combinations
from typing import Any

from mmv_gpu._system.warning import warn_caller

_AXES = {
    "measurement": {"phi": 0, "y": 0, "weights": 0, "noise_cov": 0, "X": 0, "sample_weight": 0},
    "signal": {"y": 1, "weights": 1, "start": 1},
    "row of the solution": {"phi": 1, "start": 0, "ridge": 0, "gram": 0, "correlations": 0},
}
"""Which axis of each argument runs over what."""
_LABELLED = {name for axes in _AXES.values() for name in axes}


def tables_among(arguments: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The indices of those `arguments` that are data frames or series, by name."""
    pandas = sys.modules.get("pandas")
    if pandas is None:  # a library that was never imported has made no table
        return {}
    kinds = (pandas.DataFrame, pandas.Series)
    given = (name for name in _LABELLED if name in arguments and arguments[name] is not None)
    return {name: arguments[name].axes for name in given if isinstance(arguments[name], kinds)}


def warn_of_labels(tables: Mapping[str, list[Any]]) -> None:
    """Warn once, if two of the `tables` have a label at different places on the same axis."""
    if not tables:
        return
    for meaning, axes in _AXES.items():
        indices = {
            f"{name}.{'columns' if axis else 'index'}": tables[name][axis]
            for name, axis in axes.items()
            if name in tables and axis < len(tables[name])
        }
        if meaning == "measurement" and len(tables.get("noise_cov", ())) == 2:
            indices["noise_cov.columns"] = tables["noise_cov"][1]
        for first, second in combinations(indices, 2):
            moved = _first_moved(indices[first], indices[second])
            if moved:
                label, here, there = moved
                warn_caller(
                    f"{first} and {second} are in different orders: the {meaning} labelled "
                    f"{label!r} is at position {here} in one and {there} in the other. They were "
                    "paired by position. To pair them by label, put them in one order with "
                    "reindex; to pair them by position without this warning, pass to_numpy()."
                )
                return


def _first_moved(first: Any, second: Any) -> tuple[Any, int, int] | None:
    """A label that the two indices have at different positions, and those positions."""
    if len(first) != len(second) or first.equals(second):
        return None
    places = {label: place for place, label in enumerate(second)}
    # Row numbers that only partly agree come from different tables, and overlap by chance.
    is_same_set = set(first) == places.keys()
    if not is_same_set and (first.dtype.kind in "iu" or second.dtype.kind in "iu"):
        return None
    for place, (label, other) in enumerate(zip(first, second, strict=True)):
        if label in places and label != other and places[label] != place:
            return label, place, places[label]
    return None
