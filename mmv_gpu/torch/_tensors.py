"""Small helpers for tensors whose last two axes are a matrix, and whose batch axes broadcast."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


def batch_shape(*tensors: Tensor | None) -> tuple[int, ...]:
    return tuple(torch.broadcast_shapes(*(one.shape[:-2] for one in tensors if one is not None)))


def unexpanded(tensor: Tensor) -> Tensor:
    """`tensor` with length 1 on the batch axes along which `expand` has repeated it."""
    return tensor[tuple(slice(None) if step else slice(1) for step in tensor.stride()[:-2])]


def uploaded(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Host values on `device`. A plain copy to a CUDA device would wait for its queued work."""
    return torch.tensor(values, dtype=dtype, device="cpu").to(
        device, non_blocking=device.type == "cuda"
    )


def peaks(tensor: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    """The largest magnitudes along `axes`, with 1 for 0: dividing by them keeps squares finite."""
    largest = tensor.detach().abs().amax(axes, keepdim=True)
    return largest.masked_fill(largest == 0, 1)


@contextmanager
def lazy_signs() -> Iterator[None]:
    """Within a registered operation, PyTorch ignores the flag that `conj` sets, if a dispatch mode
    is active. The compiler has one for the first call, so this turns such flags on again.
    """
    excluded = torch._C._SetExcludeDispatchKeyGuard
    keys = torch.DispatchKey
    with excluded(keys.Conjugate, False), excluded(keys.Negative, False):
        yield


def over_one_more_axis(
    operation: Callable[..., tuple[Tensor, ...]], info: Any, axes: Any, *arguments: Any
) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    """The rule for `vmap` of an `operation` whose tensors all have the same number of batch axes.

    A tensor that is not mapped gets an axis of length 1, so it is not copied.
    """

    def leading(argument: Any, axis: int | None) -> Any:
        if not isinstance(argument, Tensor):
            return argument
        return argument.unsqueeze(0) if axis is None else argument.movedim(axis, 0)

    outputs = operation(*map(leading, arguments, axes))
    return outputs, (0,) * len(outputs)
