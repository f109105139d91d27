"""Building CUDA C++ for this CPU with g++, once: every product is kept under a hash of its source.

Loading headers is most of a small kernel's build, so they are precompiled, in a light form for the
kernels that use no complex numbers.
"""

import ctypes
import hashlib
import importlib.util
import os
import re
import subprocess
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

_HERE = Path(__file__).parent
_CACHE = Path(os.environ.get("CUDA_STAND_IN_CACHE", _HERE.parents[1] / "build" / "cuda-stand-in"))
# Two registers are set aside to count arithmetic in; threads.cpp reads them.
_COUNTERS = {"s": "r14", "d": "r15"}
_FLAGS = [
    *("-std=c++17", "-Og", "-finline-small-functions", "-fPIC", "-w", "-fpermissive"),
    *("-fno-strict-aliasing", "-fno-exceptions", "-fno-rtti", "-fno-math-errno"),
    *("-fno-asynchronous-unwind-tables", "-fno-threadsafe-statics", "-fvisibility=hidden"),
    *(f"-ffixed-{register}" for register in _COUNTERS.values()),
]
_OPTIMISING = ["-O2", "-fno-tree-vectorize"]
# Each load and store then calls a hook of trace.h. A loop made into `memset` would call none.
_TRACING = [
    *("-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0"),
    "-fno-tree-loop-distribute-patterns",
]
_SCHEDULER_FLAGS = ["-std=c++17", "-O2", "-fPIC", "-shared"]
_ARITHMETIC = re.compile(r"^\t(?:add|sub|mul|div|sqrt)s([sd])\t", re.MULTILINE)
_PRECOMPILED = re.compile(
    r'#include [<"]cupy/(complex.cuh|carray.cuh|atomics.cuh|math_constants.h).'
)
_DYNAMIC_SHARED = re.compile(r"extern __shared__ (?:__align__\(\w+\) )?([^;]+?) (\w+)\[\];")


class Unavailable(RuntimeError):
    """The stand-in cannot be had here; the message says why."""


class BuildError(RuntimeError):
    """A tool refused its input; the message is the tool's."""


class Program(NamedTuple):
    entries: dict[str, int]
    """For each kernel, the address of a function that takes cuLaunchKernel's list of arguments."""
    is_single_precision: bool


@cache
def scheduler() -> ctypes.CDLL:
    """threads.cpp, loaded so that kernels find its symbols."""

    def build(target: Path) -> None:
        _run(["g++", *_SCHEDULER_FLAGS, _HERE / "threads.cpp", "-o", target])

    try:
        for name in ("libm.so.6", "libgcc_s.so.1"):
            ctypes.CDLL(name, ctypes.RTLD_GLOBAL)
        _header(False)
        # As a PyDLL it keeps the interpreter's lock, so launches cannot overlap.
        return ctypes.PyDLL(str(_cached("threads.so", build)), ctypes.RTLD_GLOBAL)
    except (BuildError, OSError) as error:
        raise Unavailable(f"it does not build: {error}") from error


