"""Running trials, and keeping each as soon as it is done."""

import time
import warnings
from pathlib import Path

import numpy as np
from tqdm import tqdm

import mmv_gpu as mmv
from benchmarks.paper.experiments import Contender, Experiment, Instance, Point
from benchmarks.problems import rmse
from benchmarks.records import Row, load, save

CRITERIA = ("primal", "change", "multiplier")
_SAVE_EVERY_SECONDS = 2


def run(path: Path, experiment: Experiment, trials: int) -> None:
    """Bring each method's errors at `path` up to `trials`; those it holds are not rerun."""
    _extend(path, experiment, "rmse", trials, experiment.together)


def run_timed(path: Path, experiment: Experiment, trials: int) -> None:
    """Likewise its times, for which each problem is solved alone."""
    _extend(path, experiment, "seconds", min(trials, experiment.timed), 1)


def _extend(path: Path, experiment: Experiment, measure: str, trials: int, together: int) -> None:
    cells = {Point(**cell["point"]): cell for cell in load(path).get("cells", [])}
    for point in experiment.points:
        cells.setdefault(point, {"point": point._asdict(), "rmse": {}, "seconds": {}})
    # Trial by trial, so that an interrupted run has covered the points evenly.
    work = sorted(
        (first, point, place, name)
        for point in experiment.points
        for place, name in enumerate(experiment.contenders)
        for first in range(len(cells[point][measure].setdefault(name, [])), trials, together)
    )
    saved = time.monotonic()
    try:
        for first, point, _, name in tqdm(work, desc=f"{path.stem}, {measure}", disable=None):
            instance = _draw(point, range(first, min(first + together, trials)))
            cells[point][measure][name] += _trial(experiment.contenders[name], instance)[measure]
            if time.monotonic() > saved + _SAVE_EVERY_SECONDS:
                save(path, {"cells": list(cells.values())})
                saved = time.monotonic()
    finally:
        if work:
            save(path, {"cells": list(cells.values())})


def count_trials(cell: Row) -> int:
    return min(map(len, cell["rmse"].values()), default=0)


def _draw(point: Point, seeds: range) -> Instance:
    drawn = [
        mmv.make_problem(
            *point[:4], snr_db=point.snr_db, seed=np.random.default_rng([seed, *point[:4]])
        )
        for seed in seeds
    ]
    phi, y, truth = drawn[0] if len(drawn) == 1 else map(np.stack, zip(*drawn, strict=True))
    return Instance(phi, y, truth, point.k)


def _trial(contender: Contender, instance: Instance) -> dict[str, list[float]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # failing is part of the experiment
        start = time.perf_counter()
        solution = contender(instance)
        elapsed = time.perf_counter() - start
    errors = np.atleast_1d(rmse(solution, instance.truth))
    return {"rmse": list(map(_rounded, errors)), "seconds": [_rounded(elapsed)]}


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def run_figure_1(path: Path, trials: int) -> None:
    """The three norms of stop rule (4.7), and the residual, averaged."""
    if load(path).get("trials", 0) >= trials:
        return
    phi, y, _, sparsity = _draw(Point(), range(trials))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mmv.ConvergenceWarning)
        published = mmv.solve(phi, y, sparsity, method="admm", tol=0, history=True).history
    assert published is not None
    means = {name: np.nanmean(np.atleast_2d(table), axis=0) for name, table in published.items()}
    curves = {name: [_rounded(value) for value in mean] for name, mean in means.items()}
    save(path, {"trials": trials, "curves": curves})
