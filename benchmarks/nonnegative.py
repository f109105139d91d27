"""A batch of non-negative least-squares fits beside a loop over SciPy's `nnls`.

`python -m benchmarks.nonnegative` times the whole call, with the count min(M, N).
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

import mmv_gpu as mmv
from benchmarks.records import OUTPUT, Row, markdown_table, save
from benchmarks.speed.timing import side_by_side

Array: TypeAlias = NDArray[Any]


def decays(random: np.random.Generator, m: int, n: int, batch: int) -> tuple[Array, Array]:
    """Φ (M, N) and signals (B, M): echoes of two pools, as in T2 relaxometry."""
    echoes = 10.0 * np.arange(1, m + 1)[:, None]
    pools = np.exp(-echoes / [20, 80])
    signals = random.random((batch, 2)) @ pools.T + 0.005 * random.standard_normal((batch, m))
    return np.exp(-echoes / np.geomspace(10, 2000, n)), signals


def gaussian(random: np.random.Generator, m: int, n: int, batch: int) -> tuple[Array, Array]:
    """Half of the entries end at zero."""
    return random.standard_normal((m, n)), random.standard_normal((batch, m))


def mixtures(random: np.random.Generator, m: int, n: int, batch: int) -> tuple[Array, Array]:
    """Nearly all entries end above zero."""
    phi = random.random((m, n))
    return phi, random.random((batch, n)) @ phi.T + 0.01 * random.standard_normal((batch, m))


def spectra(random: np.random.Generator, m: int, n: int, batch: int) -> tuple[Array, Array]:
    """A simulated library with variants of three materials, and pixels with further variants."""

    def smooth(*shape: int) -> Array:
        return np.asarray(np.cumsum(random.standard_normal((m, *shape)), axis=0) / np.sqrt(m))

    means = np.exp(smooth(3, 1))
    library = (means * np.exp(0.1 * smooth(3, n // 3))).reshape(m, -1)
    shares = random.dirichlet(np.full(3, 0.4), batch).T
    pixels = (means * np.exp(0.1 * smooth(3, batch)) * shares).sum(axis=1).T
    return library, pixels + 0.003 * random.standard_normal((batch, m))


CELLS = (
    (decays, 32, 40),
    (decays, 48, 120),
    (spectra, 156, 105),
    (gaussian, 20, 5),
    (gaussian, 100, 20),
    (gaussian, 100, 50),
    (mixtures, 100, 30),
)


def compare(phi: Array, signals: Array, turns: int) -> Row:
    residuals = {}

    def ours() -> None:
        result = mmv.solve(phi, signals[..., None], min(phi.shape), nonnegative=True)
        residuals["ours"] = result.residual

    def loop() -> None:
        residuals["SciPy"] = np.array([nnls(phi, signal)[1] for signal in signals])

    ours()  # imports are no part of a time
    our_time, their_time = side_by_side([ours, loop], turns)
    ratios = residuals["ours"] * np.linalg.norm(signals, axis=1) / residuals["SciPy"]
    return {
        "ours, ms": 1e3 * our_time,
        "SciPy, ms": 1e3 * their_time,
        "times as fast": their_time / our_time,
        "largest relative difference in a residual": float(np.abs(ratios - 1).max()),
    }


def rows(batch: int, turns: int) -> Iterator[Row]:
    for kind, m, n in CELLS:
        phi, signals = kind(np.random.default_rng(0), m, n, batch)
        yield {"Φ": f"{kind.__name__}, {m}×{n}", **compare(phi, signals, turns)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=10_000)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--output", type=Path, default=OUTPUT / "nonnegative.json")
    arguments = parser.parse_args()
    found = list(rows(arguments.batch, arguments.turns))
    save(arguments.output, {"batch": arguments.batch, "rows": found})
    print(markdown_table(found))


if __name__ == "__main__":
    main()
