"""Very many snapshots, and an operator too large to write out."""

from statistics import median

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator

import mmv_gpu as mmv
from benchmarks.problems import Case
from benchmarks.published import Matrix
from benchmarks.records import Row
from benchmarks.speed.cases import check
from benchmarks.speed.timing import own_process, peak_bytes, timings
from mmv_gpu._devices import load_adapter


def measure(quick: bool, seed: int) -> list[Row]:
    fourier = Case(2**14 if quick else 2**18, 2000, 100, 8)
    tasks = [(Case(500, 150, 50, j, snr_db=20), False) for j in (150, 10_000)] + [(fourier, True)]
    rows = []
    for case, is_operator in tasks:
        with own_process() as process:
            rows.append(process.submit(_profile, case, is_operator, seed).result())
    return rows


def _profile(case: Case, is_operator: bool, seed: int) -> Row:
    phi, y, truth = _partial_fourier(case, seed) if is_operator else case.draw(seed)
    mmv.solve(*mmv.make_problem(snr_db=20)[:2], 50)
    peak = peak_bytes(lambda: mmv.solve(phi, y, case.k), load_adapter("numpy").on("cpu"))
    return {
        "N, M, K, J × batch": str(case),
        "Φ": "partial Fourier operator" if is_operator else "dense",
        "ms": 1e3 * median(timings(lambda: mmv.solve(phi, y, case.k), 1)),
        "peak MB": peak / 1e6,
        **check(mmv.solve(phi, y, case.k).solution, truth),
    }


def _partial_fourier(case: Case, seed: int) -> tuple[LinearOperator, Matrix, Matrix]:
    random = np.random.default_rng(seed)
    kept = random.choice(case.n, case.m, replace=False)

    def forward(signals: Matrix) -> Matrix:
        return np.asarray(scipy.fft.fft(signals, axis=0, norm="ortho")[kept])

    def adjoint(measurements: Matrix) -> Matrix:
        spectrum = np.zeros((case.n, *measurements.shape[1:]), complex)
        spectrum[kept] = measurements
        return np.asarray(scipy.fft.ifft(spectrum, axis=0, norm="ortho"))

    truth = np.zeros((case.n, case.j))
    truth[random.choice(case.n, case.k, replace=False)] = random.standard_normal((case.k, case.j))
    phi = LinearOperator((case.m, case.n), forward, adjoint, forward, complex, adjoint)
    return phi, forward(truth)[None], truth[None]
