"""The public doors: `sparse_code` and `SparseCoder`."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from mmv_gpu._core.settings import read_include, whole_number
from mmv_gpu.torch._arguments import read_arguments, read_settings
from mmv_gpu.torch._fit import columns_at, fitted
from mmv_gpu.torch._rows import choose_groups


def sparse_code(
    phi: Tensor,
    y: Tensor,
    sparsity: int,
    *,
    effort: str = "greedy",
    ridge: Tensor | float = 0.0,
    weights: Tensor | None = None,
    group_size: int = 1,
    nonnegative: bool = False,
    include: Any = None,
    tol: float | None = None,
    noise_std: Tensor | float | None = None,
    false_alarm: float | None = None,
    **others: Any,
) -> tuple[Tensor, Tensor]:
    """The few columns of `phi` that fit `y`, and their coefficients, with gradients.

    The values are differentiable in `phi`, `y`, `weights` and `ridge`, with the rows held fixed.
    With the greedy effort nothing waits for the device, so no entry of a tensor is checked: a
    problem with NaN, infinity or a negative weight gets no rows, and NaN for its values.

    Args:
        phi: (M, N), or (..., M, N) with axes that broadcast against those of `y`; real or complex.
        y: (M,), (M, J) or (..., M, J). The J signals of a problem share their rows, so tokens
            (..., M) that are each to have their own are passed as `tokens[..., None]`.
        sparsity: The most rows, or groups of rows: one number, as it fixes the answer's shape.
        effort: "greedy" is forward selection. "fast", "normal" and "thorough" take the rows that
            `solve` finds; they wait for the device, and raise an error on NaN.
        ridge: Adds Σᵢ ridgeᵢ‖phi[:, i]‖²‖S[i]‖² to the squared misfit. One number, or (N,).
        weights: (M,), (M, J) or (..., M, J): the fit minimises Σ weights·|y − phi @ S|². Where a
            weight is zero, `y` and that row of `phi` may hold NaN.
        group_size: Consecutive rows that enter together.
        nonnegative: Whether no value is negative.
        include: The rows (or groups) that every answer holds, as a list; `sparsity` counts them.
        tol: A relative residual that needs no further row.
        noise_std: The standard deviation of an entry of the noise, one number or one per problem.
            Rows that such noise could explain are left out.
        false_alarm: With `noise_std`, the chance that a row of pure noise is kept: 0.01 by default.
        **others: None is taken. The other options of `solve` are refused, each with the reason.

    Returns:
        `rows` (..., K) and `values` (..., K, J), where K is `sparsity` × `group_size`. The rows
        rise, and a slot that is not needed comes last, with row −1 and values 0. For a `y` of
        shape (M,) the values are (..., K). They have the common dtype of `phi` and `y`.
    """
    given = read_arguments(phi, y, weights, ridge, noise_std)
    settings = read_settings(
        given, sparsity, effort, group_size, nonnegative, include, tol, false_alarm, others
    )
    device = y.device.type
    with nullcontext() if device == "meta" else torch.autocast(device, enabled=False):
        groups, is_valid = choose_groups(*given.detached(), *settings)
        rows, values = fitted(given, settings, groups, is_valid)
    return rows, values.squeeze(-1) if y.ndim == 1 else values


class SparseCoder(torch.nn.Module):  # type: ignore[misc]
    """`sparse_code` as a layer, with Φ as its parameter `dictionary`.

    Args:
        dictionary: (M, N) or (..., M, N). It is copied, unless it is a `Parameter` already.
        sparsity: The most rows, or groups of rows.
        **options: Those of `sparse_code`. A tensor becomes a buffer, and a `Parameter` is learnt.
    """

    def __init__(self, dictionary: Tensor, sparsity: int, **options: Any) -> None:
        super().__init__()
        if not isinstance(dictionary, torch.nn.Parameter):
            dictionary = torch.nn.Parameter(torch.as_tensor(dictionary).detach().clone())
        self.dictionary = dictionary
        self.sparsity = sparsity
        if options.get("include") is not None:  # so that no call has to read a tensor of them
            size = whole_number("group_size", options.get("group_size", 1), 1)
            options["include"] = list(
                read_include(options["include"], dictionary.shape[-1] // size)
            )
        self._option_names = tuple(options)
        for name, value in options.items():
            if isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    def forward(self, y: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
        """The rows and values of `y`, (M,) or (..., M, J). `options` hold for this call alone."""
        own = {name: getattr(self, name) for name in self._option_names}
        return sparse_code(self.dictionary, y, self.sparsity, **{**own, **options})

    def reconstruct(self, rows: Tensor, values: Tensor) -> Tensor:
        """ΦS, shaped like the `y` that gave these `rows` and `values`."""
        dtype = torch.promote_types(self.dictionary.dtype, values.dtype)
        columns = columns_at(self.dictionary, rows).to(dtype).mT
        if values.ndim == rows.ndim:
            return (columns @ values.to(dtype).unsqueeze(-1)).squeeze(-1)
        return columns @ values.to(dtype)

    def extra_repr(self) -> str:
        options = {name: getattr(self, name) for name in ("sparsity", *self._option_names)}
        shown = [f"{name}={one!r}" for name, one in options.items() if not isinstance(one, Tensor)]
        return ", ".join([f"dictionary={tuple(self.dictionary.shape)}", *shown])
