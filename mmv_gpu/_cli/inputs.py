"""Phi and Y from their files, in the form that the solver takes."""

import math
from typing import Any

from scipy import sparse

from mmv_gpu._cli.files import FileError, read_array
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.messages import tell
from mmv_gpu._methods import find_method


def load_problem(phi_spec: str, y_spec: str, method: str, device: str) -> tuple[Any, Any]:
    """Phi, (M, N) or (B, M, N), and a dense Y. Whatever is skipped or assumed gets a note."""
    phi, y = _load(phi_spec), _load(y_spec)
    if sparse.issparse(y):
        y = _dense(y, y_spec)
    if sparse.issparse(phi) and (flag := _flag_that_needs_dense(method, device)):
        phi = _dense(phi, phi_spec)
        tell("note", f"{phi_spec}: made the sparse matrix dense for {flag}")
    if phi.ndim == y.ndim == 2 and y.shape[0] == 1 < phi.shape[0]:
        y = y[0]
        tell("note", f"{y_spec}: read the single row as one vector of {len(y)} measurements")
    _refuse_batch_on_last_axis(phi, y, y_spec)
    return phi, y


def _load(spec: str) -> Any:
    loaded = read_array(spec)
    for note in loaded.notes:
        tell("note", f"{loaded.path}: {note}")
    return loaded.array


def _flag_that_needs_dense(method: str, device: str) -> str | None:
    if device.startswith("cuda"):
        return f"--device {device}"
    return None if "operator" in find_method(method).features else f"--method {method}"


def _dense(matrix: Any, spec: str) -> Any:
    require_memory(math.prod(matrix.shape) * matrix.dtype.itemsize, f"{spec}: its dense form")
    return matrix.toarray()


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
