"""Rerun the paper's tables 2 to 4 and figures 1 to 5, a phase diagram and a noise curve.

Results are saved as they come, and a second run goes on where the first one stopped.
"""

import argparse
from pathlib import Path

import mmv_gpu as mmv
from benchmarks.paper.drawing import report
from benchmarks.paper.experiments import EXPERIMENTS, TABLE_1, Instance
from benchmarks.paper.running import run, run_figure_1, run_timed
from benchmarks.records import OUTPUT

NAMES = ["figure1", *EXPERIMENTS]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--quick", action="store_true", help="one trial, and fewer dear points")
    parser.add_argument("--trials", type=int, default=100, help="tables and figure 1 stop at 10")
    parser.add_argument("--out", type=Path, default=OUTPUT / "paper")
    parser.add_argument("--report-only", action="store_true", help="draw what OUT already holds")
    options = parser.parse_args(arguments)
    trials = 1 if options.quick else options.trials
    if trials < 1:
        parser.error("--trials must be at least 1")
    if not options.report_only:
        _warm_up()
    for name in options.only:
        path = options.out / f"{name}.json"
        if not options.report_only:
            _run(name, path, trials, options.quick)
        if table := report(path):
            print(f"\n{name}\n\n{table}")
    print(f"\nResults and plots are in {options.out}")


def _warm_up() -> None:
    """So that no timed trial pays for an import."""
    for contender in TABLE_1.values():
        contender(Instance(*mmv.make_problem(60, 30, 3, 4), 3))


def _run(name: str, path: Path, trials: int, quick: bool) -> None:
    if name == "figure1":
        run_figure_1(path, min(trials, 10))
        return
    experiment = EXPERIMENTS[name]
    if quick:
        experiment = experiment._replace(points=[*filter(experiment.is_quick, experiment.points)])
    run(path, experiment, min(trials, experiment.trials))
    run_timed(path, experiment, trials)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        raise SystemExit("Stopped. Run the same command to go on.") from None
