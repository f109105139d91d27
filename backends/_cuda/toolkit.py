"""Finding out, before any work, whether CuPy can use a GPU that it sees."""

from functools import cache

import cupy

from .kernel import CompilerLog


@cache  # an exception is not kept, so a failure is tried again
def check_toolkit(gpu: int) -> None:
    """Raise a RuntimeError that names the cure, unless NVRTC, cuBLAS and cuSOLVER all work.

    CuPy's wheel holds none of them, and loads each only when an operation needs it.
    """
    try:
        with cupy.cuda.Device(gpu) as device:
            probe = cupy.RawKernel('extern "C" __global__ void probe() {}', "probe")
            probe.compile(log_stream=CompilerLog())
            _ = device.cublas_handle, device.cusolver_handle
    except Exception as error:  # the loader, the compiler and the driver share no other base
        major = cupy.cuda.runtime.runtimeGetVersion() // 1000
        raise RuntimeError(
            f"it sees a GPU but cannot use it ({' '.join(str(error).split())}); if CUDA's "
            f'compiler or libraries are missing, pip install "cupy-cuda{major}x[ctk]"'
        ) from error
