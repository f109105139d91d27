"""Finding the adapters, choosing where to work, and moving arrays there."""

import re
import sys
from collections.abc import Sequence
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmv_gpu.backend import Array, Backend

_BUILT_IN = ("numpy", "cupy", "torch")
_INSTALL_HINT = (
    "On a machine with an NVIDIA GPU and its driver, install CuPy or a CUDA build of PyTorch: in a "
    'clone of mmv-gpu, pip install ".[cuda12]", ".[cuda13]" or ".[torch]". '
    "device='auto' uses the CPU when there is no GPU."
)


@cache
def _entry_points() -> dict[str, EntryPoint]:
    found = {entry.name: entry for entry in entry_points(group="mmv_gpu.backends")}
    return {name: found[name] for name in (*_BUILT_IN, *sorted(found)) if name in found}


def backend_names() -> list[str]:
    """Every registered adapter, whether or not its library is installed."""
    return list(_entry_points())


@cache
def load_adapter(name: str) -> type[Backend]:
    """The adapter's class, or a RuntimeError that says why it cannot be had."""
    if name not in _entry_points():
        raise ValueError(f"unknown backend {name!r}; choose from {', '.join(backend_names())}")
    try:
        adapter: type[Backend] = _entry_points()[name].load()
    except (ImportError, OSError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == name:
            raise RuntimeError("not installed") from error
        raise RuntimeError(f"it failed to import ({' '.join(str(error).split())})") from error
    return adapter


def home_of(array: object) -> Backend | None:
    """The backend that `array` lives on, or None if it is no library's array."""
    for name in _entry_points():
        # A library that was never imported has made no array, and is slow to import.
        if name in _BUILT_IN and name not in sys.modules:
            continue
        try:
            backend = load_adapter(name).holding(array)
        except RuntimeError:
            continue
        if backend is not None:
            return backend
    return Backend.holding(array)


def is_numpy(backend: Backend) -> bool:
    return bool(backend.xp.__name__ == "numpy")


def choose_backend(homes: Sequence[Backend], device: object, name: str | None) -> Backend:
    """Where to work, given where the inputs are and the caller's `device` and `backend`."""
    wanted = _device_name(device)
    # An input that is already on an accelerator has the first say, and NumPy the last.
    home = max(homes, key=lambda one: (one.label != "cpu", not is_numpy(one)))
    if name is None and wanted is None:
        return home
    if name is not None:
        candidates = [name]
    else:
        own = [one for one in backend_names() if _adapts(one, home)]
        others = ["numpy"] if wanted == "cpu" else ["cupy", "torch"]
        candidates = list(dict.fromkeys([one for one in own if one != "numpy"] + others))

    may_stay = name is None or _adapts(name, home)
    on_gpu = home.label.startswith("cuda")
    if may_stay and (wanted in (None, home.label) or (wanted in ("cuda", "auto") and on_gpu)):
        return home
    if wanted == "auto":
        try:
            return _first_usable(candidates, "cuda")
        except RuntimeError:
            return home if may_stay else _first_usable(candidates, None)
    if wanted is None and on_gpu and name != "numpy":
        wanted = home.label
    return _first_usable(candidates, wanted)


def _adapts(name: str, backend: Backend) -> bool:
    entry = _entry_points().get(name)
    return (
        entry is not None and entry.value == f"{type(backend).__module__}:{type(backend).__name__}"
    )


def _device_name(device: object) -> str | None:
    if device is None:
        return None
    name = str(device)  # a torch.device prints as its name
    if not re.fullmatch(r"cpu|auto|cuda(:\d+)?", name):
        raise ValueError(f"device must be None, 'cpu', 'cuda', 'cuda:1' or 'auto', not {device!r}")
    return name


def _first_usable(names: Sequence[str], device: str | None) -> Backend:
    failures = []
    for name in names:
        try:
            return load_adapter(name).on(device)
        except RuntimeError as error:
            failures.append(f"{name}: {error}")
    what = f"device {device!r}" if device else f"backend {names[0]!r}"
    is_torch_on_cpu = names[0] == "torch" and device in (None, "cpu")
    hint = 'In a clone of mmv-gpu, pip install ".[torch]".' if is_torch_on_cpu else _INSTALL_HINT
    raise RuntimeError(f"{what} is not available. Tried {'; '.join(failures)}. {hint}")


def move(array: Array, source: Backend, target: Backend) -> Array:
    """`array`, which is on `source`, on `target`."""
    if source.xp is target.xp:
        return target.asarray(array)
    with source.context():
        if source.label.startswith("cuda") and source.label == target.label:
            return target.xp.from_dlpack(source.asarray(array))
        return target.asarray(source.to_host(array))


def to_numpy(array: object) -> NDArray[Any]:
    """Any library's array, from any device, as a NumPy array."""
    home = home_of(array)
    return (
        np.asarray(array) if home is None or not hasattr(array, "device") else home.to_host(array)
    )
