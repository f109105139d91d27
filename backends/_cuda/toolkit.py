"""CuPy's use of the CUDA toolkit: whether it works, and what it is spared compiling."""

import threading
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


class _PlainReductions:
    """Keeps CuPy from compiling reductions against CUB, each as dear as some twenty other kernels.

    Its precompiled sums, minima and maxima still use CUB. The setting is one for the process, so
    the first thread in changes it and the last one out restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._accelerators: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._accelerators = cupy._core.get_reduction_accelerators()
                cupy._core.set_reduction_accelerators([])
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                cupy._core.set_reduction_accelerators(self._accelerators)


plain_reductions = _PlainReductions()
