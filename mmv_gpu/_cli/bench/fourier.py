"""Some rows of the discrete Fourier transform, as an operator on any device."""

import numpy as np

from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu.backend import Array, Backend


class PartialFourier:
    """The `kept` (M,) frequencies of `n`. Its products take one vector, or several as columns."""

    dtype = np.dtype(np.complex128)

    def __init__(self, backend: Backend, kept: HostArray, n: int) -> None:
        self.shape = (len(kept), n)
        self._backend = backend
        self._kept = backend.asarray(kept)

    def on(self, backend: Backend) -> "PartialFourier":
        return PartialFourier(backend, self._backend.to_host(self._kept), self.shape[1])

    def matvec(self, signals: Array) -> Array:
        spectrum = self._backend.xp.fft.fft(signals, axis=0, norm="ortho")
        return self._backend.take(spectrum, self._kept)

    def rmatvec(self, samples: Array) -> Array:
        backend = self._backend
        xp = self._backend.xp
        shape = (self.shape[1], *samples.shape[1:])
        spectrum = xp.zeros(shape, dtype=samples.dtype, device=backend.device)
        return xp.fft.ifft(backend.put(spectrum, self._kept, samples), axis=0, norm="ortho")

    matmat = matvec
    rmatmat = rmatvec
