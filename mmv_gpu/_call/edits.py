"""Noticing that the caller has changed a `Solver`'s Φ in place."""

from typing import Any

import numpy as np

from mmv_gpu._call.matrices import Matrices


class Watch:
    """A tensor counts its own changes. Of a large NumPy array, a sample of entries is compared.

    A small NumPy array is not watched: it has been copied, and a look would slow a small solve.
    """

    def __init__(self, phi: Any, matrices: Matrices) -> None:
        self.phi = phi
        self._copy = matrices.given if matrices.is_copied else None
        self._version = _version_of(phi)
        self._sample = None
        if isinstance(phi, np.ndarray) and not (matrices.is_copied or matrices.input.is_mapped):
            self._sample = _sample_of(phi)

    @classmethod
    def of(cls, phi: Any, matrices: Matrices) -> "Watch | None":
        """None where no change could be seen."""
        watch = cls(phi, matrices)
        is_blind = watch._version is None and watch._sample is None
        return None if is_blind else watch

    def has_changed(self) -> bool:
        """Since the watch began."""
        if self._sample is not None:
            return _sample_of(self.phi) != self._sample
        version = _version_of(self.phi)
        if version == self._version:
            return False
        # All views of a tensor share one count, so the change may have been elsewhere.
        if self._copy is not None and self._copy.equal(self.phi):
            self._version = version
            return False
        return True


def _version_of(phi: Any) -> int | None:
    try:
        return int(phi._version)
    except (AttributeError, RuntimeError):  # no tensor, or one made under `inference_mode`
        return None


def _sample_of(phi: Any) -> bytes:
    """An entry from every row and every column of each matrix."""
    m, n = phi.shape[-2:]
    places = np.arange(max(m, n))
    return np.asarray(phi)[..., places % m, places % n].tobytes()
