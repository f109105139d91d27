"""Rewrite the tables of the README and the docs from the JSON in benchmarks/results.

A table is rewritten if it follows a line `<!-- table: NAME -->`, for a NAME in `TABLES`.
"""

import argparse
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from benchmarks.records import Row, cell_text, load, markdown_table

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
_MARKED_TABLE = re.compile(r"(<!-- table: (.+) -->\n)(?:\n(?:\|.*\n)+)?")
_SIZE = "N, M, K, J × batch"
_SUMMARIES = ("geometric mean", "worst")


def _stored(name: str, key: str = "rows") -> list[Row]:
    """FileNotFoundError if it has not been measured."""
    path = RESULTS / f"{name}.json"
    if not path.exists():
        raise FileNotFoundError(f"{path.relative_to(ROOT)} is absent")
    return list(load(path)[key])


def _without(keys: tuple[str, ...], name: str, key: str = "rows") -> list[Row]:
    return [{one: row[one] for one in row if one not in keys} for row in _stored(name, key)]


def _speed(ratio: float) -> str:
    return cell_text(float(f"{ratio:.2g}"))


def _speeds(row: Row) -> str:
    return f"{_speed(row['given'])}, {_speed(row['unknown'])}"


def _error(error: float) -> str:
    return "exact" if error < 1e-10 else cell_text(error)


def _title(row: Row) -> str:
    return f"**{row['cell']}**" if row["cell"] in _SUMMARIES else str(row["cell"])


def _planted(name: str) -> list[Row]:
    table = []
    for row in _stored(name):
        is_cell = row["cell"] not in _SUMMARIES
        line = {
            "Cell": _title(row),
            _SIZE: row.get(_SIZE, ""),
            "SPAMS, ms": row.get("peer's ms", ""),
            "Speed: given, unknown": _speeds(row),
        }
        if is_cell:
            errors = _error(row["error given"]), _error(row["error unknown"])
            line["SPAMS's error"] = _error(row["peer's error"])
            line["Ours: given, unknown"] = ", ".join(errors)
        table.append(line)
    return table


def _cells() -> list[Row]:
    pairs = zip(_planted("speed/cells"), _stored("speed/uncompiled"), strict=True)
    return [{**line, "Speed, uncompiled": _speeds(uncompiled)} for line, uncompiled in pairs]


def _real() -> list[Row]:
    return [
        {
            "Cell": _title(row),
            _SIZE: row.get(_SIZE, ""),
            "SPAMS, ms": row.get("SPAMS's ms", ""),
            "SPAMS's residual": row.get("SPAMS's residual", ""),
            "Default: speed": _speed(row["speed, default"]),
            "Default: residual": f"{row['residual, default']:.3f}",
            "Greedy: speed": _speed(row["speed, greedy"]),
            "Greedy: residual": f"{row['residual, greedy']:.3f}",
        }
        for row in _stored("speed/real")
        if "skipped" not in row
    ]


def _headline() -> list[Row]:
    """The best and the worst planted cells, every real cell, and the mean of each kind."""
    *planted, planted_mean, _ = _stored("speed/cells")
    *real, real_mean, _ = (row for row in _stored("speed/real") if "skipped" not in row)
    shown = {
        "planted, best": max(planted, key=lambda row: row["given"]),
        "planted, worst": min(planted, key=lambda row: min(row["given"], row["unknown"])),
        f"**planted, geometric mean of {len(planted)}**": planted_mean,
        **{row["cell"]: row for row in real},
        f"**real, geometric mean of {len(real)}**": real_mean,
    }
    return [_headline_row(name, row) for name, row in shown.items()]


def _headline_row(name: str, row: Row) -> Row:
    speeds = {
        "K given": row.get("given", row.get("speed, default")),
        "K unknown": row.get("unknown"),
        "Greedy": row.get("speed, greedy"),
    }
    line = {"Signals": name, _SIZE: row.get(_SIZE, "")}
    line |= {heading: f"{_speed(speed)}×" if speed else "" for heading, speed in speeds.items()}
    if "error given" in row:
        line["Error"] = _error(row["error given"])
        line["SPAMS's"] = _error(row["peer's error"])
    if "SPAMS's residual" in row:
        line["Error"] = _error(row["residual, default"] * row["SPAMS's residual"])
        line["SPAMS's"] = _error(row["SPAMS's residual"])
    return line


