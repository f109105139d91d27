"""What the user says about one input: its header, its index and the columns to take."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from mmv_gpu._cli.files.errors import FileError


@dataclass(frozen=True)
class Selection:
    """None leaves a choice to the file. Messages name flags as `{flag}-header` and so on."""

    flag: str = "--phi"
    header: bool | int | None = None
    """Whether there is one, or how many rows are above the numbers."""
    index: bool | None = None
    columns: str | None = None
    taken: tuple[int, ...] = ()
    """Columns that another input takes from the same file."""
    missing: bool = False  # whether empty cells and the like become NaN
    keep_blank: bool = False  # whether blank rows do, too
    keep_edges: bool = False  # whether a first row of dashes and named empty columns do
    transpose: bool = False
    """Whether the file's rows are the input's columns. The other fields describe the file."""

    def choose_columns(self, names: Sequence[str], width: int, data: range) -> list[int]:
        """Positions from 0 among `width` columns, of which `data` seem to hold numbers."""
        if self.columns is None:
            if rest := sorted(set(data) - set(self.taken)):
                return rest
            raise FileError(f"no column is left; choose some with {self.flag}-columns")
        items = [self.columns] if self.columns in names else self.columns.split(",")
        chosen = [at for item in items for at in self._span(item.strip(), names, width, data)]
        column, count = Counter(chosen).most_common(1)[0]
        if count > 1:
            raise FileError(f"{self.flag}-columns takes column {column + 1} more than once")
        return chosen

    def _span(self, item: str, names: Sequence[str], width: int, data: range) -> range:
        # Names can hold the signs of a range, so each of those is tried as the divider.
        ranges = [(item[: at.start()], item[at.end() :]) for at in re.finditer("[:-]", item)]
        for labels in (names, [str(number) for number in range(1, width + 1)]):
            for first, last in [(item, item), *ranges] if item else []:
                counts = [labels.count(end) for end in (first, last) if end]
                if not all(counts):
                    continue
                if max(counts, default=1) > 1:
                    raise FileError(f"{self.flag}-columns: {item!r} fits several; give numbers")
                start = labels.index(first) if first else data.start
                if span := range(start, labels.index(last) + 1 if last else data.stop):
                    return span
                raise FileError(f"{self.flag}-columns: the range {item!r} runs backwards")
        named = f" and named {abridged(names)}" if names else ", and no header names them"
        raise FileError(
            f"{self.flag}-columns: {item!r} is no column or range; "
            f"the columns are numbered 1 to {width}{named}"
        )


def abridged(cells: Sequence[str]) -> str:
    """The first few and the last, quoted."""
    shown = cells if len(cells) <= 5 else [*cells[:3], "...", cells[-1]]
    return repr(", ".join(cell.strip()[:40] for cell in shown))
