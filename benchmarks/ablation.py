"""What each stage and each test of the stop rule is worth: `python -m benchmarks.ablation`.

It solves the cells of the record of quality without one part of the search at a time.
"""

import argparse
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.quality.cells import CELLS, Batch, draw
from benchmarks.records import OUTPUT, Row, markdown_table, save

STAGES = (
    "whitening",
    "multistart",
    "shifts",
    "backward elimination",
    "VAMP",
    "M-SBL",
    "expectation propagation",
)


def variants() -> Iterator[tuple[str, AbstractContextManager[object]]]:
    """The search as it is, and then without one of its parts at a time."""
    from mmv_gpu._methods.auto import search, stop_rule

    every = search.stages

    def without(name: str, *arguments: Any) -> list[Any]:
        return [stage for stage in every(*arguments) if stage.name != name]

    yield "nothing", nullcontext()
    for name in STAGES:
        yield name, patch.object(search, "stages", partial(without, name))
    yield "the test for coincidence", patch.object(stop_rule, "_BEYOND_CHANCE", 1e-9)
    yield "the test for a close call", patch.object(stop_rule, "_DECISIVE_NATS", -math.inf)
    yield "the test for a narrow pass", patch.object(stop_rule, "_NARROW_PASS", -1)
    yield "the test for a high load", patch.object(stop_rule, "_HIGH_LOAD", -1)


def measure(batch: Batch) -> Row:
    """The problems solved, and the CPU time."""
    started = time.process_time()
    result = batch.solve()
    seconds = time.process_time() - started
    return {"solved": batch.count_solved(result.solution), "seconds": seconds}


def compared(name: str, rows: list[Row], whole: list[Row]) -> Row:
    losses = [full["solved"] - row["solved"] for row, full in zip(rows, whole, strict=True)]
    return {
        "without": name,
        "solved": sum(row["solved"] for row in rows),
        "lost": sum(losses),
        "most lost on": rows[int(np.argmax(losses))]["cell"] if max(losses) > 0 else "",
        "CPU time": sum(row["seconds"] for row in rows) / sum(row["seconds"] for row in whole),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the cells whose names hold this text")
    parser.add_argument("--out", type=Path, default=OUTPUT)
    options = parser.parse_args(arguments)
    cells = [cell for cell in CELLS if options.only in str(cell)]
    if not cells:
        parser.error(f"no cell has {options.only!r} in its name")

    found: dict[str, list[Row]] = defaultdict(list)
    with threadpool_limits(1):
        draw(cells[0]).solve()  # so that imports are not timed
        for cell in tqdm(cells, disable=None):  # variants take turns, as the machine's pace drifts
            batch = draw(cell)
            for name, variant in variants():
                with variant:
                    found[name].append({"cell": str(cell), **measure(batch)})
    table = [compared(name, rows, found["nothing"]) for name, rows in found.items()]
    problems = sum(cell.case.batch for cell in cells)
    save(options.out / "ablation.json", {"problems": problems, "summary": table})
    print(f"Of {problems} problems:", markdown_table(table), sep="\n\n")


if __name__ == "__main__":
    main()
