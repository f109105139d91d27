"""Locate three dipoles from 64 EEG channels, in a spherical head that MNE computes."""

import argparse

import matplotlib.pyplot as plt
import mne
import numpy as np

from mmv_gpu.mne import localize

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="eeg_sources.png")
arguments = parser.parse_args()

# Each dipole lies between the grid's points, and has a burst of 50 nAm at its own time.
random = np.random.default_rng(0)
true_places = np.array([[-48, 2, 73], [43, 31, 76], [17, -47, 72]]) / 1000
directions = random.standard_normal((3, 3))
directions /= np.linalg.norm(directions, axis=1, keepdims=True)
seconds = np.arange(100) / 250
bursts = 50e-9 * np.exp(-(((seconds - np.array([[0.12], [0.2], [0.28]])) / 0.04) ** 2))

with mne.use_log_level("error"):
    montage = mne.channels.make_standard_montage("biosemi64")
    info = mne.create_info(montage.ch_names, sfreq=250, ch_types="eeg").set_montage(montage)
    sphere = mne.make_sphere_model("auto", "auto", info)
    planted = mne.Dipole(np.zeros(3), true_places, np.ones(3), directions, np.zeros(3))
    fields = mne.make_forward_dipole(planted, sphere, info)[0]["sol"]["data"]
    evoked = mne.EvokedArray(fields @ bursts, info)
    noise_cov = mne.make_ad_hoc_cov(info, std={"eeg": 3e-7})
    evoked.data += 3e-7 * random.standard_normal(evoked.data.shape)

    grid = mne.setup_volume_source_space(sphere=sphere, pos=10, exclude=30)
    forward = mne.make_forward_solution(info, trans=None, src=grid, bem=sphere)
    dipoles = localize(evoked, forward, noise_cov)  # their number is found from the data

found_places = np.array([dipole.pos[0] for dipole in dipoles])
print(f"true places (mm)\n{1000 * true_places}\nfound\n{np.round(1000 * found_places)}")

figure, (head, courses) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
head.plot(*1000 * forward["source_rr"][:, :2].T, ".", color="0.85")
head.plot(*1000 * true_places[:, :2].T, "ko", markersize=14, fillstyle="none", label="true")
for dipole in dipoles:
    head.plot(*1000 * dipole.pos[0, :2], "o")
    courses.plot(1000 * dipole.times, 1e9 * dipole.amplitude)
courses.plot(1000 * seconds, 1e9 * bursts.T, "k:")
head.set(title="From above", xlabel="left to right (mm)", ylabel="back to front (mm)", aspect=1)
courses.set(title="Strength (dotted: true)", xlabel="time (ms)", ylabel="nAm", ylim=(0, 65))
head.legend()
figure.savefig(arguments.picture)
print(f"wrote {arguments.picture}")
