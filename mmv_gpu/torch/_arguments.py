"""The checks on a call. They read no entry of a tensor, and `torch.compile` can trace them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmv_gpu._core.settings import read_include, real_number, switch, whole_number
from mmv_gpu._methods.auto import EFFORTS

_REFUSED = {
    "device": "it works where its tensors are",
    "backend": "it works where its tensors are",
    "noise_cov": "multiply phi and y by a whitening matrix first, or give weights",
    "method": "effort chooses how the rows are found",
}


class Arguments(NamedTuple):
    """The tensors of a call, each with the same number of batch axes; they broadcast."""

    phi: Tensor  # (..., M, N), in single precision at least
    y: Tensor  # (..., M, J), likewise
    weights: Tensor | None  # (..., M, J or 1)
    ridge: Tensor | None  # (..., 1, N)
    noise_std: Tensor | None  # (..., 1, 1)
    dtype: torch.dtype  # of the values that are returned

    def detached(self) -> list[Tensor | None]:
        tensors = [self.phi, self.y, self.weights, self.ridge, self.noise_std]
        return [None if one is None else one.detach() for one in tensors]


class Settings(NamedTuple):
    """The rest of a call, in the types that a registered operation takes."""

    sparsity: int
    effort: str
    group_size: int
    nonnegative: bool
    include: list[int]
    tol: float
    false_alarm: float


def widest(tensor: Tensor) -> torch.dtype:
    """The dtype of `tensor` in the best precision that its device has."""
    best = torch.float32 if tensor.device.type == "mps" else torch.float64
    return torch.promote_types(tensor.dtype, best)


def read_arguments(phi: Any, y: Any, weights: Any, ridge: Any, noise_std: Any) -> Arguments:
    for name, one in (("phi", phi), ("y", y)):
        if not isinstance(one, Tensor) or one.layout != torch.strided:
            kind = one.layout if isinstance(one, Tensor) else type(one).__name__
            raise TypeError(f"{name} must be a dense tensor, not {kind}; mmv_gpu.solve takes those")
    if phi.device != y.device:
        raise ValueError(f"phi is on {phi.device} and y on {y.device}; they must share a device")
    batch = _batch_shape(phi, y)
    m, n = phi.shape[-2:]
    y = y.unsqueeze(-1) if y.ndim == 1 else y

    dtype = torch.promote_types(phi.dtype, y.dtype)
    if not (dtype.is_floating_point or dtype.is_complex):
        dtype = widest(y)
    working = torch.promote_types(dtype, torch.float32)
    real = torch.float64 if working in (torch.float64, torch.complex128) else torch.float32

    if weights is not None:
        weights = _real_tensor("weights", weights, real, y.device)
        shape = (*batch, m, y.shape[-1])
        _require_shape("weights", weights, (m,) if weights.ndim < 2 else shape, f"({m},) or ")
        weights = weights.reshape(-1, 1) if weights.ndim < 2 else weights
        weights = weights.expand(*weights.shape[:-2], m, -1)
    if ridge is None or (isinstance(ridge, int | float) and ridge == 0):
        ridge = None
    else:
        ridge = _real_tensor("ridge", ridge, real, y.device)
        _require_shape("ridge", ridge, (n,), "() or ")
        ridge = ridge.expand(1, n)
    if noise_std is not None:
        noise_std = _real_tensor("noise_std", noise_std, real, y.device)
        _require_shape("noise_std", noise_std, batch, "() or ")
        noise_std = noise_std.reshape(*noise_std.shape, 1, 1)

    def aligned(tensor: Tensor | None) -> Tensor | None:
        while tensor is not None and tensor.ndim < len(batch) + 2:
            tensor = tensor.unsqueeze(0)
        return tensor

    phi = aligned(phi.to(working))
    y = aligned(y.to(working))
    return Arguments(phi, y, aligned(weights), aligned(ridge), aligned(noise_std), dtype)


def _batch_shape(phi: Tensor, y: Tensor) -> tuple[int, ...]:
    if phi.ndim < 2 or phi.shape[-2] == 0 or phi.shape[-1] == 0:
        raise ValueError(f"phi must be (M, N) or (..., M, N), not {tuple(phi.shape)}")
    m = phi.shape[-2]
    if y.ndim == 0 or y.shape[-min(y.ndim, 2)] != m or y.shape[-1] == 0:
        hint = ""
        if y.ndim > 1 and y.shape[-1] == m:
            hint = "; pass y[..., None] to code each vector alone, or y.mT for rows in common"
        raise ValueError(f"y must be ({m},) or (..., {m}, J), not {tuple(y.shape)}{hint}")
    for own, other in zip(phi.shape[:-2][::-1], y.shape[:-2][::-1], strict=False):
        if own != 1 and other != 1 and own != other:
            raise ValueError(
                f"the batch axes of phi, {tuple(phi.shape[:-2])}, do not broadcast against those "
                f"of y, {tuple(y.shape[:-2])}"
            )
    return tuple(torch.broadcast_shapes(phi.shape[:-2], y.shape[:-2]))


def _real_tensor(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    if isinstance(value, int | float | str):
        return torch.full((), _number(name, value), dtype=dtype, device=device)
    if not isinstance(value, Tensor):
        value = np.array(value)
        if value.dtype.kind not in "biuf" or not (np.isfinite(value) & (value >= 0)).all():
            raise ValueError(f"{name} must hold finite real numbers of at least 0")
        value = torch.from_numpy(value)
    if value.is_complex():
        raise ValueError(f"{name} must be real, not complex")
    return value.to(device, dtype)


def _require_shape(name: str, tensor: Tensor, shape: tuple[int, ...], other_form: str) -> None:
    pairs = zip(tensor.shape[::-1], shape[::-1], strict=False)
    if tensor.ndim > len(shape) or any(own != 1 and own != full for own, full in pairs):
        forms = f"{other_form}{shape}" if other_form != f"{shape} or " else f"{shape}"
        raise ValueError(f"{name} must have shape {forms}, not {tuple(tensor.shape)}")


def _number(name: str, value: Any) -> float:
    """As `real_number`, but also for a number that the compiler has made symbolic."""
    if isinstance(value, float) and 0 <= value < float("inf"):
        return value
    return real_number(name, value)


def _count(name: str, value: Any, least: int) -> int:
    """As `whole_number`, likewise."""
    if isinstance(value, int | torch.SymInt) and not isinstance(value, bool) and value >= least:
        return value
    return whole_number(name, value, least)


def read_settings(
    given: Arguments,
    sparsity: Any,
    effort: Any,
    group_size: Any,
    nonnegative: Any,
    include: Any,
    tol: Any,
    false_alarm: Any,
    others: dict[str, Any],
) -> Settings:
    for name in others:
        reason = _REFUSED.get(name, "see mmv_gpu.solve, which has more options but no gradients")
        raise TypeError(f"sparse_code does not take {name}: {reason}")
    if effort not in EFFORTS:
        raise ValueError(f"effort must be one of {', '.join(map(repr, EFFORTS))}, not {effort!r}")
    if switch("nonnegative", nonnegative) and given.phi.is_complex():
        raise ValueError("nonnegative needs real phi and y")

    n = given.phi.shape[-1]
    group_size = _count("group_size", group_size, 1)
    if n % group_size:
        raise ValueError(f"group_size {group_size} does not divide the {n} columns of phi")
    groups = n // group_size
    if sparsity is None or isinstance(sparsity, str | Tensor):
        raise TypeError(
            "sparsity must be one int, as it fixes the shape of the answer; "
            "with tol or noise_std, each problem takes only the rows that it needs"
        )
    sparsity = _count("sparsity", sparsity, 0)
    if sparsity > groups:
        raise ValueError(f"sparsity must be a whole number from 0 to {groups}, not {sparsity}")
    include = _included(include, groups)
    if sparsity < len(include):
        raise ValueError(
            f"sparsity counts the {len(include)} entries of include, so it cannot be {sparsity}"
        )

    if false_alarm is not None and given.noise_std is None:
        raise ValueError("false_alarm needs noise_std")
    false_alarm = _number("false_alarm", 0.01 if false_alarm is None else false_alarm)
    if not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm must be above 0 and below 1, not {false_alarm!r}")
    tol = _number("tol", 0.0 if tol is None else tol)
    return Settings(sparsity, effort, group_size, bool(nonnegative), include, tol, false_alarm)


def _included(include: Any, groups: int) -> list[int]:
    if include is None:
        return []
    if isinstance(include, list | tuple | range):  # the compiler cannot trace `read_include`
        is_plain = all(type(one) is int and 0 <= one < groups for one in include)
        if is_plain and len(set(include)) == len(include):
            return sorted(include)
    return list(read_include(include, groups))
