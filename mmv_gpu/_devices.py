"""Finding the adapters, choosing where to work, and moving arrays there."""

import math
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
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

# A GPU's launches, waits and copies should take some milliseconds, so it is worth using only where
# the CPU would take tens. In that time each of its threads does about this many multiply-adds.
_WORK_FOR_A_THREAD = 2 * 10**9
_PRODUCTS_IN_A_SOLVE = 20  # with Φ, for an easy problem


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


def repays_a_gpu(phi: tuple[int, ...], y: tuple[int, ...] | None) -> bool:
    """Whether to move a problem of these shapes. With no `y` yet, a batch of any size may come."""
    if y is None or len(phi) < 2 or not y:  # a wrong shape is refused later
        return True
    m, n = phi[-2:]
    products = _PRODUCTS_IN_A_SOLVE * n * math.prod(y)
    grams = math.prod(phi) * min(m, n)
    threads = load_adapter("numpy").on(None).host_threads()
    return products + grams >= threads * _WORK_FOR_A_THREAD


def choose_backend(
    homes: Sequence[Backend], device: object, name: str | None, *, large: bool = True
) -> Backend:
    """Where to work, given where the inputs are and the caller's `device` and `backend`.

    Under "auto", only a `large` problem leaves the host for a GPU.
    """
    # An input's own device is taken even if we have no name for it, as with Apple's.
    owners = [one for one in homes if type(one.device) is type(device) and one.device == device]
    if owners and not isinstance(device, str) and name is None:
        return owners[0]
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
        if large or on_gpu:
            with suppress(RuntimeError):
                return _first_usable(candidates, "cuda")
        return home if may_stay else _first_usable(candidates, None)
    if wanted is None and on_gpu and name != "numpy":
        wanted = home.label
    return _first_usable(candidates, wanted)


def with_our_kernels(backend: Backend) -> Backend:
    """CuPy in place of PyTorch on the same GPU, if it works there: only CuPy runs our kernels."""
    if backend.label.startswith("cuda") and _adapts("torch", backend):
        with suppress(RuntimeError):
            return load_adapter("cupy").on(backend.label)
    return backend


def best_device() -> str:
    """Where "auto" takes a large host problem."""
    return choose_backend([load_adapter("numpy").on(None)], "auto", None).label


def find_gpus() -> list[Backend]:
    """Every GPU, in the library that "cuda" would use; or a RuntimeError that says why none is."""
    adapter = type(_first_usable(["cupy", "torch"], "cuda"))
    return [adapter.on(name) for name in adapter.devices() if name != "cpu"]


def _adapts(name: str, backend: Backend) -> bool:
    entry = _entry_points().get(name)
    return (
        entry is not None and entry.value == f"{type(backend).__module__}:{type(backend).__name__}"
    )


def _device_name(device: object) -> str | None:
    if device is None:
        return None
    # A torch.device prints as its name, and CuPy's as <CUDA Device 0>.
    name = re.sub(r"^<CUDA Device (\d+)>$", r"cuda:\1", str(device))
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
            return source._lend(source.asarray(array), target)
        return target.asarray(source.to_host(array))


def to_numpy(array: object) -> NDArray[Any]:
    """Any library's array, from any device, as a NumPy array."""
    home = home_of(array)
    return (
        np.asarray(array) if home is None or not hasattr(array, "device") else home.to_host(array)
    )
