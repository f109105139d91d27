"""Noticing that the caller has changed a `Solver`'s Φ in place."""

from typing import Any

import numpy as np

from mmv_gpu._call.matrices import Matrices
from mmv_gpu._linalg.arrays import HostArray


class Watch:
    """A tensor counts its own changes, but for those made through its `data`. So in the host's
    memory a sample of the entries is compared too.

    A small NumPy array is not watched: it has been copied, and a look would slow a small solve.
    """

    def __init__(self, phi: Any, matrices: Matrices) -> None:
        self.phi = phi
        self._copy = matrices.given if matrices.is_copied else None
        self._version = _version_of(phi)
        self._entries = _entries_on_host(phi, matrices)
        self._sample = self._take_sample()

    @classmethod
    def of(cls, phi: Any, matrices: Matrices) -> "Watch | None":
        """None where no change could be seen."""
        watch = cls(phi, matrices)
        is_blind = watch._version is None and watch._sample is None
        return None if is_blind else watch

    def has_changed(self) -> bool:
        """Since the watch began."""
        if self._take_sample() != self._sample:
            return True
        version = _version_of(self.phi)
        if version == self._version:
            return False
        # All views of a tensor share one count, so the change may have been elsewhere.
        if self._copy is not None and self._copy.equal(self.phi):
            self._version = version
            return False
        return True

    def _take_sample(self) -> bytes | None:
        """An entry from every row and every column of each matrix."""
        if self._entries is None:
            return None
        m, n = self._entries.shape[-2:]
        places = np.arange(max(m, n))
        return self._entries[..., places % m, places % n].tobytes()


def _version_of(phi: Any) -> int | None:
    try:
        return int(phi._version)
    except (AttributeError, RuntimeError):  # no tensor, or one made under `inference_mode`
        return None


def _entries_on_host(phi: Any, matrices: Matrices) -> HostArray | None:
    """A view of the caller's own memory, if that is to be watched."""
    given = matrices.input
    if matrices.is_operator or given.is_mapped or given.home.label != "cpu":
        return None
    if matrices.is_copied and not hasattr(phi, "untyped_storage"):  # no tensor
        return None
    try:
        entries = given.home.to_host(phi if matrices.is_copied else matrices.given)
    except TypeError:  # NumPy lacks its dtype
        return None
    return entries[tuple(map(slice, matrices.shape.distinct_shape))]
