"""The hot operations, which a backend may carry out in compiled code."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from mmv_gpu.backend import Backend

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def operation(
    definition: Callable[Concatenate[Backend, Arguments], Returned],
) -> Callable[Concatenate[Backend, Arguments], Returned]:
    """Run the backend's form of that name where it has one, and else the Array API `definition`.

    The backend's form gets the definition too, to check itself against or to fall back on.
    """

    name = definition.__name__

    @wraps(definition)
    def run(backend: Backend, /, *given: Arguments.args, **named: Arguments.kwargs) -> Returned:
        compiled = backend._operations
        if name not in compiled:
            return definition(backend, *given, **named)
        result: Returned = compiled[name](definition, backend, *given, **named)
        return result

    return run


def elementwise(
    formula: Callable[Concatenate[Any, Arguments], Returned],
) -> Callable[Concatenate[Backend, Arguments], Returned]:
    """Call `formula(xp, ...)` as `formula(backend, ...)`, in one launch where the backend can.

    It returns an array or a tuple of them, changes no argument, and uses only the operators and
    the functions that `backends/_cuda/elementwise.py` lists: no indexing and no reduction. What is
    not an array stays a Python value, which it may branch on; a new number compiles nothing.
    PyTorch's `minimum` and `maximum` take no number, and its `imag` takes no real array.
    """

    @wraps(formula)
    def run(backend: Backend, /, *given: Arguments.args, **named: Arguments.kwargs) -> Returned:
        compiled = backend._operations
        if "elementwise" not in compiled:
            return formula(backend.xp, *given, **named)
        result: Returned = compiled["elementwise"](formula, *given, **named)
        return result

    return run


def is_compiled(backend: Backend, function: Callable[..., object]) -> bool:
    return function.__name__ in backend._operations


@operation
def suits_one_team(backend: Backend, batch: int, entries: int) -> bool:
    """Whether it pays to leave each problem, of so many `entries`, to one core or CUDA block."""
    return True


@operation
def shared_cores(backend: Backend) -> AbstractContextManager[object]:
    """Within it the compiled operations share out the host's cores, and the library uses one."""
    return nullcontext()
