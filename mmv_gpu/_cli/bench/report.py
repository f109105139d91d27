"""The benchmark's findings as a table, as JSON and as a picture."""

import json
import platform
from typing import NamedTuple

import numpy as np

from mmv_gpu import __version__
from mmv_gpu._cli.bench.timing import Timing
from mmv_gpu._cli.bench.workloads import Workload
from mmv_gpu._cli.files import atomic_write
from mmv_gpu._cli.picture import new_picture

_WORKLOAD_HEADING = "method: N, M, K, J × batch"


class Row(NamedTuple):
    workload: Workload
    is_shrunk: bool
    timings: dict[str, Timing]  # by column; the CPU's comes first

    @property
    def name(self) -> str:
        return f"{self.workload}{' (shrunk)' if self.is_shrunk else ''}"


class Report(NamedTuple):
    hardware: dict[str, str]  # by device
    notes: list[str]
    rows: list[Row]

    def table(self) -> str:
        """In Markdown, with its columns lined up."""
        cpu, *gpus = self.rows[0].timings
        lines = [[_WORKLOAD_HEADING, f"{cpu}, ms"]]
        for gpu in gpus:
            lines[0] += f"{gpu}, ms", "speed-up"
        for row in self.rows:
            lines.append([row.name, f"{1e3 * row.timings[cpu].seconds:,.1f}"])
            for seconds, speed_up, difference in (row.timings[gpu] for gpu in gpus):
                lines[-1] += f"{1e3 * seconds:,.1f}", "DIFFERS" if difference else f"{speed_up:.3g}"
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        for line in lines:
            line[:] = line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    def save_json(self, path: str) -> None:
        workloads = [
            {
                **row.workload._asdict(),
                "is_shrunk": row.is_shrunk,
                "timings": {name: timing._asdict() for name, timing in row.timings.items()},
            }
            for row in self.rows
        ]
        content = {
            "versions": {"mmv-gpu": __version__, "python": platform.python_version()},
            "hardware": self.hardware,
            "notes": self.notes,
            "workloads": workloads,
        }
        with atomic_write(path) as file:
            file.write(f"{json.dumps(content, indent=1)}\n".encode())

    def save_picture(self, path: str) -> None:
        """A bar for each time. A GPU's bars are marked with their speed-up."""
        columns = list(self.rows[0].timings)
        with new_picture(path, height=2.5 + 0.25 * len(self.rows) * len(columns)) as figure:
            axes = figure.add_subplot(xscale="log", xlabel="milliseconds", ylabel=_WORKLOAD_HEADING)
            places = np.arange(len(self.rows))
            thickness = 0.8 / len(columns)
            for at, column in enumerate(columns):
                timings = [row.timings[column] for row in self.rows]
                lengths = [1e3 * one.seconds for one in timings]
                bars = axes.barh(places + at * thickness, lengths, thickness, label=column)
                marks = ["DIFFERS" if one.difference else f"{one.speed_up:.3g}×" for one in timings]
                if at > 0:
                    axes.bar_label(bars, marks, padding=2, fontsize=8)
            axes.set_yticks(places + (0.8 - thickness) / 2, [row.name for row in self.rows])
            axes.margins(x=0.12, y=0.01)
            axes.invert_yaxis()
            figure.legend(loc="outside lower center", ncols=3)
            devices = [f"{label}: {name}" for label, name in self.hardware.items()]
            figure.suptitle("\n".join(devices + self.notes), fontsize=9, wrap=True)
