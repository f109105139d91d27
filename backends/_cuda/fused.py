"""Trusting a kernel only after it has agreed with the Array API form, on the GPU in use."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import array_api_compat.numpy
import cupy
import numpy as np

from mmv_gpu.backend import Backend


class _Host(Backend):
    """The reference runs here, so that checking one kernel does not compile ten of CuPy's."""

    def to_host(self, array: Any) -> Any:
        return np.asarray(array)


_HOST = _Host(array_api_compat.numpy, "cpu")


class OnHost(np.ndarray[Any, Any]):
    """In an example, an array that the solver keeps on the host."""


@dataclass(frozen=True, eq=False)
class Fused:
    """An operation in two forms that take the same arguments and give the same answer.

    Arguments and answers are arrays, plain values, or tuples (named or not) of them.
    """

    name: str
    launch: Callable[..., Any]
    """On CuPy's arrays, by kernels of ours."""
    reference: Callable[..., Any]
    """The Array API form. It takes a `Backend` first."""
    examples: Callable[..., Iterable[tuple[Any, ...]]]
    """Given the dtypes, small and well-conditioned NumPy arguments for each path of the kernel."""
    comparable: Callable[[Any], Any] = lambda answer: answer
    """What the two forms must agree on, of an answer on the host."""
    _verdicts: dict[tuple[Any, ...], bool] = field(default_factory=dict, repr=False)

    def works(self, *dtypes: Any) -> bool:
        """Whether to use `launch` for `dtypes` on the current GPU. The first call finds out."""
        key = (cupy.cuda.runtime.getDevice(), *dtypes)
        if key not in self._verdicts:
            fault = self.find_fault(*dtypes)
            self._verdicts[key] = fault is None
            if fault is not None:
                warnings.warn(
                    f"mmv-gpu's {self.name} kernel for {', '.join(map(str, dtypes))} failed its "
                    f"check on cuda:{key[0]}, so a slower form is used: {fault}",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return self._verdicts[key]

    def find_fault(self, *dtypes: Any) -> str | None:
        """What goes wrong with the examples, if anything."""
        return next(filter(None, map(self._compare, self.examples(*dtypes))), None)

    def _compare(self, arguments: tuple[Any, ...]) -> str | None:
        try:
            found = _convert(cupy.asnumpy, self.launch(*_convert(cupy.asarray, arguments)))
        except MemoryError:  # says nothing about the kernel
            raise
        except Exception as error:  # the compiler, the driver and the runtime share no other base
            return f"{type(error).__name__}: {error}"
        with _HOST.context():
            expected = self.reference(_HOST, *arguments)
        agree = _agree(self.comparable(found), self.comparable(expected))
        return None if agree else "its answer differs from the Array API form's"


def _convert(move: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_convert(move, one) for one in value)
    return move(value) if type(value) in (np.ndarray, cupy.ndarray) else value


def _agree(found: Any, expected: Any) -> bool:
    if isinstance(expected, tuple):
        return len(found) == len(expected) and all(map(_agree, found, expected))
    found = np.asarray(found)
    expected = np.asarray(expected)
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return False
    if expected.dtype.kind not in "fc":
        return np.array_equal(found, expected)
    # Half the digits: the forms round differently, and a faulty kernel is wrong by far more.
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    tolerance = np.sqrt(np.finfo(expected.dtype).eps) * size
    return np.allclose(found, expected, rtol=0, atol=tolerance, equal_nan=True)
