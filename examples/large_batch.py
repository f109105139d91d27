"""Solve 2000 noisy problems that share one matrix, on a GPU if there is one."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import mmv_gpu as mmv
from mmv_gpu import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="large_batch.png")
arguments = parser.parse_args()

problems = mmv.make_problem(n=128, m=48, k=8, j=6, batch=2000, snr_db=30)

# A Solver moves and factors the matrix once, and cuts the batch to fit the device's memory.
solver = mmv.Solver(problems.phi, device="auto")
result = solver.solve(problems.y, sparsity=8)
print(result)

right = (result.support == problems.support).all(axis=1)
sizes = np.linalg.matrix_norm(problems.solution)
errors = np.linalg.matrix_norm(result.solution - problems.solution) / sizes
print(f"every row is right in {right.sum()} of {len(right)} problems")

figure, (spread, worst) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(f"{len(right)} problems at 30 dB on {result.device}")
spread.hist(100 * errors, bins=40)
spread.set(xlabel="error of the solution (%)", ylabel="problems")
plot.row_energies(result, worst, problem=int(errors.argmax()))
worst.set_title("The worst problem", loc="left")
figure.savefig(arguments.picture)
print(f"wrote {arguments.picture}")
