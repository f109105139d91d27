"""The registered operation that chooses the rows. The compiler sees only its shapes."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from mmv_gpu._solver import solve
from mmv_gpu.torch._arguments import Settings
from mmv_gpu.torch._greedy import greedy_groups
from mmv_gpu.torch._tensors import batch_shape, lazy_signs, over_one_more_axis, unexpanded


@torch.library.custom_op("mmv_gpu::choose_groups", mutates_args=())  # type: ignore[untyped-decorator]
def choose_groups(
    phi: Tensor,
    y: Tensor,
    weights: Tensor | None,
    ridge: Tensor | None,
    noise_std: Tensor | None,
    sparsity: int,
    effort: str,
    group_size: int,
    nonnegative: bool,
    include: list[int],
    tol: float,
    false_alarm: float,
) -> tuple[Tensor, Tensor]:
    """The groups (..., sparsity) of `Arguments` and `Settings`, and which problems are valid (...).

    The included groups come first. Forward selection then lists its choices in their order, with
    no regard to `tol` or `noise_std`. An empty slot is −1.
    """
    settings = Settings(sparsity, effort, group_size, nonnegative, include, tol, false_alarm)
    batch = batch_shape(phi, y, weights, ridge, noise_std)
    is_valid = torch.ones(batch, dtype=torch.bool, device=y.device)
    if is_valid.numel() == 0:
        return y.new_empty((*batch, sparsity), dtype=torch.int64), is_valid
    phi = unexpanded(phi)
    y = y.expand(*batch, -1, -1)
    if effort != "greedy":
        with lazy_signs():
            return _searched(phi, y, weights, ridge, noise_std, settings).contiguous(), is_valid
    for levels in (weights, ridge, noise_std):
        if levels is not None:
            is_valid &= ((levels >= 0) & (levels < torch.inf)).flatten(-2).all(-1)
    with lazy_signs():
        groups, is_finite = greedy_groups(phi, y, weights, ridge, settings)
    is_valid &= is_finite
    return groups.masked_fill(~is_valid[..., None], -1).contiguous(), is_valid


def _shapes(
    phi: Tensor,
    y: Tensor,
    weights: Tensor | None,
    ridge: Tensor | None,
    noise_std: Tensor | None,
    sparsity: int,
    *settings: Any,
) -> tuple[Tensor, Tensor]:
    batch = batch_shape(phi, y, weights, ridge, noise_std)
    return y.new_empty((*batch, sparsity), dtype=torch.int64), y.new_empty(batch, dtype=torch.bool)


choose_groups.register_fake(_shapes)
choose_groups.register_vmap(partial(over_one_more_axis, choose_groups))


def _searched(
    phi: Tensor,
    y: Tensor,
    weights: Tensor | None,
    ridge: Tensor | None,
    noise_std: Tensor | None,
    settings: Settings,
) -> Tensor:
    """The groups that `solve` finds."""
    if ridge is not None and ridge.numel() > phi.shape[-1]:
        raise ValueError('vmap over ridge needs effort="greedy"')
    rows = solve(
        phi,
        y,
        settings.sparsity,
        effort=settings.effort,
        weights=weights,
        ridge=0.0 if ridge is None else ridge.flatten(),
        noise_std=None if noise_std is None else noise_std[..., 0, 0],
        false_alarm=None if noise_std is None else settings.false_alarm,
        group_size=settings.group_size,
        nonnegative=settings.nonnegative,
        include=settings.include or None,
        tol=settings.tol or None,
    ).rows
    groups = rows[..., :: settings.group_size] // settings.group_size
    groups = torch.nn.functional.pad(groups, (0, settings.sparsity - groups.shape[-1]), value=-1)
    is_later = torch.isin(groups, groups.new_tensor(settings.include), invert=True)
    return groups.gather(-1, is_later.to(torch.int8).argsort(dim=-1, stable=True))
