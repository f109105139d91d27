"""A stand-in for the CUDA runtime, on which unmodified CuPy runs without a GPU.

Call `install` before anything imports CuPy. docs/cupy-stand-in.md says what it shows.
"""

import importlib.util
import platform
import shutil
import sys
from functools import cache

from .activity import Activity, count_activity
from .compiler import Unavailable
from .kernels import Race, real_nvrtc, threads_reversed, traced
from .patching import raise_pending_fault
from .resources import MULTIPROCESSORS, occupancy, resources
from .runtime import events_pending

__all__ = [
    "MULTIPROCESSORS",
    "Activity",
    "Race",
    "Unavailable",
    "count_activity",
    "events_pending",
    "install",
    "is_installed",
    "occupancy",
    "raise_pending_fault",
    "real_nvrtc",
    "resources",
    "threads_reversed",
    "traced",
]


def is_installed() -> bool:
    return install.cache_info().currsize > 0


@cache
def install() -> None:
    """Put the stand-in under CuPy for the rest of this process, or raise `Unavailable`."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        raise Unavailable("it needs x86-64 Linux")
    if missing := [tool for tool in ("g++", "as", "ld") if not shutil.which(tool)]:
        raise Unavailable(f"it needs {', '.join(missing)}")
    if "cupy" in sys.modules:
        raise Unavailable("CuPy was imported before it")
    if importlib.util.find_spec("cupy") is None:
        raise Unavailable("CuPy is not installed")
    from cuda.pathfinder import find_nvidia_header_directory

    if find_nvidia_header_directory("cudart") is None:
        raise Unavailable('CuPy finds no CUDA headers: pip install ".[stand-in]"')
    from . import kernels, libraries, linalg, runtime

    # CuPy's compiled modules bind these functions as they are imported.
    kernels.replace_driver()
    runtime.replace_runtime()
    libraries.replace_libraries()
    kernels.replace_compiler()
    linalg.replace_linalg()
