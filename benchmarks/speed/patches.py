"""Denoising the 8×8 patches of a photograph with a DCT dictionary, against SPAMS's OMP."""

import os
import time
from concurrent.futures import Executor
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import mmv_gpu as mmv
from benchmarks.published import Matrix
from benchmarks.records import Row
from benchmarks.speed.contestants import OURS
from benchmarks.speed.race import processes_for
from benchmarks.speed.real_cases import cosines
from benchmarks.speed.timing import SPINNING_SECONDS, timings

_SIDE = 8
_STEPS = (3, 4)
_GAINS = (1.0, 1.05, 1.1, 1.15, 1.2)
"""SPAMS stops at a residual of such a multiple of the noise."""
_FALSE_ALARMS = (0.01, 0.4)


def measure(quick: bool, seed: int) -> list[Row]:
    from sklearn.datasets import load_sample_image

    image = load_sample_image("china.jpg").mean(axis=2)[: 98 if quick else 398, :640]
    with processes_for([OURS, "SPAMS"]) as processes:
        return [
            row
            for noise_std in (10, 15, 25)
            for row in _compare(processes, image, noise_std, 1 if quick else 3, seed)
        ]


def _omp(patches: Matrix, atoms: Matrix, misfit: float) -> Any:
    import spams

    return spams.omp(patches.T, atoms, eps=misfit**2, numThreads=os.cpu_count())


def _compare(
    processes: dict[str, Executor], image: Matrix, noise_std: float, turns: int, seed: int
) -> list[Row]:
    noisy = image + noise_std * np.random.default_rng(seed).standard_normal(image.shape)
    patches, atoms = _windows(noisy).reshape(-1, _SIDE**2), cosines(_SIDE)
    means = patches.mean(axis=1, keepdims=True)
    patches = patches - means

    def psnr(codes: Matrix) -> float:
        """Of the image that is the mean of the patches which cover each pixel."""
        pixels = _windows(np.arange(image.size).reshape(image.shape)).ravel()
        mean = np.bincount(pixels, (codes @ atoms.T + means).ravel()) / np.bincount(pixels)
        return float(10 * np.log10(255**2 / np.mean((mean - image.ravel()) ** 2)))

    by_spams = {
        gain: partial(_omp, patches, np.asfortranarray(atoms), gain * noise_std * _SIDE)
        for gain in _GAINS
    }
    quality = {
        gain: psnr(processes["SPAMS"].submit(call).result().T) for gain, call in by_spams.items()
    }
    best = max(quality, key=quality.__getitem__)
    rows = []
    for false_alarm in _FALSE_ALARMS:
        ours = partial(
            mmv.solve, atoms, patches[:, :, None], noise_std=noise_std, false_alarm=false_alarm
        )
        times: dict[str, list[float]] = {OURS: [], "SPAMS": []}
        for name, call in [(OURS, ours), ("SPAMS", by_spams[best])] * turns:
            time.sleep(SPINNING_SECONDS)
            times[name] += processes[name].submit(timings, call, 0.2).result()
        rows.append({
            "patches": len(patches),
            "noise": noise_std,
            "false_alarm": false_alarm,
            "SPAMS, ms": 1e3 * median(times["SPAMS"]),
            "our time over SPAMS's": median(times[OURS]) / median(times["SPAMS"]),
            "SPAMS's best PSNR": f"{quality[best]:.2f}",
            "our PSNR": f"{psnr(ours().solution[:, :, 0]):.2f}",
        })  # fmt: skip
    return rows


def _windows(image: Matrix) -> Matrix:
    return sliding_window_view(image, (_SIDE, _SIDE))[:: _STEPS[0], :: _STEPS[1]]
