"""The time and memory of reading a text table, beside `numpy.loadtxt` on the same file."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.records import Row
from benchmarks.speed.timing import own_process, peak_bytes, timings
from mmv_gpu._cli.files import read_array
from mmv_gpu._devices import load_adapter

_READERS = ("mmv-gpu", "loadtxt")


def measure(quick: bool, seed: int) -> list[Row]:
    """Ten million numbers of 17 digits make a file of 200 MB."""
    numbers, turns = (10**5, 1) if quick else (10**7, 2)
    cases = [(1000, False), (1000, True), (10, False), (numbers // 100, False)]
    return [_compare(numbers // width, width, labelled, turns, seed) for width, labelled in cases]


def _compare(rows: int, columns: int, labelled: bool, turns: int, seed: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        values = np.random.default_rng(seed).standard_normal((rows, columns))
        _write(path, values, labelled)
        runs: dict[str, list[tuple[float, int]]] = {reader: [] for reader in _READERS}
        for reader in _READERS * turns:
            with own_process() as process:
                seconds, peak, array = process.submit(
                    _read, reader, path, columns, labelled
                ).result()
            np.testing.assert_array_equal(array, values)
            runs[reader].append((seconds, peak))
        row: Row = {
            "table": f"{rows}×{columns}{', header and index' * labelled}",
            "file, MB": round(path.stat().st_size / 1e6),
            "array, MB": round(values.nbytes / 1e6),
        }
    for reader in _READERS:
        row[f"{reader}, s"] = min(seconds for seconds, _ in runs[reader])
        row[f"{reader}, peak MB"] = round(max(peak for _, peak in runs[reader]) / 1e6)
    return row


def _write(path: Path, values: NDArray[np.float64], labelled: bool) -> None:
    header = ",".join(["id", *(f"x{column}" for column in range(values.shape[1]))]) * labelled
    table = np.column_stack([np.arange(len(values)), values]) if labelled else values
    np.savetxt(path, table, "%.17g", ",", header=header, comments="")


def _read(reader: str, path: Path, columns: int, labelled: bool) -> tuple[float, int, Any]:
    """Seconds, peak bytes and the array. The memory gauge would slow the timed read."""

    def read() -> Any:
        if reader == "mmv-gpu":
            return read_array(str(path)).array
        taken = range(1, columns + 1) if labelled else None
        return np.loadtxt(path, delimiter=",", skiprows=int(labelled), usecols=taken)

    peak, arrays = peak_bytes(read, load_adapter("numpy").on("cpu")), []
    (seconds,) = timings(lambda: arrays.append(read()), 0)
    return seconds, peak, arrays[0]
