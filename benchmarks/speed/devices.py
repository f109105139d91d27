"""Every backend and device, over N and over the batch size, in both precisions."""

from collections.abc import Callable
from statistics import median

import mmv_gpu as mmv
from benchmarks.records import Row
from benchmarks.speed.cases import Case, check
from benchmarks.speed.timing import own_process, peak_bytes, timings
from mmv_gpu._devices import backend_names, load_adapter

SWEEPS = {
    "N": [Case(n, 1000, 100, 10) for n in (3000, 10_000, 30_000, 100_000)],
    "batch": [Case(500, 150, 50, 10, batch) for batch in (1, 25, 256, 2560)],
}


def measure(quick: bool, seed: int) -> list[Row]:
    places, rows = _places()
    for sweep, cases in SWEEPS.items():
        for case in cases[:2] if quick else cases:
            for dtype in ("float64", "float32"):
                for name, device in places:
                    with own_process() as process:
                        task = process.submit(profile, name, device, case, dtype, seed, quick)
                        size = case.n if sweep == "N" else case.batch
                        rows.append({"sweep": sweep, "size": size, **task.result()})
    return sorted(rows, key=lambda row: (str(row.get("sweep")), row["where"], row.get("dtype")))


def _places() -> tuple[list[tuple[str, str]], list[Row]]:
    """The (backend, device) pairs here, and a row for each GPU backend that has no GPU."""
    places: list[tuple[str, str]] = []
    absent = []
    for name in backend_names():
        try:
            places += [(name, device) for device in load_adapter(name).devices()]
            if name in ("cupy", "torch"):
                load_adapter(name).on("cuda")
        except RuntimeError as error:
            absent.append({"where": f"{name} cuda", "not available": str(error)})
    return places, absent


def profile(name: str, device: str, case: Case, dtype: str, seed: int, quick: bool) -> Row:
    """A solve of arrays on the device, and apart from it the transfer and a `Solver`'s reuse."""
    backend = load_adapter(name).on(device)
    host_phi, host_y, truth = case.draw(seed)
    host_phi, host_y = host_phi.astype(dtype, copy=False), host_y.astype(dtype)
    phi, y = backend.asarray(host_phi), backend.asarray(host_y)
    small_phi, small_y, _ = (backend.asarray(one.astype(dtype)) for one in mmv.make_problem())
    mmv.solve(small_phi, small_y, 50)  # so that loading the libraries is not counted as memory
    peak = peak_bytes(lambda: mmv.solve(phi, y, case.k), backend)
    solver = mmv.Solver(phi)
    solution = solver.solve(y, case.k).solution

    def transfer() -> object:
        return backend.asarray(host_phi), backend.asarray(host_y), backend.to_host(solution)

    calls: dict[str, Callable[[], object]] = {
        "whole": lambda: mmv.solve(phi, y, case.k),
        "reused": lambda: solver.solve(y, case.k),
        "transfer": transfer,
    }
    times: dict[str, list[float]] = {part: [] for part in calls}
    for _ in range(1 if quick else 5):
        for part, call in calls.items():
            times[part] += timings(call, 0 if part == "transfer" else 0.1, backend.synchronize)
    whole, reused, moved = (1e3 * median(times[part]) for part in calls)
    return {
        "where": f"{name} {device}",
        "dtype": dtype,
        "transfer ms": moved,
        "set-up ms": max(whole - reused, 0.0),
        "solve ms": reused,
        "problems/s": 1e3 * case.batch / (whole + moved),
        "peak MB": peak / 1e6,
        **check(backend.to_host(solution), truth),
    }
