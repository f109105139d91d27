"""CuPy's use of the CUDA toolkit: whether it works, and what it is spared compiling."""

import threading
from functools import cache
from importlib.metadata import distributions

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
        reason = " ".join(str(error).split())
        raise RuntimeError(f"it sees a GPU but cannot use it ({reason}); {_cure()}") from error


def _cure() -> str:
    major = cupy.cuda.runtime.runtimeGetVersion() // 1000
    # From CUDA 13 on, a wheel's name has no suffix. CuPy's loader takes the newest that it finds.
    newest = next(iter(distributions(name="nvidia-cuda-nvrtc")), None)
    if newest is not None and (other := int(newest.version.partition(".")[0])) > major:
        return (
            f"this CuPy is for CUDA {major}, but CUDA {other}'s libraries are installed too, as "
            "PyTorch brings them. Use an environment without them, with a build of PyTorch for "
            f"CUDA {major} if you need one"
        )
    return f'if CUDA\'s compiler or libraries are missing, pip install "cupy-cuda{major}x[ctk]"'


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
