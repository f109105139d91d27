"""`mmv-gpu bench`: time the same workloads on the CPU and on every GPU."""

import warnings

from mmv_gpu import ConvergenceWarning
from mmv_gpu._cli.bench.report import Report, Row
from mmv_gpu._cli.bench.timing import Column, measure
from mmv_gpu._cli.bench.workloads import ADMM_ITERATIONS, SNR_DB, WORKLOADS, Workload
from mmv_gpu._cli.files.atomic import writable_target
from mmv_gpu._cli.messages import tell
from mmv_gpu._cli.picture import check_picture
from mmv_gpu._devices import find_gpus, load_adapter

_SECONDS_FOR_A_TIMING = 1.0
_QUICK_MEMORY = 4 * 2**20


def run_bench(quick: bool, json_path: str | None, picture_path: str | None) -> None:
    if json_path is not None:
        writable_target(json_path)
    if picture_path is not None:
        check_picture(picture_path, [json_path] if json_path else [])

    cpu = load_adapter("numpy").on(None)
    gpus = []
    notes = [f"Data in float64 with noise at {SNR_DB} dB; admm runs {ADMM_ITERATIONS} iterations."]
    try:
        gpus = find_gpus()
    except RuntimeError as error:
        notes.append(f"Only the CPU is timed: {error}")
    hardware = {one.label: one._hardware() for one in (cpu, *gpus)}
    if any("stand-in" in name for name in hardware.values()):
        notes.append("These times are meaningless: the GPUs are a stand-in that runs on the CPU.")
        quick = True
    columns = [Column("cpu", cpu, cpu)]
    for gpu in gpus:
        columns.append(Column(f"{gpu.label} from host", gpu, cpu))
        columns.append(Column(f"{gpu.label} on device", gpu, gpu))

    for label, name in hardware.items():
        print(f"{label}: {name}", flush=True)
    report = Report(hardware, notes, _measure_all(columns, quick))
    print("", report.table(), "", *notes, sep="\n")
    if json_path is not None:
        report.save_json(json_path)
    if picture_path is not None:
        report.save_picture(picture_path)
    _check_agreement(report.rows)


def _measure_all(columns: list[Column], quick: bool) -> list[Row]:
    rows = []
    for number, workload in enumerate(WORKLOADS, 1):
        tell(f"{number} of {len(WORKLOADS)}", str(workload))
        # ADMM is meant to reach its budget.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            rows.append(_measure_what_fits(workload, columns, quick))
    return rows


def _measure_what_fits(wanted: Workload, columns: list[Column], quick: bool) -> Row:
    """Every device gets the same workload, so the one with the least memory sets its size."""
    memory = min(column.worker.free_memory() for column in columns) // 2
    if quick:
        memory = min(memory, _QUICK_MEMORY)
    while True:
        workload = wanted.within(memory)
        try:
            timings = measure(workload, columns, 0 if quick else _SECONDS_FOR_A_TIMING)
            return Row(workload, workload != wanted, timings)
        except Exception as error:
            if not any(column.worker.is_out_of_memory(error) for column in columns):
                raise
            memory = workload.memory // 2


def _check_agreement(rows: list[Row]) -> None:
    faults = [
        f"{column} on {row.name}: {timing.difference}"
        for row in rows
        for column, timing in row.timings.items()
        if timing.difference
    ]
    if faults:
        raise RuntimeError(f"the answers differ from the CPU's. {'; '.join(faults)}")
