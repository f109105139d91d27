"""Phi, Y and what is known of the noise, from their files, in the form that the solver takes."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from mmv_gpu._call.shapes import PhiShape, Shapes
from mmv_gpu._cli.files import FileError, Loaded, Selection, read_array
from mmv_gpu._cli.files.loaded import Doubt
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.spec import split_spec
from mmv_gpu._cli.files.table_axes import doubt_index, match_rows, skip_axis
from mmv_gpu._cli.messages import tell
from mmv_gpu._methods import find_method

INPUTS = ("phi", "y", "weights", "noise_cov")


def input_specs(arguments: Mapping[str, Any]) -> dict[str, str]:
    return {name: arguments[name] for name in INPUTS if arguments[name] is not None}


def load_inputs(arguments: Mapping[str, Any]) -> dict[str, Loaded]:
    """Those of `INPUTS` that are given. All are dense but Phi, which is (M, N) or (B, M, N)."""
    specs = input_specs(arguments)
    with np.errstate(all="ignore"):  # a table may hold NaN, and numbers whose steps overflow
        inputs = _reading_that_fits(_read_files(specs, arguments), specs)
        lead = inputs["y" if inputs["y"].has_labels else "phi"]
        for name, one in inputs.items():
            if one is not lead and not arguments["keep_order"]:
                inputs[name] = match_rows(one, lead, name == "noise_cov" and one.array.ndim == 2)
    for kind, note in _notes(inputs):
        tell(kind, note)
    phi = inputs["phi"]
    if sparse.issparse(phi.array) and (need := _flag_that_needs_dense(arguments)):
        inputs["phi"] = replace(phi, array=_dense(phi.array, specs["phi"]))
        tell("note", f"{specs['phi']}: made the sparse matrix dense for {need}")
    return inputs


def _read_files(specs: dict[str, str], arguments: Mapping[str, Any]) -> dict[str, Loaded]:
    inputs = dict[str, Loaded]()
    # Those with chosen columns first: an input without gets the rest of a file they share.
    for name in sorted(specs, key=lambda name: arguments[f"{name}_columns"] is None):
        sharing = [other for other in specs if _same_array(specs[name], specs[other])]
        chosen = [one for one in sharing if one != name and arguments[f"{one}_columns"] is not None]
        header, index = (
            _first_given(arguments, [name, *sharing], part) for part in ("header", "index")
        )
        taken = tuple(at for one in chosen if one in inputs for at in inputs[one].columns)
        selection = Selection(
            flag=f"--{name.replace('_', '-')}",
            header=header,
            index=index,
            columns=arguments[f"{name}_columns"],
            taken=taken,
            missing=name in ("phi", "y") and "weights" in specs,
            transpose=arguments[f"{name}_transpose"],
        )
        inputs[name] = read_array(specs[name], selection)
    return {name: inputs[name] for name in specs}


def _reading_that_fits(first: dict[str, Loaded], specs: dict[str, str]) -> dict[str, Loaded]:
    """The files as first read, or else with the fewest changes that make their shapes agree."""
    inputs = _arranged(first)
    _refuse_batch_on_last_axis(inputs["phi"].array, inputs["y"].array, specs["y"])
    if not (mismatch := _shape_mismatch(inputs)):
        return inputs
    others = []
    for name, loaded in first.items():
        for selection, note in loaded.other_readings:
            with suppress(FileError):
                others.append((name, read_array(specs[name], selection).noting(note)))
    for count in range(1, len(first) + 1):
        for changes in combinations(others, count):
            if not _shape_mismatch(changed := _arranged(first | dict(changes))):
                return changed
    mismatch += _transposing_hint(first)
    # A row or column that was guessed at is the likeliest cause, so it is named.
    raise FileError(". In ".join([mismatch, *(note for _, note in _notes(inputs))]))


def _transposing_hint(files: dict[str, Loaded]) -> str:
    """The fewest flags that would make the shapes agree. They might agree by chance."""
    for count in range(1, len(files) + 1):
        for names in combinations(files, count):
            selections = {name: files[name].selection for name in names}
            changed = {
                name: replace(files[name], selection=replace(one, transpose=not one.transpose))
                for name, one in selections.items()
            }
            if not _shape_mismatch(_arranged(files | changed)):
                flags = [
                    f"{'without' if one.transpose else 'with'} {one.flag}-transpose"
                    for one in selections.values()
                ]
                return f"; the shapes would agree {' and '.join(flags)}"
    return ""


def _arranged(files: dict[str, Loaded]) -> dict[str, Loaded]:
    """Transposed as asked, without axes, with vectors as vectors, and dense but for Phi."""
    inputs = {}
    for name, one in files.items():
        if name != "phi":
            one = replace(one, array=_dense(one.array, str(one.path)))
        inputs[name] = doubt_index(one).transposed() if one.selection.transpose else one
    others = {name: inputs["phi" if name == "y" else "y"] for name in inputs}
    inputs = {name: skip_axis(one, others[name], name == "y") for name, one in inputs.items()}
    phi = inputs["phi"]
    y = inputs["y"]
    if phi.array.ndim == y.array.ndim == 2 and len(y.array) == 1 < phi.array.shape[0]:
        line = "column" if y.is_transposed else "row"
        y = y.as_vector()
        y = y.noting(f"read the single {line} as one vector of {len(y.array)} measurements")
    for name in inputs.keys() - {"phi", "y"}:
        # Tables and MATLAB files hold a vector as one row or column.
        if (one := inputs[name]).array.ndim == 2 and 1 in one.array.shape:
            inputs[name] = one.as_vector()
    return inputs | {"y": y}


def _notes(inputs: dict[str, Loaded]) -> dict[tuple[str, str], None]:
    """Each kind and text once, as inputs may share a file."""
    return dict.fromkeys(
        ("warning" if isinstance(note, Doubt) else "note", f"{one.path}: {note}")
        for one in inputs.values()
        for note in one.notes
    )


def _same_array(first: str, second: str) -> bool:
    path, name = split_spec(first)
    other, other_name = split_spec(second)
    return name == other_name and os.path.realpath(path) == os.path.realpath(other)


def _first_given(arguments: Mapping[str, Any], names: list[str], part: str) -> Any:
    """A file has one header and one index, whichever input they were stated for."""
    values = (arguments[f"{name}_{part}"] for name in names)
    return next((value for value in values if value is not None), None)


def _flag_that_needs_dense(arguments: Mapping[str, Any]) -> str | None:
    method = arguments["method"]
    device = arguments["device"]
    if device.startswith("cuda"):
        return f"--device {device}"
    if arguments["probability"]:
        return "--probability"
    return None if "operator" in find_method(method).features else f"--method {method}"


def _dense(matrix: Any, spec: str) -> Any:
    if not sparse.issparse(matrix):
        return matrix
    require_memory(math.prod(matrix.shape) * matrix.dtype.itemsize, f"{spec}: its dense form")
    return matrix.toarray()


def _shape_mismatch(inputs: Mapping[str, Loaded]) -> str:
    y = inputs["y"].array.shape
    try:
        m = Shapes(PhiShape(inputs["phi"].array.shape, jsm2=False), y).phi.m
    except ValueError as error:
        return str(error)
    for name, fits in {"weights": [(m,), y[-2:], y], "noise_cov": [(m,), (m, m)]}.items():
        if name in inputs and (shape := inputs[name].array.shape) not in fits:
            wanted = " or ".join(map(str, dict.fromkeys(fits)))
            return f"{inputs[name].path}: has shape {shape}, where y needs {wanted}"
    return ""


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
