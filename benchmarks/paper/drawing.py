"""Tables and plots, made from the saved results alone."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.experiments import PHASE_EIGHTHS, PHASE_MS, PHASE_N, Point
from benchmarks.paper.running import CRITERIA, count_trials
from benchmarks.records import Row, load, markdown_table

_SUCCESS = 1e-5
_SWEEPS: dict[str, tuple[str, Callable[[Point], float]]] = {
    "figure2": ("K  (N=500, M=150, J=10)", lambda point: point.k),
    "figure3": ("N/M  (N=500, K=50, J=10)", lambda point: round(point.n / point.m, 1)),
    "figure4": ("J  (N=500, M=150, K=50)", lambda point: point.j),
    "figure5": ("N  (M=N/3, K=N/10, J=10)", lambda point: point.n),
}


def report(path: Path) -> str:
    """Draw the results at `path` beside it, and return their table, if they have one."""
    content, name = load(path), path.stem
    cells = [cell for cell in content.get("cells", []) if count_trials(cell)]
    figure = Figure((10, 3.8), layout="constrained")
    table = ""
    if "curves" in content:
        _draw_criteria(figure, content)
    elif not cells:
        return ""
    elif name.startswith("table"):
        return _summary(cells[0])
    elif name == "phase":
        _draw_phases(figure, cells)
    elif name == "noise":
        _draw_noise(figure, cells)
    else:
        table = _draw_sweep(figure, cells, *_SWEEPS[name])
    figure.savefig(path.with_suffix(".png"), dpi=100)
    return table


def _summary(cell: Row) -> str:
    return markdown_table([
        {
            "method": name,
            "trials": len(errors),
            "mean RMSE": float(np.mean(errors)),
            "its deviation": float(np.std(errors)),
            "mean seconds": float(np.mean(cell["seconds"][name])),
        }
        for name, errors in cell["rmse"].items()
    ])  # fmt: skip


def _percent(errors: Sequence[float]) -> int:
    return round(100 * float(np.mean(np.less(errors, _SUCCESS))))


def _trials(cells: Sequence[Row]) -> str:
    counts = sorted({count_trials(cell) for cell in cells})
    return f"{counts[0]} trials" if len(counts) == 1 else f"{counts[0]} to {counts[-1]} trials"


def _style(name: str, index: int) -> dict[str, Any]:
    # Hollow markers of different shapes stay apart where the curves coincide.
    rival = {"color": f"C{index - 1}", "marker": "os^v<>DPX*+"[index], "fillstyle": "none"}
    ours = {"color": "black", "marker": "o", "linewidth": 2.5, "zorder": 1}
    return {"label": name, **(ours if name == "auto" else {**rival, "linewidth": 1.2})}


def _draw_sweep(
    figure: Figure, cells: Sequence[Row], label: str, place: Callable[[Point], float]
) -> str:
    success, time = figure.subplots(1, 2)
    places = [place(Point(**cell["point"])) for cell in cells]
    rows = []
    for index, name in enumerate(cells[0]["rmse"]):
        percents = [_percent(cell["rmse"][name]) for cell in cells]
        medians = [np.median(cell["seconds"][name]) for cell in cells]
        success.plot(percents, **_style(name, index))
        time.semilogy(medians, **_style(name, index))
        rows.append({label: name, **dict(zip(map(str, places), percents, strict=True))})
    for axes, measure in ((success, "recovered, %"), (time, "median seconds")):
        axes.set(xlabel=label, ylabel=measure)
        axes.set_xticks(range(len(places)), map(str, places))
    success.set(ylim=(-4, 104), title=_trials(cells))
    time.set(title=f"{len(cells[0]['seconds']['auto'])} trials")
    _legend(figure, success)
    return markdown_table(rows)


def _draw_criteria(figure: Figure, content: Row) -> None:
    norms, residuals = figure.subplots(1, 2)
    curves = content["curves"]
    for name, label in zip(CRITERIA, ("‖B − S‖", "‖ΔS‖", "‖L‖"), strict=True):
        norms.semilogy(np.arange(len(curves[name])) + 1, curves[name], label=label)
    norms.axhline(1e-6, color="grey", linestyle=":", label="stop rule")
    norms.set(xlabel="iteration", ylabel="mean norm", title=f"admm, {content['trials']} trials")
    residuals.semilogy(np.arange(len(curves["residual"])) + 1, curves["residual"])
    residuals.set(xlabel="iteration", ylabel="mean ‖Y − ΦS‖ / ‖Y‖")
    norms.legend()


def _draw_noise(figure: Figure, cells: Sequence[Row]) -> None:
    error, excess = figure.subplots(1, 2)
    levels = [cell["point"]["snr_db"] for cell in cells]
    medians = {name: [np.median(one["rmse"][name]) for one in cells] for name in cells[0]["rmse"]}
    for index, (name, values) in enumerate(medians.items()):
        error.semilogy(levels, values, **_style(name, index))
        excess.plot(levels, np.divide(values, medians["true rows"]), **_style(name, index))
    label = "SNR, dB  (N=500, M=150, K=75, J=10)"
    error.set(xlabel=label, ylabel="median RMSE", title=_trials(cells))
    excess.set(xlabel=label, ylabel="over that of the true rows", ylim=(0.9, 3))
    _legend(figure, error)


def _draw_phases(figure: Figure, cells: Sequence[Row]) -> None:
    names, columns = list(cells[0]["rmse"]), sorted({cell["point"]["j"] for cell in cells})
    figure.set_size_inches(14, 5.5)
    grid = figure.subplots(len(columns), len(names), sharex=True, sharey=True, squeeze=False)
    for j, row in zip(columns, grid, strict=True):
        for name, axes in zip(names, row, strict=True):
            rates = np.full((len(PHASE_EIGHTHS), len(PHASE_MS)), np.nan)
            for cell in cells:
                point = Point(**cell["point"])
                if point.j == j:
                    at = 8 * point.k // point.m - 1, PHASE_MS.index(point.m)
                    rates[at] = _percent(cell["rmse"][name])
            shares = np.divide(PHASE_MS, PHASE_N), np.divide(PHASE_EIGHTHS, 8)
            mesh = axes.pcolormesh(*shares, rates, vmin=0, vmax=100)
            axes.set_title(f"{name}: {np.nanmean(rates):.0f}%", fontsize=10)
        row[0].set_ylabel(f"J={j}\nK/M")
    figure.supxlabel(f"M/N  (N={PHASE_N}, {_trials(cells)} a cell; titles give the mean)")
    figure.colorbar(mesh, ax=grid, label="recovered, %", pad=0.01)


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
