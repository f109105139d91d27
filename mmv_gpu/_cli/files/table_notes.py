"""Tell the user what was skipped in a table, and what was kept in doubt."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu._cli.files.table_axes import runs_one_way
from mmv_gpu._cli.files.table_frames import counts_from
from mmv_gpu._cli.files.table_layout import Layout, trimmed
from mmv_gpu._cli.files.table_text import Row


def skipped_parts(sample: list[Row], layout: Layout) -> Iterator[str]:
    top, body = sample[: layout.top_rows], sample[layout.top_rows :]
    for row in top:
        yield f"skipped row {row.number} as a title or header: {_preview(trimmed(row.cells))}"
    for column in range(layout.empty_columns, layout.width):
        if column not in layout.columns:
            labels = _preview([row.cells[column].strip() for row in body])
            yield f"skipped column {column + 1} as labels: {labels}"
    if layout.empty_columns:
        yield f"skipped {counted(layout.empty_columns, 'empty column')} on the left"
    if padding := min(len(row.cells) for row in body) - layout.width:
        yield f"skipped {counted(padding, 'empty column')} on the right"


def doubtful_parts(sample: list[Row], layout: Layout, values: NDArray[Any]) -> Iterator[str]:
    """Name a first row or column of `values`, (rows, columns), that may not be data."""
    if min(values.shape) == 1:
        return
    body, start = sample[layout.top_rows :], layout.columns.start
    top = [cell.strip() for cell in body[0].cells[start : layout.columns.stop]]
    has_fractions = len(top) > 2 and np.any(values[1] != values[1].round())
    numbered = counts_from(0, top) or (counts_from(1, top) and has_fractions)
    second = body[1].cells[start : layout.columns.stop]
    numbered = numbered or (not layout.top_rows and _stands_out(top, second))
    # Beside labels, a header of times or wavelengths looks just like a row of data.
    rising = np.all(values[:2, 1:].real > values[:2, :-1].real, axis=1)
    axis_like = start > layout.empty_columns and not layout.top_rows and rising[0]
    if numbered or (axis_like and (not rising[1] or np.all(values[0] == values[0].round()))):
        yield f"kept row {body[0].number} as data, though it may only label the columns"
    first = [row.cells[start] for row in body]
    counts = len(body) > 2 and (counts_from(0, first) or counts_from(1, first))
    if counts or _stands_out(first, [row.cells[start + 1] for row in body]):
        yield f"kept column {start + 1} as data, though it may only label the rows"


def _stands_out(cells: list[str], neighbours: list[str]) -> bool:
    """Whether `cells` run one way, as an axis does, for longer than chance and `neighbours` do."""
    return len(cells) >= 8 and runs_one_way(cells) and not runs_one_way(neighbours)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _preview(cells: list[str]) -> str:
    text = ", ".join(cells[:20])
    return repr(text if len(text) <= 40 else text[:37] + "...")
