"""What a kernel takes of a multiprocessor, by NVIDIA's own compiler."""

import re
from functools import cache
from typing import NamedTuple

from .activity import BlockShape
from .compiler import cupy_headers
from .kernels import source_of

_WARP = 32
_REGISTERS = 2**16  # of a multiprocessor, in four equal parts
_REGISTER_UNIT = 8  # a thread gets a multiple of so many
_RESERVED_SHARED_BYTES = 2**10  # of each block


class Multiprocessor(NamedTuple):
    """Its limits, from the table of compute capabilities in CUDA's programming guide."""

    architecture: str
    warps: int
    blocks: int
    shared_bytes: int


MULTIPROCESSORS = (
    Multiprocessor("sm_80", warps=64, blocks=32, shared_bytes=164 * 2**10),
    Multiprocessor("sm_89", warps=48, blocks=24, shared_bytes=100 * 2**10),
)


class Resources(NamedTuple):
    """Those of a thread; `shared_bytes` are a block's, without what a launch asks for."""

    registers: int
    stack_bytes: int
    spilled_bytes: int
    shared_bytes: int


@cache
def resources(kernel: str, multiprocessor: Multiprocessor = MULTIPROCESSORS[0]) -> Resources:
    """From the log of NVRTC's assembler. `kernel` is an instance's name in an `Activity`."""
    from cuda.pathfinder import find_nvidia_header_directory
    from cupy_backends.cuda.libs import nvrtc

    source, own_options = source_of(kernel)
    folders = [*cupy_headers(), find_nvidia_header_directory("cudart")]
    options = [*own_options, *(f"-I{folder}" for folder in folders), "-ftz=true"]
    options += [f"-arch={multiprocessor.architecture}", "--ptxas-options=-v"]
    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    try:
        nvrtc.addNameExpression(program, kernel)
        nvrtc.compileProgram(program, options)
        log = nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)

    def numbers(unit: str) -> list[int]:
        return [int(number) for number in re.findall(rf"(\d+) {unit}", log)]

    # The log has a line for the kernel, and one for each function that is not inlined.
    return Resources(
        registers=max(numbers("registers")),
        stack_bytes=max(numbers("bytes stack frame") + numbers("bytes cumulative stack size")),
        spilled_bytes=sum(numbers("bytes spill stores")),
        shared_bytes=sum(numbers("bytes smem")),
    )


def occupancy(kernel: str, block: BlockShape, multiprocessor: Multiprocessor) -> float:
    """The share of a multiprocessor's warps that such blocks can fill."""
    needs = resources(kernel, multiprocessor)
    warps = -(-block.threads // _WARP)
    registers = -(-needs.registers // _REGISTER_UNIT) * _REGISTER_UNIT * _WARP
    shared_bytes = needs.shared_bytes + block.shared_bytes + _RESERVED_SHARED_BYTES
    blocks = min(
        multiprocessor.blocks,
        multiprocessor.warps // warps,
        4 * (_REGISTERS // 4 // registers) // warps,
        multiprocessor.shared_bytes // shared_bytes,
    )
    return blocks * warps / multiprocessor.warps
