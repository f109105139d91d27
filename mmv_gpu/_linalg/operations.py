"""The hot operations, which a backend may carry out in compiled code."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

from mmv_gpu.backend import Backend

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def operation(
    definition: Callable[Concatenate[Backend, Arguments], Returned],
) -> Callable[Concatenate[Backend, Arguments], Returned]:
    """Run the backend's form of that name where it has one, and else the Array API `definition`.

    The backend's form gets the definition too, to check itself against or to fall back on.
    """

    @wraps(definition)
    def run(backend: Backend, /, *given: Arguments.args, **named: Arguments.kwargs) -> Returned:
        compiled = backend._operations.get(definition.__name__)
        if compiled is None:
            return definition(backend, *given, **named)
        result: Returned = compiled(definition, backend, *given, **named)
        return result

    return run


def is_compiled(backend: Backend, function: Callable[..., object]) -> bool:
    return function.__name__ in backend._operations


@operation
def shared_cores(backend: Backend) -> AbstractContextManager[object]:
    """Within it the compiled operations share out the host's cores, and the library uses one."""
    return nullcontext()
