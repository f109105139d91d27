"""Forward selection for tensors, without a look at any result.

The batch is laid out as D dictionaries, each with T problems. Nothing here makes a copy of a
dictionary for each of its problems.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmv_gpu._call.batch_axes import BatchAxes
from mmv_gpu._core.columns import Columns
from mmv_gpu._core.fit import group_grams
from mmv_gpu._core.forward import forward_selection, select_forward
from mmv_gpu._core.rules import Rules, Selection, Start
from mmv_gpu._devices import home_of, move, with_our_kernels
from mmv_gpu._linalg.arrays import is_double, spans
from mmv_gpu._linalg.operations import is_compiled
from mmv_gpu._methods.auto.exchange import DOUBLE, SINGLE, Precision
from mmv_gpu._methods.auto.route import DISTANCE_FOR_SINGLE
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Backend
from mmv_gpu.torch._arguments import Settings, widest
from mmv_gpu.torch._tensors import batch_shape, peaks, unexpanded, uploaded

_CORRELATIONS_AT_ONCE = 2**25
"""Problems are taken in pieces with about so many, which bounds the working memory."""
_GRAM_ENTRIES = 2**24
"""The largest ΦᴴΦ that is written out."""


class _Batch(NamedTuple):
    """At unit scale. There are C = J channels if the signals differ in their weights, else one."""

    unit: Tensor  # (D, M, N)
    y: Tensor  # (D, T, C, J / C, M), already weighted
    roots: Tensor | None  # (D, T, C, 1, M): of the weights that `unit` does not hold yet
    ridge: Tensor | None  # (D, N)


def greedy_groups(
    phi: Tensor, y: Tensor, weights: Tensor | None, ridge: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor]:
    """The groups (..., sparsity) in the order of their choice, and which problems are finite.

    The tensors are as in `Arguments`, and `y` has the whole batch's shape.
    """
    home = home_of(y)
    assert home is not None
    own_axes = batch_shape(phi, ridge)
    axes = BatchAxes(y.shape[:-2], tuple(at for at, size in enumerate(own_axes) if size > 1))
    phi, y, roots = _weighted(phi, y, weights)
    unit, phi_is_finite = _unit_scale(phi, (-2,))
    y, y_is_finite = _unit_scale(y, (-2, -1))

    def by_dictionary(signals: Tensor) -> Tensor:
        channels = 1 if roots is None else roots.shape[-1]
        merged = axes.merged(home.xp, signals.mT, 2)
        shape = (math.prod(own_axes), axes.size // math.prod(own_axes), channels)
        return merged.reshape(*shape, -1, merged.shape[-1])

    m, n = phi.shape[-2:]
    batch = _Batch(
        unit=unit.expand(*own_axes, m, n).reshape(-1, m, n),
        y=by_dictionary(y),
        roots=None if roots is None else by_dictionary(roots),
        ridge=None if ridge is None else ridge.expand(*own_axes, 1, n).reshape(-1, n),
    )
    worker = with_our_kernels(home)
    if roots is None and is_compiled(worker, forward_selection):
        groups = _by_kernel(home, worker, batch, settings)
    else:
        groups = _by_products(home, batch, settings)
    return axes.split(home.xp, groups[:, : settings.sparsity]), phi_is_finite & y_is_finite


def _weighted(
    phi: Tensor, y: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Φ and Y times the roots of the weights; and those roots, if Φ cannot take them in place."""
    if weights is None:
        return phi, y, None
    weights = unexpanded(weights)
    is_missing = weights == 0
    roots = (weights / peaks(weights, (-2, -1))).sqrt()
    y = y.masked_fill(is_missing, 0) * roots
    if weights.shape[-1] == 1 and batch_shape(phi, weights) == batch_shape(phi):
        return phi.masked_fill(is_missing, 0) * roots, y, None
    # A row of Φ that is not finite spoils only the problems that give it weight.
    is_spoilt = ~phi.isfinite().all(-1, keepdim=True)
    y = y.masked_fill(is_spoilt & ~is_missing, torch.nan)
    return phi.masked_fill(is_spoilt, 0), y, roots.nan_to_num(0.0)


