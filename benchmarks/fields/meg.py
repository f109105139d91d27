"""Dipoles of a real MEG recording, beside MNE's own: `python -m benchmarks.fields.meg FOLDER`.

FOLDER holds `test-ave.fif.gz` and `test-cov.fif` from mne-tools/mne-python (mne/io/tests/data), and
`sample_audvis_trunc-trans.fif` and `sample-1280-bem-sol.fif` from mne-tools/mne-testing-data.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from tqdm import tqdm

from benchmarks.records import OUTPUT, Row, markdown_table, save
from benchmarks.speed.timing import timings
from mmv_gpu.mne import localize

AUDITORY_CORTEX = np.array([[-52, 16, 70], [52, 16, 70]])
"""Left and right, in millimetres of head coordinates."""
ALPHAS = range(55, 100, 5)


class Case(NamedTuple):
    condition: str
    start_ms: int
    stop_ms: int
    baseline: bool


COMPARED = Case("Left Auditory", 70, 130, baseline=False)
CASES = [
    Case(condition, *window, baseline)
    for condition in ("Left Auditory", "Right Auditory")
    for window in ((70, 130), (80, 120), (50, 150), (-199, 0), (-130, -70))
    for baseline in (False, True)
]


def read_case(folder: Path, case: Case) -> mne.Evoked:
    baseline = (None, 0) if case.baseline else None
    evoked = mne.read_evokeds(folder / "test-ave.fif.gz", case.condition, baseline)
    evoked.info["bads"] = ["MEG 2443"]
    return evoked.pick("meg", exclude="bads").crop(case.start_ms / 1000, case.stop_ms / 1000)


def make_forward(folder: Path, info: mne.Info) -> mne.Forward:
    bem = mne.read_bem_solution(folder / "sample-1280-bem-sol.fif")
    grid = mne.setup_volume_source_space(pos=10, bem=bem)
    return mne.make_forward_solution(info, folder / "sample_audvis_trunc-trans.fif", grid, bem)


def describe(dipoles: list[mne.Dipole]) -> Row:
    """The count, each side's distance to the nearest dipole, and the largest moment."""
    if not dipoles:
        return {"dipoles": 0}
    positions = 1000 * np.array([dipole.pos[0] for dipole in dipoles])
    left, right = np.linalg.norm(positions - AUDITORY_CORTEX[:, None], axis=2).min(axis=1)
    peak = 1e9 * max(abs(dipole.amplitude).max() for dipole in dipoles)
    figures = {"dipoles": len(dipoles), "left, mm": left, "right, mm": right, "peak, nAm": peak}
    return {name: round(value) for name, value in figures.items()}


def mixed_norm(inputs: tuple[Any, ...], alpha: int) -> Any:
    return mne.inverse_sparse.mixed_norm(*inputs, alpha, loose=1, depth=0.9, return_as_dipoles=True)


def best_alpha(inputs: tuple[Any, ...]) -> int:
    """With the answer known: the count nearest to two, and then the least distance."""

    def miss(alpha: int) -> tuple[int, float]:
        row = describe(mixed_norm(inputs, alpha))
        return abs(row["dipoles"] - 2), row.get("left, mm", np.inf) + row.get("right, mm", np.inf)

    return min(ALPHAS, key=miss)


def compare(inputs: tuple[Any, ...], seconds: float) -> list[Row]:
    alpha = best_alpha(inputs)
    methods: dict[str, Callable[[], Any]] = {
        "localize": partial(localize, *inputs),
        "rap_music, n_dipoles=2": partial(mne.beamformer.rap_music, *inputs, n_dipoles=2),
        f"mixed_norm, alpha={alpha}": partial(mixed_norm, inputs, alpha),
    }
    return [
        {"method": name, **describe(method())}
        | ({"seconds": min(timings(method, seconds))} if seconds else {})
        for name, method in methods.items()
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--seconds", type=float, default=3, help="to time each method; 0 for no times"
    )
    parser.add_argument("--out", type=Path, default=OUTPUT)
    options = parser.parse_args(arguments)
    with mne.use_log_level("error"):
        evoked = read_case(options.folder, COMPARED)
        forward = make_forward(options.folder, evoked.info)
        noise_cov = mne.read_cov(options.folder / "test-cov.fif")
        methods = compare((evoked, forward, noise_cov), options.seconds)
        cases = [
            case._asdict() | describe(localize(read_case(options.folder, case), forward, noise_cov))
            for case in tqdm(CASES, disable=None)
        ]
    save(options.out / "meg.json", {"methods": methods, "cases": cases, "mne": mne.__version__})
    print(markdown_table(methods), markdown_table(cases), sep="\n\n")


if __name__ == "__main__":
    main()
