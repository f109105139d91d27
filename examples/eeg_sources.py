"""Locate three dipoles from 64 EEG channels, on a lead field that MNE computes for a sphere."""

import argparse

import matplotlib.pyplot as plt
import mne
import numpy as np

import mmv_gpu as mmv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="eeg_sources.png")
arguments = parser.parse_args()

with mne.use_log_level("error"):
    montage = mne.channels.make_standard_montage("biosemi64")
    info = mne.create_info(montage.ch_names, sfreq=250, ch_types="eeg").set_montage(montage)
    sphere = mne.make_sphere_model("auto", "auto", info)
    grid = mne.setup_volume_source_space(sphere=sphere, pos=15, exclude=30)
    forward = mne.make_forward_solution(info, trans=None, src=grid, bem=sphere, meg=False)
lead_field = forward["sol"]["data"]  # (channels, 3 × places): x, y and z for each place
places = 1000 * forward["source_rr"]  # mm

# Each dipole has its own direction, and a burst of 50 nAm at its own time.
random = np.random.default_rng(0)
wanted = np.array([[-50, 0, 70], [45, 30, 70], [15, -60, 60]])
true_places = np.linalg.norm(places - wanted[:, None], axis=2).argmin(axis=1)
seconds = np.arange(100) / info["sfreq"]
moments = np.zeros((len(places), 3, len(seconds)))
for place, peak in zip(true_places, [0.12, 0.2, 0.28], strict=True):
    direction = random.standard_normal(3)
    burst = 50e-9 * np.exp(-(((seconds - peak) / 0.04) ** 2))
    moments[place] = np.outer(direction / np.linalg.norm(direction), burst)
eeg = lead_field @ moments.reshape(-1, len(seconds))
eeg += 0.1 * eeg.std() * random.standard_normal(eeg.shape)  # 20 dB

# A place's three orientations enter together. The number of places is found from the data.
result = mmv.solve(lead_field, eeg, group_size=3)
found_places = np.flatnonzero(result.support[::3])
strengths = 1e9 * np.linalg.norm(result.solution.reshape(moments.shape), axis=1)
print(f"true places {np.sort(true_places)}, found {found_places}, of {len(places)}")

figure, (head, courses) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
head.plot(*places[:, :2].T, ".", color="0.85")
head.plot(*places[true_places, :2].T, "ko", markersize=14, fillstyle="none", label="true")
for place in found_places:
    head.plot(*places[place, :2], "o")
    courses.plot(1000 * seconds, strengths[place], label=f"found at place {place}")
courses.plot(1000 * seconds, 1e9 * np.linalg.norm(moments[true_places], axis=1).T, "k:")
head.set(title="From above", xlabel="left to right (mm)", ylabel="back to front (mm)", aspect=1)
courses.set(title="Strength (dotted: true)", xlabel="time (ms)", ylabel="nAm", ylim=(0, 65))
head.legend()
courses.legend()
figure.savefig(arguments.picture)
print(f"wrote {arguments.picture}")
