"""Are rows true as often as `probability=True` says? Run `python -m benchmarks.probability`.

With `--times` it measures instead what the probabilities add to the time of a batch.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import mmv_gpu as mmv
from benchmarks.problems import GROUP_SIZE, Case
from benchmarks.records import OUTPUT, Row, markdown_table, save
from benchmarks.speed.timing import timings

SIZES = [Case(120, 48, 9, 4, 2000), Case(255, 64, 9, 1, 2000), Case(501, 150, 51, 10, 300)]
KINDS = ("", "coherent", "complex", "non-negative", "grouped", "80 dB range")
SNRS_DB = (0, 5, 10, 15)
COUNTS = ("K given", "K found", "noise_std")
BINS = 5
LEAST_EVENTS = 200
"""A bin with fewer rows, or a support with fewer errors, says too little to be compared."""


def cases(kind: str, snrs_db: tuple[float | None, ...] = SNRS_DB) -> Iterator[Case]:
    for size, snr_db in product(SIZES, snrs_db):
        k = size.k // GROUP_SIZE if kind == "grouped" else size.k
        yield size._replace(k=k, snr_db=snr_db, kind=kind)


def prepared(case: Case, count: str, seed: int) -> tuple[partial[mmv.Result], Any]:
    """The call of `solve`, and the true support (B, N)."""
    phi, y, truth = case.draw(seed)
    noise_std = np.sqrt(np.mean(abs(y - phi @ truth) ** 2, axis=(1, 2)))
    told: dict[str, Row] = {"K given": {"sparsity": case.k}, "noise_std": {"noise_std": noise_std}}
    return partial(mmv.solve, phi, y, **case.options, **told.get(count, {})), truth.any(axis=2)


def tally(chances: NDArray[Any], support: NDArray[Any], is_true: NDArray[Any]) -> Row:
    """Sums that can be pooled: three for each bin of probability, and two squared errors."""
    bins = np.minimum(chances * BINS, BINS - 1).astype(int).ravel()
    return {
        "rows": np.bincount(bins, minlength=BINS).tolist(),
        "said": np.bincount(bins, chances.ravel(), BINS).round(2).tolist(),
        "true": np.bincount(bins, is_true.ravel(), BINS).tolist(),
        "brier": round(float(np.sum((chances - is_true) ** 2)), 2),
        "errors": int(np.sum(support != is_true)),
    }


def reliability(cells: list[Row]) -> tuple[NDArray[Any], NDArray[Any]]:
    """In each bin with enough rows: their mean probability, and the share that is true."""
    rows, said, true = (np.sum([one[key] for one in cells], 0) for key in ("rows", "said", "true"))
    full = rows >= LEAST_EVENTS
    return said[full] / rows[full], true[full] / rows[full]


def largest_gap(cells: list[Row]) -> float:
    """Above zero where rows are true more often than is said."""
    said, true = reliability(cells)
    return round(float(max(true - said, key=abs)), 2)


def brier_ratio(cells: list[Row]) -> float:
    return round(float(sum(one["brier"] for one in cells) / sum(one["errors"] for one in cells)), 2)


def summary(cells: list[Row]) -> Row:
    erring = [one for one in cells if one["errors"] >= LEAST_EVENTS]
    return {
        "gap, pooled": largest_gap(cells),
        "gap, worst batch": max((largest_gap([one]) for one in cells), key=abs),
        "Brier ratio, pooled": brier_ratio(cells),
        "Brier ratio, worst batch": max(brier_ratio([one]) for one in erring),
    }


def having(cells: list[Row], **wanted: object) -> list[Row]:
    return [one for one in cells if wanted.items() <= one.items()]


def draw_diagram(cells: list[Row], path: Path) -> None:
    figure = Figure(figsize=(7, 6.4), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey=True)
    matrices = [("", "Gaussian Φ", 0.1), ("coherent", "Neighbours correlated 0.95", 0.15)]
    panels = product(matrices, COUNTS[:2])
    for ax, ((kind, title, band), count) in zip(axes.flat, panels, strict=True):
        ax.fill_between([0, 1], [-band, 1 - band], [band, 1 + band], color="0.92")
        ax.plot([0, 1], [0, 1], color="0.6", linewidth=1)
        for snr_db in SNRS_DB:
            curve = reliability(having(cells, kind=kind, count=count, snr_db=snr_db))
            ax.plot(*curve, "o-", markersize=4, label=f"{snr_db} dB")
        ax.set(xlim=(0, 1), ylim=(0, 1))
        ax.set_title(f"{title}, {count}", fontsize=10)
    axes[0, 0].legend(frameon=False)
    figure.supxlabel("probability given", fontsize=10)
    figure.supylabel("share of those rows that is true", fontsize=10)
    figure.savefig(path, dpi=100)


def measure_calibration(seed: int) -> None:
    cells, table = [], []
    for kind, count in product(KINDS, COUNTS):
        for case in cases(kind):
            solve, is_true = prepared(case, count, seed)
            result = solve(probability=True)
            sums = tally(np.asarray(result.probability), result.support, is_true)
            cells.append(case._asdict() | {"count": count} | sums)
        own = having(cells, kind=kind, count=count)
        table.append({"kind": kind or "Gaussian", "count": count} | summary(own))
    save(OUTPUT / "probability.json", {"seed": seed, "cells": cells})
    draw_diagram(cells, OUTPUT / "reliability.png")
    print(markdown_table(table))


def measure_times(seed: int) -> None:
    cells, table = [], []
    for kind, count in product(KINDS, COUNTS[:2]):
        for case in cases(kind, (5, 15, None)):
            solve = prepared(case, count, seed)[0]
            calls = 2 * [solve, partial(solve, probability=True)]
            times = [min(timings(call, 0.1)) for call in calls]
            ratio = min(times[1::2]) / min(times[::2])
            cells.append(case._asdict() | {"count": count, "ratio": round(ratio, 2)})
        ratios = [one["ratio"] for one in having(cells, kind=kind, count=count)]
        extent = {"least": min(ratios), "median": float(np.median(ratios)), "most": max(ratios)}
        table.append({"kind": kind or "Gaussian", "count": count} | extent)
    save(OUTPUT / "probability_times.json", {"seed": seed, "cells": cells})
    print(markdown_table(table))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", action="store_true", help="time with and without probabilities")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    (measure_times if arguments.times else measure_calibration)(arguments.seed)


if __name__ == "__main__":
    main()
