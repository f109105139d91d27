"""The stored counts, and the rules by which they are checked and rewritten."""

import argparse
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import mmv_gpu as mmv

FOLDER = Path(__file__).parent
ALLOWANCE = 3
"""Another machine's rounding sends a few searches astray: so many, and 1% of the problems."""


class Count(NamedTuple):
    solved: int
    problems: int


@dataclass(frozen=True)
class Entry:
    problems: int
    today: int  # solved when the record was last rewritten
    best: int  # the most that were ever solved, by a release or between two
    releases: dict[str, int] = field(default_factory=dict)
    reason: str = ""  # why `today` is below `best`

    def is_below(self, solved: int, mark: int, allowance: int = ALLOWANCE) -> bool:
        return solved < mark - allowance - self.problems // 100


Record: TypeAlias = dict[str, Entry]


def read(path: Path) -> Record:
    stored = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    return {cell: Entry(**fields) for cell, fields in stored.items()}


def write(path: Path, record: Record) -> None:
    """A cell a line, for readable diffs."""
    lines = [
        json.dumps({cell: asdict(entry)}, ensure_ascii=False)[1:-1]
        for cell, entry in record.items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def faults(record: Record, counts: Mapping[str, Count], allowance: int = ALLOWANCE) -> list[str]:
    """A line for each cell that has fallen, or that the record lacks."""
    lines = []
    for cell, count in counts.items():
        entry = record.get(cell)
        if entry is None:
            lines.append(f"{cell}: not in the record")
        elif entry.is_below(count.solved, entry.today, allowance):
            lines.append(f"{cell}: {count.solved} of {count.problems}, was {entry.today}")
    return lines


def rewritten(
    record: Record, counts: Mapping[str, Count], reason: str = "", allowance: int = ALLOWANCE
) -> Record:
    """The record with these counts as today's. A cell newly below its best gets `reason`."""
    new = dict(record)
    unexplained = []
    for cell, (solved, problems) in counts.items():
        entry = record.get(cell, Entry(problems, solved, solved))
        if not entry.is_below(solved, entry.best, allowance):
            entry = replace(entry, reason="")
        elif not entry.reason or entry.is_below(solved, entry.today, allowance):
            entry = replace(entry, reason=reason)
            if not reason:
                unexplained.append(f"{cell}: {solved} of {problems}, and {entry.best} at best")
        new[cell] = replace(entry, today=solved, best=max(solved, entry.best))
    if unexplained:
        raise ValueError("\n".join([*unexplained, "Mend these cells, or give a --reason."]))
    return new


def with_release(record: Record, counts: Mapping[str, Count], version: str) -> Record:
    """The record with these counts as those of a release."""
    new = dict(record)
    for cell, (solved, problems) in counts.items():
        entry = record.get(cell, Entry(problems, solved, solved))
        releases = dict(sorted({**entry.releases, version: solved}.items()))
        new[cell] = replace(entry, releases=releases, best=max(solved, entry.best))
    return new


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rewrite", action="store_true", help="store the counts as today's")
    parser.add_argument("--reason", default="", help="why cells fell; it is stored with them")
    parser.add_argument("--release", action="store_true", help="store them under the version")


def settle(
    path: Path, counts: Mapping[str, Count], options: argparse.Namespace, allowance: int = ALLOWANCE
) -> None:
    """Check the counts against the record, or store them, as `options` say. Exit on a fault."""
    record = read(path)
    if options.release:
        record = with_release(record, counts, mmv.__version__)
    if options.rewrite:
        try:
            record = rewritten(record, counts, options.reason, allowance)
        except ValueError as error:
            raise SystemExit(str(error)) from None

    known = [record[cell] for cell in counts if cell in record]
    print(
        f"Solved {sum(count.solved for count in counts.values())}",
        f"of {sum(count.problems for count in counts.values())} problems in {len(counts)} cells.",
        f"The record has {sum(entry.today for entry in known)},",
        f"and {sum(entry.best for entry in known)} with each cell at its best.",
        f"{sum(bool(entry.reason) for entry in known)} of its cells are below their best.",
    )
    if options.release or options.rewrite:
        write(path, record)
    elif lines := faults(record, counts, allowance):
        raise SystemExit("\n".join([*lines, "Mend these cells, or --rewrite with a --reason."]))
