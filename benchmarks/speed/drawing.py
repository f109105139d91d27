"""The plot of throughput on each device."""

from itertools import groupby
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.records import Row

_LABELS = {"N": "N  (M=1000, K=100, J=10)", "batch": "batch  (N=500, M=150, K=50, J=10)"}


def draw_devices(rows: list[Row], path: Path) -> None:
    figure = Figure((10, 3.8), layout="constrained")
    panels = dict(zip(_LABELS, figure.subplots(1, 2), strict=True))
    measured = [row for row in rows if "sweep" in row]
    places = sorted({row["where"] for row in measured})
    for (sweep, where, dtype), line in groupby(
        measured, lambda row: (row["sweep"], row["where"], row["dtype"])
    ):
        sizes, rates = zip(*((row["size"], row["problems/s"]) for row in line), strict=True)
        style = f"C{places.index(where)}o{'-' if dtype == 'float64' else '--'}"
        panels[sweep].loglog(sizes, rates, style, label=f"{where}, {dtype}")
    for sweep, axes in panels.items():
        axes.set(xlabel=_LABELS[sweep], ylabel="problems per second")
    panels["N"].legend()
    if absent := [row["where"] for row in rows if "not available" in row]:
        figure.suptitle(f"Not available: {', '.join(absent)}", fontsize=10)
    figure.savefig(path, dpi=100)
