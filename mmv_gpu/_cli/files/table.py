"""Read a text table as people save it, and say what was skipped."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from mmv_gpu._cli.files.compressed import expanded_size
from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.selection import Selection
from mmv_gpu._cli.files.table_layout import Layout
from mmv_gpu._cli.files.table_text import find_delimiter, read_blocks
from mmv_gpu._cli.files.table_values import Converter

_HEAD_BLOCKS = 5  # enough to pass long comments, and five of the longest lines
_TOTAL = re.compile(r"\s*(?:grand )?(?:totals?|sum):?\s*", re.IGNORECASE)


def read_table(path: Path, selection: Selection, delimiter: str | None = None) -> Loaded:
    """Return the table as (rows, columns), in float64 or complex128."""
    size = expanded_size(path)
    read = checked = 0
    head = [line for _, lines, _ in islice(read_blocks(path), _HEAD_BLOCKS) for line in lines]
    delimiter = delimiter or find_delimiter(head, ".tsv" in path.name.lower())
    layout = Layout(head, delimiter, selection)
    table = Converter(layout)
    notes = layout.notes
    others = layout.other_readings
    first = layout.rows[layout.top - 1].number + 1 if layout.top else 1
    filler = layout.delimiter.join(["NaN"] * layout.width) * selection.keep_blank
    for start, lines, characters in read_blocks(path, filler):
        table.add(lines[max(first - start, 0) :], max(start, first))
        read += characters
        if len(table.values) > 2 * checked:  # asking the system costs as much as a small block
            checked = len(table.values)
            require_memory(checked * (size - read) // read, "the rest of the table")
    array = np.frombuffer(table.values, table.dtype).reshape(-1, len(layout.columns))
    labels = np.concatenate(table.labels)

    if table.footer:
        notes.append(f"skipped the text below the numbers, from row {table.footer[0].number}")
    if blank := start - 1 + len(lines) - layout.top - len(array) - len(table.footer):
        notes.append(f"skipped {blank} blank or comment row{'s' * (blank > 1)}")
    if selection.missing:
        for keep_edges in (False, True):
            blank_rows = replace(selection, keep_blank=True, keep_edges=keep_edges)
            others.append((blank_rows, "read empty rows as missing entries"))
    if selection.transpose and selection.index is None and len(layout.columns) > 1:
        skipped = f"skipped column {layout.columns[0] + 1}: the shapes agree only without it"
        if selection.columns is None and not layout.labels:
            others.append((replace(selection, index=True), skipped))
    if len(array) > 1 and (total := next(filter(_TOTAL.fullmatch, labels[-1].tolist()), "")):
        adds_up = np.allclose(array[-1], array[:-1].sum(axis=0), rtol=0.01, atol=0)
        verb, being = ("skipped", "is") if adds_up else ("kept", "is not")
        notes.append(f"{verb} the last row, {total!r}: it {being} the sum of the others")
        array = array[:-1] if adds_up else array
    if table.mark == ",":
        notes.append("read commas as decimal marks")
    names = tuple(layout.names[at] for at in layout.columns if layout.names)
    label_name = "".join(layout.names[at] for at in layout.labels[-1:] if layout.names)
    return Loaded(
        array,
        path,
        tuple(notes),
        names,
        columns=tuple(layout.columns),
        rows=np.frombuffer(table.rows, np.uint32)[: len(array)],
        selection=selection,
        other_readings=others,
        labels=labels[: len(array), : len(layout.labels)],
        label_name=label_name,
    )
