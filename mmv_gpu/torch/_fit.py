"""The values on the chosen rows, in plain PyTorch, so that every transform can go through them.

With A the chosen columns and W the weights, they solve (AᴴWA + ridge·diag(AᴴWA))·X = AᴴWY. That
squares A's condition number, so the work is in double precision where the device has it. Where
this is no more than the data's own, one step of refinement wins the digits back.

Nothing here indexes with brackets, which fails on fake CUDA tensors in a build without CUDA.
"""

import torch
from torch import Tensor

from mmv_gpu._call.plan import EXACT_IN_DOUBLE, EXACT_IN_SINGLE
from mmv_gpu.torch._arguments import Arguments, Settings, widest
from mmv_gpu.torch._pruning import factor_on, needed_entries, solved
from mmv_gpu.torch._tensors import peaks


def columns_at(phi: Tensor, rows: Tensor) -> Tensor:
    """(..., M, N) and (..., K) → (..., K, M). Neither this nor its gradient repeats Φ."""
    places = []
    for axis, length in enumerate(phi.shape[:-2]):
        later_axes = (1,) * (phi.ndim - 2 - axis)
        places.append(torch.arange(length, device=phi.device).reshape(length, *later_axes))
    return torch.ops.aten.index(phi.mT, [*places, rows])


def fitted(
    given: Arguments, settings: Settings, groups: Tensor, is_valid: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows (..., K) and values (..., K, J), from what `choose_groups` has returned."""
    is_valid = is_valid.reshape(*is_valid.shape, 1, 1)
    within = torch.arange(settings.group_size, device=groups.device)
    rows = (groups.unsqueeze(-1) * settings.group_size + within).flatten(-2)
    values, is_kept = _values(given, settings, rows, is_valid)

    n = given.phi.shape[-1]
    rows, order = rows.masked_fill(is_kept.logical_not(), n).sort(-1)
    values = values.gather(-2, order.unsqueeze(-1).expand(values.shape))
    values = values.masked_fill(is_valid.logical_not(), torch.nan)
    return rows.masked_fill(rows == n, -1), values.to(given.dtype)


def _values(
    given: Arguments, settings: Settings, rows: Tensor, is_valid: Tensor
) -> tuple[Tensor, Tensor]:
    """The values (..., K, J) on `rows`, of which an empty one is negative, and those to keep."""
    wide = widest(given.phi)
    has_spare_digits = wide != given.phi.dtype
    is_empty = rows.unsqueeze(-1) < 0
    columns = columns_at(given.phi, rows)
    y = _sound(given.y, is_valid)
    weights = None if given.weights is None else _sound(given.weights, is_valid)
    if weights is not None:  # what is not finite by now has no weight
        columns = columns.masked_fill(columns.isfinite().logical_not(), 0)
        y = y.masked_fill(y.isfinite().logical_not(), 0)
    columns = columns.masked_fill_(is_empty, 0).to(wide)
    y = y.to(wide)
    noise_std = given.noise_std
    if not has_spare_digits:
        column_peaks = peaks(columns, -1)
        y_peaks = peaks(y, (-2, -1))
        columns = columns / column_peaks
        y = y / y_peaks
        noise_std = None if noise_std is None else noise_std / y_peaks

    # From here on there is an axis of channels: signals with weights of their own are one each.
    channels = 1 if weights is None else weights.shape[-1]
    columns = columns.unsqueeze(-3)
    y = y.unflatten(-1, (channels, -1)).movedim(-2, -3)
    weighted = columns.conj()
    squares = (y.detach() * y.detach().conj()).real
    if weights is not None:
        weighted = weighted * weights.mT.unsqueeze(-2)
        squares = squares * weights.detach().mT.unsqueeze(-1)
    gram = weighted @ columns.mT
    norms = gram.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1)
    penalty = torch.zeros_like(norms)
    if given.ridge is not None:
        penalty = norms * _sound(columns_at(given.ridge, rows), is_valid).unsqueeze(-3)
        gram = gram + torch.diag_embed(penalty.squeeze(-1))
    scale = norms.detach().masked_fill(norms == 0, 1).rsqrt()
    gram = scale * gram * scale.mT
    correlations = scale * (weighted @ y)

    is_greedy = settings.effort == "greedy"  # another search has stopped where it should
    is_double = given.phi.dtype in (torch.float64, torch.complex128)
    is_kept, is_free = needed_entries(
        gram.detach(),
        correlations.detach(),
        rows >= 0,
        settings.nonnegative,
        squares.sum((-3, -2, -1)),
        noise_std.squeeze((-2, -1)).detach() if is_greedy and noise_std is not None else None,
        *given.phi.shape[-2:],
        settings.group_size,
        len(settings.include),
        EXACT_IN_DOUBLE if is_double else EXACT_IN_SINGLE,
        settings.tol if is_greedy else 0.0,
        settings.false_alarm,
    )
    factor = factor_on(gram, is_free)
    values = scale * solved(factor, correlations, is_free)
    if not has_spare_digits:
        descent = weighted @ (y - columns.mT @ values) - penalty * values
        values = values + scale * solved(factor, scale * descent, is_free)
    if settings.nonnegative:  # against rounding
        values = values.clamp(min=0)
    values = values.movedim(-3, -2).flatten(-2)
    return values if has_spare_digits else values * y_peaks / column_peaks, is_kept


def _sound(matrices: Tensor, is_valid: Tensor) -> Tensor:
    """Zeros for an invalid problem, whose NaN would else reach the gradient of a shared Φ."""
    return torch.where(is_valid, matrices, 0)
