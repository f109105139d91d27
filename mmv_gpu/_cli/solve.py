"""`mmv-gpu solve`: from files to a file."""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import mmv_gpu
from mmv_gpu import solve
from mmv_gpu._call.shapes import PhiShape, Shapes
from mmv_gpu._cli.files import FileError, check_output, write_arrays
from mmv_gpu._cli.files.write import MAT_VARIABLE_LIMIT_BYTES
from mmv_gpu._cli.inputs import input_specs, load_inputs
from mmv_gpu._cli.messages import tell, with_flags
from mmv_gpu._cli.non_finite import refuse_non_finite
from mmv_gpu._cli.picture import check_picture, save_picture
from mmv_gpu._cli.rows import describe_names, describe_path, included_rows

# The solution comes first: it is what a format with room for one array gets.
_SAVED = ("solution", "support", "residual", "iterations", "status")
_PASSED_ON = (
    "sparsity", "method", "device", "nonnegative", "group_size", "noise_std", "ridge", "sum_to_one",
    "false_alarm", "effort", "max_iter", "tol", "probability", "shrink",
)  # fmt: skip


def run_solve(arguments: argparse.Namespace) -> None:
    flags = vars(arguments)
    output = arguments.output
    picture = arguments.plot
    path = arguments.path
    specs = list(input_specs(flags).values())
    check_output(output, specs)
    if picture is not None:
        check_picture(picture, [*specs, output])
    inputs = load_inputs(flags)
    options = {name: loaded.array for name, loaded in inputs.items()}
    phi = options.pop("phi")
    y = options.pop("y")
    names = inputs["phi"].names
    _check_format_holds_solution(output, phi, y, path)
    options |= {name: flags[name] for name in _PASSED_ON if flags[name] is not None}
    if arguments.include is not None:
        options["include"] = included_rows(arguments.include, names, arguments.group_size)

    started = time.perf_counter()
    try:
        if path is None:
            history = picture is not None
            result = solve(phi, y, progress=sys.stderr.isatty(), history=history, **options)
        else:
            result = mmv_gpu.solve_path(phi, y, path, **options)
    except ValueError:
        refuse_non_finite(inputs)  # the solver knows neither the file nor its layout
        raise
    seconds = time.perf_counter() - started

    saved = (*_SAVED, "probability") if arguments.probability else _SAVED
    write_arrays(output, {name: getattr(result, name) for name in saved})
    if arguments.probability and Path(output).suffix.lower() not in (".npz", ".mat"):
        tell("note", f"{output} holds the solution alone; .npz and .mat hold the probabilities too")
    if picture is not None:
        save_picture(picture, result, is_path=path is not None)
    has_rows = np.any(result.rows >= 0)
    if arguments.sparsity is None and np.any(result.residual) and not has_rows:
        tell(
            "note", "no row stands out from noise; check the order of PHI and Y, or give --sparsity"
        )
    print(with_flags(str(result)))
    if path is not None:
        print(*describe_path(result, names), sep="\n")
    elif names and has_rows:
        print(describe_names(result, names))
    print(f"  {'time':<11}{seconds:.3g} s")
    print(f"Rows count from 0. Wrote {output}{'' if picture is None else f' and {picture}'}")


def _check_format_holds_solution(output: str, phi: Any, y: Any, path: int | None) -> None:
    shape = Shapes(PhiShape(phi.shape, jsm2=False), y.shape).solution
    shape = shape if path is None else (path, *shape)
    check_output(output, [], ndim=len(shape))
    # The solver counts integers as double precision, and half precision as single.
    dtypes = [one.dtype if one.dtype.kind in "fc" else np.float64 for one in (phi, y)]
    size = np.prod(shape, dtype=float) * np.result_type(np.float32, *dtypes).itemsize
    if Path(output).suffix.lower() == ".mat" and size >= MAT_VARIABLE_LIMIT_BYTES:
        raise FileError(
            f"{output}: a solution of shape {shape} is over the 2 GiB that a .mat variable can "
            "hold; use .npy or .npz"
        )
