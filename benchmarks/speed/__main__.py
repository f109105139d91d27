"""Measure speed and memory. Close other programs first: every part uses all cores."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias

from benchmarks.records import OUTPUT, Row, load, machine, markdown_table, save
from benchmarks.speed import (
    admm,
    allocator,
    blas,
    cells,
    cliffs,
    extremes,
    kernels,
    launches,
    limits,
    options,
    patches,
    peers,
    real,
    sharing,
    sweep,
    tables,
    tiny,
)
from benchmarks.speed.contestants import OURS

Part: TypeAlias = Callable[[bool, int], list[Row]]


def _on_our_kernel(part: Part, quick: bool, seed: int) -> list[Row]:
    """For a part with no other contestant. This process has already loaded its BLAS."""
    with blas.process_for(OURS) as process:
        return process.submit(part, quick, seed).result()


PARTS: dict[str, Part] = {
    "blas": blas.measure,
    "cells": cells.measure,
    "real": real.measure,
    "uncompiled": cells.measure_uncompiled,
    "sweep": sweep.measure,
    "hardest": cells.measure_hardest,
    "patches": patches.measure,
    "cliffs": partial(_on_our_kernel, cliffs.measure),
    "tiny": partial(_on_our_kernel, tiny.measure),
    "options": partial(_on_our_kernel, options.measure),
    "sharing": partial(_on_our_kernel, sharing.measure),
    "peers": peers.measure,
    "allocator": partial(_on_our_kernel, allocator.measure),
    "admm": partial(_on_our_kernel, admm.measure),
    "limits": partial(_on_our_kernel, limits.measure),
    "extremes": partial(_on_our_kernel, extremes.measure),
    "launches": launches.measure,
    "kernels": kernels.measure,
    "tables": tables.measure,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--quick", action="store_true", help="smaller sizes, fewer repeats")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--out", type=Path, default=OUTPUT / "speed")
    parser.add_argument("--report-only", action="store_true", help="show what OUT already holds")
    given = parser.parse_args(arguments)

    # The trial of kernels comes first, unless OUT holds one from a machine like this.
    trial = given.out / "blas.json"
    names = [name for name in given.only if name != "blas"]
    if "blas" in given.only or not (given.report_only or _is_from_here(load(trial))):
        names.insert(0, "blas")
    for name in names:
        path = given.out / f"{name}.json"
        if not given.report_only:
            print(f"Measuring {name} ...", flush=True)
            blas_kernels = {} if name == "blas" else blas.use(load(trial)["rows"])
            started = time.perf_counter()
            rows = PARTS[name](given.quick, given.seed)
            save(path, {"seed": given.seed, "kernels": blas_kernels, "rows": rows})
            print(f"That took {time.perf_counter() - started:.0f} s.")
        if stored := load(path).get("rows"):
            print(f"\n{markdown_table(stored)}\n", flush=True)
    print(f"Results are in {given.out}")


def _is_from_here(stored: Row) -> bool:
    here = machine()
    return all(stored.get("machine", {}).get(key) == here[key] for key in ("cpu", "versions"))


if __name__ == "__main__":
    main()