def _unit_scale(matrices: Tensor, axes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """With norm 1 or 0 over `axes`; and whether each matrix is finite. If not, it is of no use."""
    largest = peaks(matrices, axes)
    scaled = (matrices / largest).resolve_conj().nan_to_num_(0.0)
    squares = (scaled * scaled.conj()).real.sum(axes, keepdim=True)
    scaled *= squares.clamp_(min=1).rsqrt_()
    return scaled, largest.isfinite().flatten(-2).all(-1)


def _by_kernel(home: Backend, worker: Backend, batch: _Batch, settings: Settings) -> Tensor:
    """(D·T, ·): by the compiled selection, which takes one Φ for all problems or one for each."""
    dictionaries, tokens, _, signals, _ = batch.y.shape
    n = batch.unit.shape[-1]
    if worker.label == "cpu" and _needs_double(home, batch.unit):  # there a look costs no wait
        batch = batch._replace(unit=_unit_scale(batch.unit.to(widest(batch.unit)), (-2,))[0])
    precision = _precision(home, batch)
    blocks = _with_ridge(_unit_blocks(home, batch.unit, settings), batch.ridge, precision)
    rules = _rules(settings)
    # A row of the Gram matrix costs several times more on its own than within the whole.
    wants_gram = worker.label != "cpu" or 4 * settings.sparsity * settings.group_size * tokens >= n
    has_gram = wants_gram and tokens > 1 and n * n <= _GRAM_ENTRIES

    def lent(tensor: Tensor | None) -> Tensor | None:
        return None if tensor is None else move(tensor.contiguous(), home, worker)

    found = []
    with worker._working_for(home), worker.context():
        for some in spans(dictionaries, dictionaries if tokens == 1 else 1):
            sensing = DenseSensing(worker, lent(batch.unit[some, None]))
            gram = sensing.column_gram if has_gram else None
            limits = precision.ridge, precision.least_distance
            columns = Columns(sensing.matrix, gram, lent(blocks[some]), *limits)
            ridge = None if batch.ridge is None else batch.ridge[some]
            for piece in spans(tokens, _CORRELATIONS_AT_ONCE // (n * signals)):
                start = _start(batch.y[some, piece].flatten(0, 1), ridge, settings)
                start = Start(*map(lent, start))
                selection = Selection(*forward_selection(worker, columns, start, rules, _no_pulse))
                found.append(move(selection.groups, worker, home)[:, 0])
    return torch.cat(found)


def _by_products(home: Backend, batch: _Batch, settings: Settings) -> Tensor:
    """(D·T, ·): by PyTorch's own products, for all the dictionaries at once."""
    dictionaries, tokens, channels, signals, _ = batch.y.shape
    precision = _precision(home, batch)
    entries = dictionaries * channels * batch.unit.shape[-1] * max(signals, settings.group_size)
    found = []
    for piece in spans(tokens, _CORRELATIONS_AT_ONCE // entries):
        y = batch.y[:, piece]
        roots = None if batch.roots is None else batch.roots[:, piece]
        sensing = _SharedColumns(home, batch.unit, roots, y.shape[1], settings)
        ridge = None if batch.ridge is None else sensing.for_each_problem(batch.ridge)
        blocks = _with_ridge(sensing.blocks, ridge, precision)
        columns = Columns(None, None, blocks, precision.ridge, precision.least_distance)
        start = _start(y.flatten(0, 1), ridge, settings)
        selection = select_forward(sensing, columns, start, _rules(settings), _no_pulse)
        found.append(selection.groups.reshape(*y.shape[:2], -1))
    return torch.cat(found, 1).flatten(0, 1)


class _SharedColumns:
    """The matrices diag(roots)·Φ·diag(scale) of D·T problems, none of which is written out."""

    def __init__(
        self, backend: Backend, unit: Tensor, roots: Tensor | None, tokens: int, settings: Settings
    ) -> None:
        self.backend = backend
        self.dtype = unit.dtype
        self.shape = (unit.shape[1], unit.shape[2])
        self._unit = unit
        self._conjugate = unit.conj().resolve_conj()
        self._tokens = tokens
        self._owners = torch.arange(len(unit), device=unit.device)[:, None]
        self._roots = None
        if roots is None:
            self.blocks = self.for_each_problem(_unit_blocks(backend, unit, settings))
            return
        self._roots = roots.flatten(0, 1)
        size = settings.group_size
        grouped = unit.unflatten(-1, (-1, size))
        pairs = (grouped[..., :, None] * grouped[..., None, :].conj()).flatten(2)
        grams = roots.square().flatten(1, 3).to(unit.dtype) @ pairs
        grams = grams.reshape(*self._roots.shape[:2], -1, size, size)
        squares = grams.diagonal(dim1=-2, dim2=-1).real
        scale = squares.rsqrt().masked_fill(squares == 0, 0)
        self._scale = scale.flatten(2)[:, :, None, :]
        self.blocks = scale[..., :, None] * grams * scale[..., None, :]

    def for_each_problem(self, tensor: Tensor) -> Tensor:
        """(D, ...) → (D·T or 1, ...)."""
        if len(tensor) == 1:
            return tensor
        return tensor[:, None].expand(-1, self._tokens, *tensor.shape[1:]).flatten(0, 1)

    def adjoint(self, measurements: Tensor) -> Tensor:
        if self._roots is not None:
            measurements = measurements * self._roots
        products = measurements.reshape(len(self._unit), -1, self.shape[0]) @ self._conjugate
        products = products.reshape(*measurements.shape[:3], -1)
        return products if self._roots is None else products * self._scale

    def columns(self, indices: Tensor) -> Tensor:
        chosen = self._unit.mT[self._owners, indices.reshape(len(self._unit), -1)]
        chosen = chosen.reshape(len(indices), 1, -1, self.shape[0])
        if self._roots is None:
            return chosen
        scale = self.backend.take_along(self._scale, indices[:, None, None, :])
        return chosen * self._roots * scale.mT


def _needs_double(backend: Backend, unit: Tensor) -> bool:
    """Whether (D, M, N) columns in single precision are too alike to be told apart in it."""
    if is_double(backend, unit.dtype):
        return False
    ones = torch.ones_like(unit[:, None, :1].real)
    columns = UnitSensing(DenseSensing(backend, unit[:, None]), ones, unit.dtype)
    return bool((columns.neighbour_distance <= DISTANCE_FOR_SINGLE).any())


def _precision(backend: Backend, batch: _Batch) -> Precision:
    return DOUBLE if is_double(backend, batch.unit.dtype) else SINGLE


def _unit_blocks(backend: Backend, unit: Tensor, settings: Settings) -> Tensor:
    """(D, 1, groups, g, g): the Gram matrix of each group."""
    if settings.group_size == 1:
        return unit.new_ones((len(unit), 1, unit.shape[-1], 1, 1))
    return group_grams(backend, unit[:, None].conj(), settings.group_size)


def _with_ridge(blocks: Tensor, ridge: Tensor | None, precision: Precision) -> Tensor:
    """(P, C, groups, g, g) `blocks` with the (P, N) `ridge` and that of the `precision`."""
    size = blocks.shape[-1]
    identity = torch.eye(size, dtype=blocks.dtype, device=blocks.device)
    if ridge is None:
        return blocks + precision.ridge * identity
    return blocks + (ridge.reshape(len(ridge), 1, -1, 1, size) + precision.ridge) * identity


def _start(y: Tensor, ridge: Tensor | None, settings: Settings) -> Start:
    """From the included groups, for a (B, C, J, M) `y` of unit norm."""
    y = y.to(widest(y))
    included = y.new_empty(0, dtype=torch.int64)
    if settings.include:
        included = uploaded(settings.include, torch.int64, y.device)
    misfit = torch.ones(len(y), dtype=y.real.dtype, device=y.device)
    ridge = None if ridge is None else ridge.to(misfit.dtype)
    return Start(included[None, None, :], None, y, misfit, ridge)


def _rules(settings: Settings) -> Rules:
    """Every slot is filled. The fit tells which rows are needed, as it has more digits for that."""
    return Rules(
        max_count=np.array([settings.sparsity]),
        kind=np.zeros(1, np.int64),
        noise=np.zeros(1),
        lookahead=np.zeros((1, 1), np.int64),
        prices=None,
        target_misfit=-1.0,
        resolution=-1.0,
        least_gain=0.0,
        clear_gap=0.0,
        fixed=len(settings.include),
        nonnegative=settings.nonnegative,
        rounds=0,
        swaps=0,
        path=False,
    )


def _no_pulse() -> None:
    """There is no progress to report."""