def _sweep() -> list[Row]:
    rows = [row for row in _stored("speed/sweep") if "peer" in row]
    spams = [row for row in rows if row["peer"] == "SPAMS"]
    groups = {
        "SPAMS": spams,
        "SPAMS, where it takes over 2 ms": [row for row in spams if row["peer's ms"] > 2],
        "our `somp`": [row for row in rows if row["peer"] != "SPAMS"],
    }
    summaries: dict[str, Callable[[list[float]], float]] = {
        "Geometric mean: given, unknown": geometric_mean,
        "Worst": min,
        "Best": max,
    }
    table = []
    for name, group in groups.items():
        line: Row = {"Against": name, "Problems": len(group)}
        for heading, summary in summaries.items():
            both = {key: summary([row[key] for row in group]) for key in ("given", "unknown")}
            line[heading] = _speeds(both)
        table.append(line)
    return table


def _peers() -> list[Row]:
    lines: dict[str, Row] = {}
    for row in _stored("speed/peers"):
        if "ms" in row:
            is_ours = row["solver"] == "mmv-gpu"
            time = f"{_speed(row['ms'])} ms" if is_ours else f"{_speed(row['times ours'])}×"
            line = lines.setdefault(row["solver"], {"Solver": row["solver"]})
            line[row["cell"]] = f"{time} ({_error(row['error'])})"
    return list(lines.values())


def _allocator() -> list[Row]:
    ratios = {row["cell"]: _speed(row["times the CPU"]) for row in _stored("speed/allocator")}
    return [{"Cell": "Times the CPU", **ratios}]


def _launches() -> list[Row]:
    titles = {
        "auto, batch of 256, 20 dB": "batch of 256, 20 dB",
        "greedy, batch of 256, 20 dB": "the same, greedy",
        "auto, batch of 256, 20 dB, sparsity unknown": "the same, K unknown",
        "auto, batch of 256, 20 dB, from the host": "the same, Y on the host",
        "not sparse, batch of 250": "250 signals that are not sparse",
        "not sparse, batch of 1000": "1,000 of them",
        "auto": "one problem, exact",
        "auto, 20 dB, sparsity unknown": "one problem, 20 dB, K unknown",
        "auto, K=100, 10 dB": "one problem, K=100, 10 dB",
        "auto, 100000, 1000, 100, 10 × 1, 20 dB": "N=100,000, M=1,000, K=100, 20 dB",
        "admm, 100 iterations": "`admm`, 100 iterations",
    }
    headings = {
        "CuPy launches": "Launches",
        "CuPy waits": "Waits",
        "bytes up, a problem": "Bytes up, a problem",
        "bytes down, a problem": "Bytes down, a problem",
        "float64 share, %": "Float64, %",
        "PyTorch operations": "PyTorch's operations",
        "PyTorch waits": "PyTorch's waits",
    }
    rows = {row["solve"]: row for row in _stored("speed/launches")}
    return [
        {"Solve": title, **{heading: rows[name].get(key, "") for key, heading in headings.items()}}
        for name, title in titles.items()
        if name in rows
    ]


def _sparse_code() -> list[Row]:
    share = "Residual, as a share"
    return [{**row, share: f"{row[share]:.4f}"} for row in _stored("pytorch")]


TABLES: dict[str, Callable[[], list[Row]]] = {
    "headline": _headline,
    "cells": _cells,
    "real": _real,
    "sweep": _sweep,
    "hardest": lambda: _planted("speed/hardest")[: -len(_SUMMARIES)],
    "peers": _peers,
    "allocator": _allocator,
    "launches": _launches,
    "kernels": partial(_stored, "speed/kernels"),
    "extremes": partial(_without, ("right rows, %", "error"), "speed/extremes"),
    **{
        name: partial(_stored, f"speed/{name}")
        for name in ("blas", "patches", "cliffs", "tiny", "options", "sharing", "admm", "limits")
    },
    "sparse code": _sparse_code,
    "sparse code counts": partial(_stored, "pytorch", "counts"),
    "dictionary learning": partial(_stored, "dictionary_learning"),
    "pruning": partial(_stored, "pruning"),
    "ablation": partial(_stored, "ablation", "summary"),
    "recovery": partial(_stored, "recovery", "rates"),
    "optima": partial(_stored, "recovery", "optima"),
}


def rewritten(page: str) -> str:
    """The page with its marked tables made anew. One that lacks its results stays as it is."""

    def table(marked: re.Match[str]) -> str:
        marker, name = marked.groups()
        try:
            return f"{marker}\n{markdown_table(TABLES[name]())}\n"
        except FileNotFoundError as error:
            print(f"The table {name} is left as it is: {error}")
            return marked.group()

    return _MARKED_TABLE.sub(table, page)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        page = path.read_text(encoding="utf-8")
        if (new := rewritten(page)) != page:
            path.write_text(new, encoding="utf-8")
            print(f"Rewrote {path.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
