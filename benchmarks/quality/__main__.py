"""Check the default method against the record of quality, or rewrite the record."""

import argparse

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.quality import record
from benchmarks.quality.cells import CELLS, count_solved

PATH = record.FOLDER / "cells.json"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("--only", default="", help="the cells whose names hold this text")
    record.add_arguments(parser)
    options = parser.parse_args(arguments)
    cells = [cell for cell in CELLS if options.only in str(cell)]
    if not cells:
        parser.error(f"no cell has {options.only!r} in its name")
    with threadpool_limits(1):
        counts = {
            str(cell): record.Count(count_solved(cell), cell.case.batch)
            for cell in tqdm(cells, disable=None)
        }
    record.settle(PATH, counts, options)


if __name__ == "__main__":
    main()