def build_program(
    source: str, kernels: Sequence[str], options: Sequence[str], is_traced: bool = False
) -> Program:
    """Load `source`, whose `kernels` are names or template instances."""
    source = _PRECOMPILED.sub("", source)
    source = _DYNAMIC_SHARED.sub(r"\1* const \2 = (\1*)stand_in_shared;", source)
    for at, kernel in enumerate(kernels):
        source += f"\nSTAND_IN_ENTRY(entry{at}, {kernel})"
    # Of the kernels that share their C++ with the CPU. CuPy's own must not see this macro.
    if is_shared := "#ifdef __CUDACC__" in source:
        source = f"#define __CUDACC__ 1\n{source}"
    macros = [option for option in options if option.startswith("-D")]
    tracing = _TRACING if is_traced else []

    def build(target: Path) -> None:
        has_complex = bool(re.search("complex<|thrust::", source))
        if is_shared or is_traced:  # they run long enough to repay optimising
            flags = [*_FLAGS, *_OPTIMISING, *tracing]
            flags += ["-DSTAND_IN_COMPLEX"] if has_complex else []
            header = _HERE / "device.h"  # other flags rule out the precompiled form
        else:
            flags = _FLAGS
            header = _header(has_complex)
        command = ["g++", *flags, *macros, *_includes(), "-include", str(header)]
        assembly = _run([*command, "-S", "-x", "c++", "-", "-o", "-"], source)
        unlinked = target.with_name(f"{target.name}.o")
        _run(["as", "-o", unlinked], _count_arithmetic(assembly))
        _run(["ld", "-shared", "-s", unlinked, "-o", target])
        unlinked.unlink()

    library = ctypes.CDLL(str(_cached(f"{_digest(source, *macros, *tracing)}.so", build)))
    entries = {
        kernel: ctypes.cast(library[f"entry{at}"], ctypes.c_void_p).value or 0
        for at, kernel in enumerate(kernels)
    }
    return Program(entries, not hasattr(library, "computes_in_double"))


def _count_arithmetic(assembly: str) -> str:
    """Make each floating-point instruction count itself. `lea` leaves the flags alone."""

    def counted(instruction: re.Match[str]) -> str:
        register = _COUNTERS[instruction[1]]
        return f"\tlea 1(%{register}), %{register}\n{instruction[0]}"

    if re.search(r"^\t\w+sd\t(?<!movsd\t)", assembly, re.MULTILINE):
        assembly += "\n.data\n.globl computes_in_double\ncomputes_in_double: .byte 1\n"
    return _ARITHMETIC.sub(counted, assembly)


@cache
def _header(with_complex: bool) -> Path:
    """What to include; g++ takes the precompiled file beside it."""
    name = "complex.h" if with_complex else "real.h"
    text = "#define STAND_IN_COMPLEX\n" * with_complex + (_HERE / "device.h").read_text()
    header = _cached(name, lambda target: target.write_text(text))
    command = ["g++", *_FLAGS, *_includes(), "-x", "c++-header", str(header), "-o"]
    _cached(f"{name}.gch", lambda target: _run([*command, target]))
    return header


@cache
def _includes() -> list[str]:
    # CuPy's complex numbers take only these two macros from Thrust, whose own header needs nvcc.
    macros = "#define THRUST_NAMESPACE_BEGIN namespace thrust {\n#define THRUST_NAMESPACE_END }\n"
    _cached("thrust/detail/config/namespace.h", lambda target: target.write_text(macros))
    return [f"-I{cache_folder()}", f"-I{_cupy_folder() / '_core' / 'include'}"]


def cupy_headers() -> list[Path]:
    """The folders that CuPy gives NVRTC."""
    include = _cupy_folder() / "_core" / "include"
    return [include, *(include / "cupy" / "_cccl" / name for name in ("thrust", "libcudacxx"))]


def _cupy_folder() -> Path:
    spec = importlib.util.find_spec("cupy")
    assert spec is not None
    return Path(str(spec.origin)).parent


@cache
def cache_folder() -> Path:
    """A new folder for each compiler, CuPy and version of these files."""
    files = [_HERE / name for name in ("compiler.py", "device.h", "threads.cpp", "trace.h")]
    texts = [file.read_text() for file in (*files, _cupy_folder() / "_version.py")]
    return _CACHE / _digest(_run(["g++", "--version"]), *texts)


def _cached(name: str, build: Callable[[Path], object]) -> Path:
    """The file `name`, made by `build` unless it is there. Several processes may ask at once."""
    import fcntl  # not on every platform that imports this

    path = cache_folder() / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.with_name(f"{path.name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                build(draft := path.with_name(f"{path.name}.draft"))
                draft.rename(path)
    return path


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:20]


def _run(command: Sequence[str | Path], given: str = "") -> str:
    done = subprocess.run(command, input=given, capture_output=True, text=True)
    if done.returncode:
        raise BuildError(done.stderr[:4000])
    return done.stdout
