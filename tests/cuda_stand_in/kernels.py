"""The CUDA driver and CuPy's compiler: loading kernels, and launching them."""

import ctypes
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

from .activity import BlockShape, listeners
from .compiler import Program, build_program, cache_folder, scheduler
from .patching import replace

_MOST_THREADS = 1024
_MOST_SHARED_BYTES = 48 * 2**10
_MOST_BLOCKS = (2**31 - 1, 65535, 65535)


class Race(RuntimeError):
    """Two threads used a byte with no barrier in between, and one of them changed it."""


class _Report(ctypes.Structure):
    _fields_ = (
        ("global_bytes", ctypes.c_ulonglong),
        ("has_race", ctypes.c_bool),
        ("is_race_in_shared", ctypes.c_bool),
        ("racing_block", ctypes.c_int),
        ("racing_thread", ctypes.c_int),
    )


class _Launch(ctypes.Structure):
    _fields_ = (
        ("entry", ctypes.c_void_p),
        ("arguments", ctypes.c_void_p),
        ("grid", ctypes.c_uint * 3),
        ("block", ctypes.c_uint * 3),
        ("shared_bytes", ctypes.c_uint),
        ("has_barriers", ctypes.c_bool),
        ("reversed", ctypes.c_bool),
        ("flushes_denormals", ctypes.c_bool),
        ("is_traced", ctypes.c_bool),
        ("overran_shared", ctypes.c_bool),
        ("single_flops", ctypes.c_ulonglong),
        ("double_flops", ctypes.c_ulonglong),
        ("barriers", ctypes.c_ulonglong),
        ("report", _Report),
    )


class _Module(NamedTuple):
    program: Program
    source: str
    options: tuple[str, ...]
    instances: tuple[str, ...]  # of templates, which only our own kernels are
    has_barriers: bool
    is_elementwise: bool
    reduced_at: int | None  # in a reduction of CuPy's, the argument that begins with its size


# A handle is a position in one of these lists, plus one.
_modules: list[_Module] = []
_functions: list[tuple[_Module, str]] = []
_switches = {"reversed": False, "nvrtc": False, "traced": False}


def threads_reversed(reverse: bool = True) -> AbstractContextManager[None]:
    """Run the blocks of a grid, and the threads of a block between barriers, last to first."""
    return _switched("reversed", reverse)


def real_nvrtc() -> AbstractContextManager[None]:
    """Also hand each new source to NVRTC, as CuPy would for a GPU, and raise what that raises."""
    return _switched("nvrtc", True)


def traced() -> AbstractContextManager[None]:
    """Follow each load and store of our own kernels: count their bytes, and raise a `Race`."""
    return _switched("traced", True)


def source_of(instance: str) -> tuple[str, tuple[str, ...]]:
    """The source and the compiler's options of a template's instance that has been loaded."""
    module = next(one for one in reversed(_modules) if instance in one.instances)
    return module.source, module.options


@contextmanager
def _switched(name: str, value: bool) -> Iterator[None]:
    before, _switches[name] = _switches[name], value
    try:
        yield
    finally:
        _switches[name] = before


def replace_driver() -> None:
    scheduler()
    os.environ["CUPY_CACHE_DIR"] = str(cache_folder() / "nvrtc")  # not the user's own
    from cupy_backends.cuda.api import driver

    replace(
        driver,
        {
            "ctxGetCurrent": lambda: 1,
            # The image is a handle written out; NVRTC's binaries are dropped.
            "moduleLoadData": lambda image: int(image) if image.isdigit() else 0,
            "moduleUnload": lambda _: None,
            "moduleGetFunction": _find_function,
            "launchKernel": _launch,
        },
    )


def replace_compiler() -> None:
    from cupy.cuda import compiler, function

    with_nvrtc = compiler._compile_module_with_cache

    def compile_module(source: str, options: Sequence[str] = (), **settings: Any) -> Any:
        if _switches["nvrtc"]:
            with_nvrtc(source, options, **settings)
        instances = tuple(settings.get("name_expressions") or ())
        names = instances or re.findall(r"__global__\s+void\s+(\w+)", source)
        has_barriers = bool(re.search(r"__sync|_sync\(", source))
        is_elementwise = "CUPY_FOR" in source and not has_barriers
        arrays = re.search(r"__global__ (.*) _in_ind, ", source)
        reduced_at = arrays[1].count(" _raw_") if arrays else None
        program = build_program(source, names, options)
        text = (source, tuple(options), instances)
        _modules.append(_Module(program, *text, has_barriers, is_elementwise, reduced_at))
        module = function.Module()
        module.load(str(len(_modules)).encode())
        module._set_mapping({name: name for name in names})
        for activity in listeners:
            activity.compilations += 1
        return module

    compiler._compile_module_with_cache = compile_module


def _find_function(module: int, name: str) -> int:
    _functions.append((_modules[module - 1], name))
    return len(_functions)


def _launch(function: int, *settings: int) -> None:
    module, name = _functions[function - 1]
    grid, block = settings[:3], settings[3:6]
    shared_bytes, stream, arguments, _extra = settings[6:]
    blocks = math.prod(grid)
    threads = blocks * math.prod(block)
    fits = all(count <= most for count, most in zip(grid, _MOST_BLOCKS, strict=True))
    if not (fits and threads and math.prod(block) <= _MOST_THREADS):
        raise ValueError(f"a GPU would refuse {name} on {grid} blocks of {block} threads")
    if shared_bytes > _MOST_SHARED_BYTES:
        raise ValueError(f"a GPU would refuse {name} {shared_bytes} bytes of shared memory")
    shape = BlockShape(math.prod(block), shared_bytes)
    is_traced = _switches["traced"] and bool(module.instances)
    program = module.program
    if is_traced:
        program = build_program(module.source, module.instances, module.options, is_traced=True)
    if module.is_elementwise:  # its loop strides over the grid, so one thread does it all, sooner
        grid = block = (1, 1, 1)
    launch = _Launch(
        entry=program.entries[name],
        arguments=arguments,
        grid=grid,
        block=block,
        shared_bytes=shared_bytes,
        has_barriers=module.has_barriers,
        reversed=_switches["reversed"],
        # CuPy compiles with -ftz, which spares float64; this CPU's switch would not.
        flushes_denormals=module.program.is_single_precision,
        is_traced=is_traced,
    )
    scheduler().stand_in_run(ctypes.byref(launch))
    reduced = 0
    if module.reduced_at is not None:
        pointers = ctypes.cast(arguments, ctypes.POINTER(ctypes.POINTER(ctypes.c_int64)))
        reduced = pointers[module.reduced_at][0] // blocks
    for activity in listeners:
        activity.most_reduced_by_a_block = max(activity.most_reduced_by_a_block, reduced)
        activity.kernels[name] += 1
        activity.threads[name] += threads
        activity.blocks[name] += blocks
        activity.block_shapes[name] = shape
        activity.barriers[name] += launch.barriers
        activity.global_bytes[name] += launch.report.global_bytes
        activity.streams[stream] += 1
        activity.flops.update(float32=launch.single_flops, float64=launch.double_flops)
    if launch.overran_shared:
        raise IndexError(f"{name} wrote past its {shared_bytes} bytes of shared memory")
    if (report := launch.report).has_race:
        memory = "shared" if report.is_race_in_shared else "global"
        raise Race(
            f"in {name}, thread {report.racing_thread} of block {report.racing_block} races "
            f"with another for {memory} memory"
        )
