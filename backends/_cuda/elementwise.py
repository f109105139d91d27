"""An `@elementwise` formula as one kernel, with the dtypes and shapes that NumPy would give it.

The formula is run on `_Term`s, each of which writes a line of C++ in place of computing.
`cupy.fuse` does much the same, but gives every result the shape of the largest.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, cast

import array_api_compat.cupy as xp
import cupy
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mmv_gpu.backend import Array

from .kernel import TYPE_NAMES

_TYPES = {np.dtype(name): text for name, text in TYPE_NAMES.items()}
_TYPES |= {np.dtype("int8"): "signed char", np.dtype("uint8"): "unsigned char"}
_EXPRESSIONS = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "negative": "-{0}",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "greater": "{0} > {1}",
    "greater_equal": "{0} >= {1}",
    "equal": "{0} == {1}",
    "not_equal": "{0} != {1}",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "bitwise_xor": "{0} ^ {1}",
    "invert": "~{0}",
    "logical_not": "!{0}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",  # NaN is passed on
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "absolute": "abs({0})",
    "sqrt": "sqrt({0})",
    "exp": "exp({0})",
    "log": "log({0})",
    "log1p": "log1p({0})",
    "power": "pow({0}, {1})",
    "isfinite": "isfinite({0})",
    "isnan": "isnan({0})",
    "conjugate": "conj({0})",
    "real": "{0}.real()",
    "imag": "{0}.imag()",
    "where": "{0} ? {1} : {2}",
    "astype": "{0}",
    "full_like": "{1}",
}


class _Program:
    """A kernel's arguments and lines, as they are written."""

    def __init__(self) -> None:
        self.arguments: list[Any] = []
        self.lines: list[str] = []

    def argument(self, value: Any) -> "_Term":
        self.arguments.append(value)
        return _Term(self, f"in{len(self.arguments) - 1}", value.dtype, value.shape)

    def apply(self, function: str, operands: Any, dtypes: Any) -> "_Term":
        """`dtypes` are those that the `operands` are cast to, and then the result's."""
        *wanted, dtype = dtypes
        texts = []
        shapes = set()
        for operand, kind in zip(operands, wanted, strict=True):
            term = operand if isinstance(operand, _Term) else self.argument(kind.type(operand))
            texts.append(f"static_cast<{_TYPES[kind]}>({term.name})")
            shapes.add(term.shape)
        name = f"term{len(self.lines)}"
        self.lines.append(f"{_TYPES[dtype]} {name} = {_EXPRESSIONS[function].format(*texts)};")
        return _Term(self, name, dtype, _broadcast(shapes))


class _Term(NDArrayOperatorsMixin):
    """One entry of an array, as a variable of the kernel. NumPy's functions hand it their calls."""

    def __init__(self, program: _Program, name: str, dtype: Any, shape: tuple[int, ...]) -> None:
        self.program = program
        self.name = name
        self.dtype = dtype
        self.shape = shape

    def __bool__(self) -> bool:
        raise TypeError("an elementwise formula cannot branch on an array; use where")

    def __array_ufunc__(self, ufunc: np.ufunc, _method: str, *operands: Any, **_out: Any) -> Any:
        name = ufunc.__name__
        if name == "power" and not isinstance(operands[1], _Term) and operands[1] == 2:
            return self * self
        if name == "invert" and self.dtype == bool:
            name = "logical_not"
        if name == "conjugate" and self.dtype.kind != "c":
            return self
        return self.program.apply(name, operands, _loop(ufunc, *map(_kind, operands)))

    def __array_function__(self, function: Any, _types: Any, operands: Any, named: Any) -> Any:
        name = function.__name__
        if name == "where":
            dtype = np.result_type(*(getattr(one, "dtype", one) for one in operands[1:]))
            return self.program.apply(name, operands, (np.dtype(bool), dtype, dtype, dtype))
        if name == "astype":
            return self.program.apply(name, [self], [np.dtype(operands[1])] * 2)
        if name == "full_like" and not named:
            return self.program.apply(name, operands, [self.dtype] * 3)
        if name not in ("real", "imag"):
            return NotImplemented
        if self.dtype.kind != "c":
            return self if name == "real" else np.where(False, cast(Any, self), 0)
        return self.program.apply(name, [self], (self.dtype, np.finfo(self.dtype).dtype))


def launch(formula: Callable[..., Any], *given: Any, **named: Any) -> Any:
    """`formula(xp, *given, **named)` of CuPy's arrays."""
    if any(isinstance(one, cupy.ndarray) and not one.size for one in (*given, *named.values())):
        return formula(xp, *given, **named)  # no thread would run, even for a result with entries
    program = _Program()

    def traced(value: Any) -> Any:
        return program.argument(value) if isinstance(value, cupy.ndarray) else value

    returned = formula(np, *map(traced, given), **{key: traced(named[key]) for key in named})
    parts = returned if isinstance(returned, tuple) else (returned,)
    results = iter(_evaluate(program, [one for one in parts if isinstance(one, _Term)]))
    found = [next(results) if isinstance(one, _Term) else one for one in parts]
    return getattr(returned, "_make", tuple)(found) if parts is returned else found[0]


def _evaluate(program: _Program, terms: list[_Term]) -> list[Array]:
    if not terms:
        return []
    results = [cupy.empty(term.shape, term.dtype) for term in terms]
    shape = _broadcast({one.shape for one in (*program.arguments, *terms)})
    # Every thread that shares an entry of a smaller result writes the same value to it.
    targets = [one if one.shape == shape else cupy.broadcast_to(one, shape) for one in results]
    stores = [f"out{at} = {term.name};" for at, term in enumerate(terms)]
    inputs = tuple(one.dtype for one in program.arguments)
    outputs = tuple(one.dtype for one in results)
    _kernel(inputs, outputs, "\n".join(program.lines + stores))(*program.arguments, *targets)
    return results


@cache
def _kernel(inputs: tuple[Any, ...], outputs: tuple[Any, ...], body: str) -> Any:
    return cupy.ElementwiseKernel(
        ", ".join(f"{dtype} in{at}" for at, dtype in enumerate(inputs)),
        ", ".join(f"{dtype} out{at}" for at, dtype in enumerate(outputs)),
        body,
        "elementwise",
    )


def _kind(operand: Any) -> Any:
    """The dtype; or for a Python number its type, which takes the other operand's precision."""
    return np.dtype(bool) if isinstance(operand, bool) else getattr(operand, "dtype", type(operand))


@cache
def _loop(ufunc: np.ufunc, *kinds: Any) -> tuple[Any, ...]:
    return ufunc.resolve_dtypes((*kinds, None))


def _broadcast(shapes: set[tuple[int, ...]]) -> tuple[int, ...]:
    shapes.discard(())
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
