"""Find the bearings of four sources, two within one beamwidth, with a line of 16 sensors."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import mmv_gpu as mmv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="direction_of_arrival.png")
arguments = parser.parse_args()

SENSORS, SNAPSHOTS = 16, 50
bearings = np.arange(-80, 81)  # degrees from broadside
true_bearings = np.array([-40, 8, 12, 35])

# The sensors are half a wavelength apart; each column is the array's response to one bearing.
steering = np.exp(1j * np.pi * np.outer(np.arange(SENSORS), np.sin(np.radians(bearings))))
random = np.random.default_rng(0)
signals = random.standard_normal((len(true_bearings), SNAPSHOTS, 2)) @ [1, 1j] / np.sqrt(2)
noise = random.standard_normal((SENSORS, SNAPSHOTS, 2)) @ [1, 1j] / np.sqrt(2)
snapshots = steering[:, np.isin(bearings, true_bearings)] @ signals + 0.1 * noise

result = mmv.solve(steering, snapshots)  # the number of sources is found from the data
found_bearings = bearings[result.support]
print(f"true bearings {true_bearings}, found {found_bearings}")

power = np.mean(np.abs(result.solution[result.support]) ** 2, axis=1)
beam = np.mean(np.abs(steering.conj().T @ snapshots / SENSORS) ** 2, axis=1)
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.plot(bearings, beam, color="0.6", label="delay-and-sum beamformer")
ax.stem(found_bearings, power, basefmt=" ", label="found")
ax.plot(true_bearings, np.mean(np.abs(signals) ** 2, axis=1), "kx", markersize=10, label="true")
ax.set(xlabel="bearing (degrees)", ylabel="power")
ax.legend()
figure.savefig(arguments.picture)
print(f"wrote {arguments.picture}")
