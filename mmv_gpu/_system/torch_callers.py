"""What a solve owes to a caller who uses PyTorch. None of it imports PyTorch."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from mmv_gpu._system.warning import warn_caller

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_INSTEAD = "mmv_gpu.torch.sparse_code"


def untraced(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`torch.compile` steps over `function`, whose work depends on the data at every turn.

    PyTorch's other transforms fail within it, and their error then says what to use.
    """

    @wraps(function)
    def run(*given: Arguments.args, **named: Arguments.kwargs) -> Returned:
        # The compiler is imported only by its first use, which may come long after this module.
        if "torch._dynamo" in sys.modules:
            compiler = sys.modules["torch"].compiler
            if compiler.is_dynamo_compiling():
                result: Returned = compiler.disable(function)(*given, **named)
                return result
        try:
            return function(*given, **named)
        except RuntimeError as error:
            torch = sys.modules.get("torch")
            if torch is not None and torch._C._are_functorch_transforms_active():
                message = f"a solve cannot run under vmap or torch.func; use {_INSTEAD}"
                raise RuntimeError(message) from error
            raise

    # As `torch.compiler.disable` marks a function, so that `fullgraph=True` says what to use.
    vars(run).update(
        _torchdynamo_disable=True,
        _torchdynamo_disable_msg=f"a solve cannot be traced; use {_INSTEAD}",
    )
    return run


def warn_of_lost_gradient(*inputs: Any) -> None:
    """If autograd is recording any of the `inputs`."""
    torch = sys.modules.get("torch")
    if torch is None or not torch.is_grad_enabled():
        return
    for one in inputs:
        if getattr(one, "requires_grad", False):
            warn_caller(
                "An input requires a gradient, but the result of a solve is detached, so none will "
                f"reach it. Use {_INSTEAD} for values with gradients. If you want none, detach "
                "the input or solve under torch.no_grad()."
            )
            return
