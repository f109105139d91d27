"""Phi, Y and what is known of the noise, from their files, in the form that the solver takes."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from scipy import sparse

from mmv_gpu._call.shapes import PhiShape, Shapes
from mmv_gpu._cli.files import FileError, Loaded, Selection, read_array
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.spec import split_spec
from mmv_gpu._cli.messages import tell
from mmv_gpu._methods import find_method

INPUTS = ("phi", "y", "weights", "noise_cov")


def input_specs(arguments: Mapping[str, Any]) -> dict[str, str]:
    return {name: arguments[name] for name in INPUTS if arguments[name] is not None}


def load_inputs(arguments: Mapping[str, Any]) -> dict[str, Loaded]:
    """Those of `INPUTS` that are given. All are dense but Phi, which is (M, N) or (B, M, N)."""
    specs, inputs = input_specs(arguments), dict[str, Loaded]()
    # Those with chosen columns first: an input without gets the rest of a file they share.
    for name in sorted(specs, key=lambda name: arguments[f"{name}_columns"] is None):
        sharing = [other for other in specs if _same_array(specs[name], specs[other])]
        chosen = [one for one in sharing if one != name and arguments[f"{one}_columns"] is not None]
        header, index = (
            _first_given(arguments, [name, *sharing], part) for part in ("header", "index")
        )
        taken = tuple(at for one in chosen if one in inputs for at in inputs[one].columns)
        flag, columns = f"--{name.replace('_', '-')}", arguments[f"{name}_columns"]
        inputs[name] = read_array(specs[name], Selection(flag, header, index, columns, taken))
    notes = (f"{inputs[name].path}: {note}" for name in specs for note in inputs[name].notes)
    for note in dict.fromkeys(notes):
        tell("note", note)

    arrays = {name: loaded.array for name, loaded in inputs.items()}
    phi = arrays["phi"]
    for name, array in arrays.items():
        if name != "phi" and sparse.issparse(array):
            arrays[name] = _dense(array, specs[name])
    if sparse.issparse(phi) and (need := _flag_that_needs_dense(arguments)):
        arrays["phi"] = _dense(phi, specs["phi"])
        tell("note", f"{specs['phi']}: made the sparse matrix dense for {need}")
    if phi.ndim == arrays["y"].ndim == 2 and arrays["y"].shape[0] == 1 < phi.shape[0]:
        y = arrays["y"] = arrays["y"][0]
        tell("note", f"{specs['y']}: read the single row as one vector of {len(y)} measurements")
    for name in ("weights", "noise_cov"):
        # Tables and MATLAB files hold a vector as one row or column.
        if name in arrays and arrays[name].ndim == 2 and 1 in arrays[name].shape:
            arrays[name] = arrays[name].reshape(-1)
    inputs = {name: replace(inputs[name], array=arrays[name]) for name in specs}
    _refuse_batch_on_last_axis(phi, arrays["y"], specs["y"])
    _check_shapes(inputs)
    return inputs


def _same_array(first: str, second: str) -> bool:
    (path, name), (other, other_name) = split_spec(first), split_spec(second)
    return name == other_name and os.path.realpath(path) == os.path.realpath(other)


def _first_given(arguments: Mapping[str, Any], names: list[str], part: str) -> Any:
    """A file has one header and one index, whichever input they were stated for."""
    values = (arguments[f"{name}_{part}"] for name in names)
    return next((value for value in values if value is not None), None)


def _flag_that_needs_dense(arguments: Mapping[str, Any]) -> str | None:
    method, device = arguments["method"], arguments["device"]
    if device.startswith("cuda"):
        return f"--device {device}"
    return None if "operator" in find_method(method).features else f"--method {method}"


def _dense(matrix: Any, spec: str) -> Any:
    require_memory(math.prod(matrix.shape) * matrix.dtype.itemsize, f"{spec}: its dense form")
    return matrix.toarray()


def _check_shapes(inputs: Mapping[str, Loaded]) -> None:
    """A row or column that was guessed at is the likeliest cause of a mismatch, so it is named."""
    y = inputs["y"].array.shape
    try:
        m = Shapes(PhiShape(inputs["phi"].array.shape, jsm2=False), y).phi.m
        for name, fits in {"weights": [(m,), y[-2:], y], "noise_cov": [(m,), (m, m)]}.items():
            if name in inputs and (shape := inputs[name].array.shape) not in fits:
                wanted = " or ".join(map(str, dict.fromkeys(fits)))
                raise ValueError(f"{inputs[name].path}: has shape {shape}, where y needs {wanted}")
    except ValueError as error:
        guesses = (f"In {one.path}, {guess}" for one in inputs.values() for guess in one.guesses)
        raise FileError(". ".join([str(error), *dict.fromkeys(guesses)])) from None


def _refuse_batch_on_last_axis(phi: Any, y: Any, y_spec: str) -> None:
    """MATLAB users stack problems as pages, M×J×B."""
    if y.ndim != 3 or phi.ndim not in (2, 3):
        return
    fits = y.shape[1] == phi.shape[-2] and phi.shape[:-2] in ((), y.shape[:1])
    fits_as_pages = y.shape[0] == phi.shape[0] and phi.shape[2:] in ((), y.shape[2:])
    if fits_as_pages and not fits:
        raise FileError(
            f"{y_spec}: has shape {y.shape} and Phi has {phi.shape}, but a batch runs along the "
            "first axis, as B x M x J; in MATLAB, save permute(Y, [3 1 2])"
            + (" and the same of Phi" if phi.ndim == 3 else "")
        )
