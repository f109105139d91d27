"""Read a text table as people save it, and say what was skipped."""

import re
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu._cli.files.compressed import expanded_size
from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.selection import Selection
from mmv_gpu._cli.files.table_decimals import is_one_column_of_decimals
from mmv_gpu._cli.files.table_layout import find_layout
from mmv_gpu._cli.files.table_text import find_delimiter, read_blocks, split_rows
from mmv_gpu._cli.files.table_values import Converter

# The layout is found from the top: enough to pass long comments, and five of the longest lines.
_HEAD_LINES, _HEAD_CHARACTERS = 20_000, 400_000
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum):?", re.IGNORECASE)


def read_table(path: Path, selection: Selection) -> Loaded:
    """Return the table as (rows, columns), in float64 or complex128."""
    size, head = expanded_size(path), _read_head(path)
    delimiter = find_delimiter(head)
    if delimiter == "," and is_one_column_of_decimals(head, ".tsv" in path.name.lower()):
        delimiter = ";"
    layout = find_layout(head, delimiter, selection)
    convert = Converter(layout, delimiter, selection.flag)

    # A bytearray grows in place, where joining the blocks would take twice the memory.
    values, dtype, read, checked, last = bytearray(), convert.dtype, 0, 0, ""
    for start, lines, characters in read_blocks(path):
        body, read = lines[max(layout.first_line - start, 0) :], read + characters
        if final := next((line for line in reversed(body) if line.strip(f"{delimiter} \t")), ""):
            part, last = convert(body, max(start, layout.first_line)), final
            if convert.dtype is not dtype:
                values, dtype = bytearray(np.frombuffer(values).astype(complex).data), complex
            values += part.tobytes()
            if len(values) > 2 * checked:  # asking the system costs as much as a small block
                checked = len(values)
                require_memory(checked * (size - read) // read, "the rest of the table")
    array: NDArray[Any] = np.frombuffer(values, dtype).reshape(-1, len(layout.columns))

    guesses, notes = layout.guesses, ["read commas as decimal marks"] * (convert.mark == ",")
    if blank := start - 1 + len(lines) - layout.top_rows - len(array):
        guesses.append(f"skipped {blank} blank or comment row{'s' * (blank > 1)}")
    label = next(split_rows([last], delimiter)).cells[: min(layout.columns)]
    if len(array) > 1 and (total := next(filter(_TOTAL.fullmatch, map(str.strip, label)), "")):
        with np.errstate(all="ignore"):
            adds_up = np.allclose(array[-1], array[:-1].sum(axis=0), rtol=0.01, atol=0)
        verb, being = ("skipped", "is") if adds_up else ("kept", "is not")
        guesses.append(f"{verb} the last row, {total!r}: it {being} the sum of the others")
        array = array[:-1] if adds_up else array
    names = tuple(layout.names[at] for at in layout.columns) if layout.names else ()
    return Loaded(array, path, (*guesses, *notes), tuple(guesses), names, tuple(layout.columns))


def _read_head(path: Path) -> list[str]:
    head, characters = [], 0
    for line in islice((line for _, lines, _ in read_blocks(path) for line in lines), _HEAD_LINES):
        head.append(line)
        if (characters := characters + min(len(line), _HEAD_CHARACTERS // 5)) >= _HEAD_CHARACTERS:
            break
    return head
