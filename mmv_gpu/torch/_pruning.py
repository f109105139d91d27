"""The registered operation that decides which of the chosen rows a fit needs, without a wait.

It reads the Gram matrix G of the chosen unit columns A, in the order of their choice. Let
G + δI = LLᴴ, with δ just above the rounding. Row k of L⁻¹AᴴY holds the coordinates of Y along what
column k adds, so its squared norm is that column's gain.

If the earlier columns fit column k with coefficients c and leave a distance d, then
Lₖₖ² = d² + δ(1 + ‖c‖²), and row k of L⁻¹ is (−c, 1) / Lₖₖ. The column counts as dependent where
the second term is the larger, that is, where the squared norm of that row exceeds 1 / 2δ.
"""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from mmv_gpu._core.forward import forward_selection
from mmv_gpu._devices import home_of
from mmv_gpu._linalg.operations import is_compiled
from mmv_gpu._methods.auto.thresholds import NoiseModel, thresholds
from mmv_gpu.torch._tensors import lazy_signs, over_one_more_axis, uploaded


@torch.library.custom_op("mmv_gpu::needed_entries", mutates_args=())  # type: ignore[untyped-decorator]
def needed_entries(
    gram: Tensor,
    correlations: Tensor,
    is_chosen: Tensor,
    nonnegative: bool,
    energy: Tensor,
    noise_std: Tensor | None,
    m: int,
    n: int,
    group_size: int,
    included: int,
    exact: float,
    tol: float,
    false_alarm: float,
) -> tuple[Tensor, Tensor]:
    """The rows (..., K) to keep, and the entries (..., C, K, J or 1) that may be other than zero.

    `gram` is (..., C, K, K), `correlations` (..., C, K, J), `is_chosen` (..., K), and `energy`,
    that of Y, and `noise_std` are (...). A relative residual below `exact` is the data's rounding.
    """
    channels, rows, signals = correlations.shape[-3:]
    with lazy_signs():
        is_free, gains = _independent_rows(gram, correlations, is_chosen, exact)
    gains = gains.unflatten(-1, (rows // group_size, group_size)).sum(-1)

    energy = energy[..., None]
    is_needed = _from_here_on(gains) > exact**2 * energy
    if tol:
        is_needed &= energy - gains.cumsum(-1) + gains > tol**2 * energy
    if noise_std is not None:
        model = NoiseModel(
            groups=n // group_size,
            group_size=group_size,
            real_signals=2 * signals if gram.is_complex() else signals,
            repeats=(channels,),
            ranks=(min(m, n),),
            samples=(m,),
            is_level_known=True,
        )
        prices = thresholds(model, false_alarm, gains.shape[-1])[0]
        noise = noise_std[..., None].to(gains.dtype).square() * (channels * signals)
        is_significant = gains > noise * uploaded(prices, gains.dtype, gains.device)
        is_needed &= _from_here_on(is_needed & is_significant) > 0
    is_included = torch.arange(gains.shape[-1], device=gains.device) < included
    is_free = is_free & _by_row(is_needed | is_included, group_size)[..., None, :, None]
    if nonnegative:
        is_free = _positive_entries(gram, correlations, is_free)

    is_used = is_free.any(-1).any(-2).unflatten(-1, (rows // group_size, group_size)).any(-1)
    is_kept = is_chosen & _by_row(is_used | is_included, group_size)
    return is_kept.contiguous(), is_free.contiguous()


def _shapes(
    gram: Tensor, correlations: Tensor, is_chosen: Tensor, nonnegative: bool, *others: object
) -> tuple[Tensor, Tensor]:
    entries = correlations.shape if nonnegative else (*correlations.shape[:-1], 1)
    return is_chosen.new_empty(is_chosen.shape), is_chosen.new_empty(entries)


needed_entries.register_fake(_shapes)
needed_entries.register_vmap(partial(over_one_more_axis, needed_entries))


def _independent_rows(
    gram: Tensor, correlations: Tensor, is_chosen: Tensor, exact: float
) -> tuple[Tensor, Tensor]:
    """The chosen rows (..., C, K, 1) that do not depend on earlier ones, and the gains (..., K)."""
    is_chosen = is_chosen[..., None, :, None]
    ridge = 3 * _rounding(gram) + (exact / 4) ** 2
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    factor = factor_on(gram, is_chosen, ridge).squeeze(-3)
    whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
    lengths = torch.linalg.vector_norm(whitener, dim=-1, keepdim=True)
    is_independent = is_chosen & (lengths < (2 * ridge) ** -0.5)
    gains = torch.where(is_independent, (whitener @ correlations).abs().square(), 0)
    return is_independent, gains.sum((-3, -1))


def _from_here_on(values: Tensor) -> Tensor:
    """The sum of each entry and the later ones. No subtraction loses the small ones."""
    return values.flip(-1).cumsum(-1).flip(-1)


def _by_row(by_group: Tensor, group_size: int) -> Tensor:
    return by_group[..., None].expand(*by_group.shape, group_size).flatten(-2)


def _rounding(gram: Tensor) -> float:
    """A ridge that keeps a computed Gram matrix of unit columns positive definite."""
    return float(8 * math.sqrt(gram.shape[-1]) * torch.finfo(gram.dtype).eps)


def factor_on(gram: Tensor, is_free: Tensor, ridge: float = 0.0) -> Tensor:
    """(..., J or 1, K, K): Cholesky's factor of `gram` (..., K, K) among each signal's free rows.

    `is_free` is (..., K, J or 1). The other rows and columns are those of the identity.
    """
    is_free = is_free.mT
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    definite = gram.add(identity, alpha=ridge + _rounding(gram)).unsqueeze(-3)
    systems = torch.where(is_free.unsqueeze(-1) & is_free.unsqueeze(-2), definite, identity)
    return torch.linalg.cholesky_ex(systems).L


def solved(factor: Tensor, right: Tensor, is_free: Tensor) -> Tensor:
    """(..., K, J): the solution with a `factor_on` the free entries; the others are zero."""
    right = torch.where(is_free, right, 0).unflatten(-1, (factor.shape[-3], -1)).movedim(-2, -3)
    halfway = torch.linalg.solve_triangular(factor, right, upper=False)
    solution = torch.linalg.solve_triangular(factor.mH, halfway, upper=True)
    return solution.movedim(-3, -2).flatten(-2)


def _positive_entries(gram: Tensor, correlations: Tensor, is_allowed: Tensor) -> Tensor:
    """(..., K, J): where the non-negative fit on the allowed (..., K, 1) rows is positive.

    This is Lawson and Hanson's method with a fixed number of steps. It starts with every row free,
    and drops the negative ones until the fit is feasible. From there it frees one row at a time,
    and the misfit only falls. The answer is the last free set whose own optimum was feasible.
    """
    rows = gram.shape[-1]
    home = home_of(gram)
    may_look = home is not None and is_compiled(home, forward_selection)  # so it is the host
    slack = _rounding(gram) * torch.linalg.vector_norm(correlations, dim=-2, keepdim=True)
    places = torch.arange(rows, device=gram.device)[:, None]
    x = torch.zeros_like(correlations)
    is_free = is_allowed.expand(x.shape)
    best = torch.zeros_like(is_free)
    is_feasible = torch.zeros_like(slack, dtype=torch.bool)
    for _ in range(3 * rows):
        optimum = solved(factor_on(gram, is_free), correlations, is_free)
        crosses = optimum < 0
        is_optimum = ~crosses.any(-2, keepdim=True)
        best = torch.where(is_optimum, optimum > 0, best)
        room = torch.where(crosses, x / (x - optimum), 1)
        share = torch.where(is_feasible, room.amin(-2, keepdim=True), 1)
        x = torch.lerp(x, optimum, share).masked_fill(crosses & (room <= share), 0)
        is_feasible = is_feasible | is_optimum

        is_free = x > 0
        excess = (correlations - gram @ x).masked_fill(is_free | ~is_allowed, 0)
        enters = is_optimum & (places == excess.argmax(-2, keepdim=True)) & (excess > slack)
        if may_look and not (enters | crosses).any():
            break
        is_free = is_free | enters
    return best
