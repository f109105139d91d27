"""Compare the inputs' tables: find the columns that only label the rows, and match the rows."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from mmv_gpu._cli.files.loaded import Doubt, Loaded
from mmv_gpu._cli.files.table_labels import as_floats, counts, runs_one_way, stands_out


def skip_axis(table: Loaded, other: Loaded, is_y: bool) -> Loaded:
    """Move the first column to the labels if it is no data, and warn if it may be none."""
    selection = table.selection
    if table.is_transposed:
        # A header that the file has settled says nothing of the row below it.
        is_stated = selection.header is not None or table.has_labels
        line = "row"
        part = "header"
    else:
        is_stated = selection.index is not None or selection.columns is not None
        line = "column"
        part = "index"
    if table.labels is None or is_stated or len(table.array) < 3 or len(table.columns) < 2:
        return table
    values = table.array.real
    first = values[:, 0]
    name = _own_name(table)
    column = table.columns[0] + 1
    keep = f"{selection.flag}-{part} no keeps it"
    is_ramp = is_y and _steps_evenly(first) and not _steps_evenly(values[:, -1])
    if is_ramp and not name:  # then it may be a signal, if Phi can make one like it
        is_ramp = not counts(first) and not any(map(_steps_evenly, np.atleast_2d(other.array).T))
    if is_ramp or _shares_axis(table, other):
        note = f"skipped {line} {column} as labels; {keep}"
        table = table.with_first_column_as_labels().noting(note if name else Doubt(note))
        if name and other.names[:1] == (name,) and len(set(first)) < len(first):
            # These labels repeat, so they may be only the outer level of an index.
            return skip_axis(table, other.with_first_column_as_labels(), is_y=False)
        return table
    # An index of two levels has whole numbers beside floats, and one of them comes in blocks.
    levels = int(np.argmin((values[:200] % 1 == 0).all(axis=0)))
    index = [*table.labels.T, *values.T[:levels]]
    is_level = levels > 0 and len(index) > 1 and any(map(_is_in_blocks, index[:2]))
    if is_level or counts(first) or stands_out(first, values[:, 1]):
        skip = f"{selection.flag}-{part} yes"
        if not table.is_transposed and (is_level or column > 1):
            skip = f"{selection.flag}-columns {column + max(levels, 1)}:"
        return table.noting(Doubt(f"kept {line} {column} as data; {skip} skips it, {keep}"))
    return table


def doubt_index(table: Loaded) -> Loaded:
    """Warn if the first column of a table that is about to be transposed may number its rows."""
    selection = table.selection
    is_stated = selection.index is not None or selection.columns is not None
    if table.rows is None or is_stated or min(table.array.shape) < 2:
        return table
    # A header of numbers may still be the first row.
    first, second = table.array.real[:, :2].T
    is_index = counts(first) or (len(first) > 2 and counts(first[1:])) or stands_out(first, second)
    if not is_index:
        return table
    column = table.columns[0] + 1
    flags = f"{selection.flag}-columns {column + 1}: skips it, {selection.flag}-index no keeps it"
    return table.noting(Doubt(f"kept column {column} as data; {flags}"))


def _shares_axis(table: Loaded, other: Loaded) -> bool:
    first = table.array[:, 0].real
    name = _own_name(table)
    if other.labels is None or len(other.array) != len(first):
        return False
    if any((a.array == b.array[:, -1:]).all(0).any() for a, b in ((table, other), (other, table))):
        return False  # Y only repeats columns of Phi
    candidates = [(other.array[:, 0].real, _own_name(other))]
    if other.labels.size and (other.label_name or not counts(first)):
        candidates.append((as_floats(other.labels[:, -1]), other.label_name))
    # An axis is in order in one file at least. Whole numbers under one name identify the rows.
    for theirs, their_name in candidates:
        ordered = runs_one_way(first) + runs_one_way(theirs)
        alike = name and name == their_name
        equal = _order(first, theirs) is not None
        if (equal and ordered) or (alike and (ordered == 2 or (equal and not any(first % 1)))):
            return True
    return False


def _own_name(table: Loaded) -> str:
    """The first column's name, unless it is one of a series such as y1, y2."""
    stems = {re.sub(r"[\d.,]", "", name) for name in table.names[:2]}
    return table.names[0] if len(stems) > 1 else ""


def _is_in_blocks(column: Any) -> bool:
    """Whether values repeat, and equal ones stand together."""
    return bool(0 < np.sum(column[1:] != column[:-1]) < len(set(column)) < len(column))


def _steps_evenly(column: Any) -> bool:
    """Whether all steps are within a tenth of their mean, as on a rounded axis."""
    steps = np.diff(column.real.astype(float)) if len(column) > 4 else np.zeros(1)
    return bool(np.all(abs(steps - steps.mean()) < abs(steps.mean()) / 10))


def match_rows(table: Loaded, lead: Loaded, is_square: bool) -> Loaded:
    """Put the rows of `table` in the order of `lead`, and its columns too if `is_square`."""
    if not (table.has_labels and lead.has_labels) or np.array_equal(table.labels, lead.labels):
        return table
    keys = _keys(table)
    wanted = _keys(lead)
    order = _order(keys, wanted)
    keep = "--keep-order ignores the labels"
    # An unnamed index that counts was made on saving, and says nothing about its rows.
    blind = (counts(keys) and not table.label_name) or (counts(wanted) and not lead.label_name)
    if (order is None and blind) or np.array_equal(order, np.arange(len(keys))):
        return table
    if order is None or len(set(keys)) < len(keys):
        differ = f"its {_line(table)} labels differ from those of {lead.path}"
        return table.noting(Doubt(f"{differ}; {keep}"))
    array = table.array[np.ix_(order, order) if is_square else order]
    columns = tuple(table.columns[at] for at in order) if is_square else table.columns
    matched = replace(table, array=array, rows=table.rows[order], columns=columns)
    theirs = "those" if _line(lead) == _line(table) else f"the {_line(lead)}s"
    note = f"matched its {_line(table)}s to {theirs} of {lead.path} by their labels; {keep}"
    return matched.noting(Doubt(note) if blind else note)


def _line(table: Loaded) -> str:
    """What a row of the array is in the file."""
    return "column" if table.is_transposed else "row"


def _keys(table: Loaded) -> Any:
    """What tells the rows apart: the last label if that is enough, and as numbers if possible."""
    labels = table.labels
    labels = labels[:, -1:] if len(set(labels[:, -1])) == len(labels) else labels
    keys = np.array([" ".join(" ".join(row).casefold().split()) for row in labels])
    return keys if np.isnan(values := as_floats(keys)).any() else values


def _order(keys: Any, wanted: Any) -> Any:
    """The indices that turn `keys` into `wanted`, to within a tenth of a step; else None."""
    ours = np.sort(keys)
    theirs = np.sort(wanted)
    are_numbers = ours.dtype.kind == theirs.dtype.kind == "f"
    same = abs(ours - theirs) <= np.gradient(ours) / 10 if are_numbers else ours == theirs
    ranks = np.argsort(np.argsort(wanted, stable=True))
    return np.argsort(keys, stable=True)[ranks] if same.all() else None
