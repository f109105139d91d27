"""How sure each row is: the model of docs/probability.md, estimated from the search's answer."""

import math

import numpy as np

from mmv_gpu._core.evidence import Model, Shared
from mmv_gpu._core.fit import Fit, group_grams
from mmv_gpu._core.odds import DOUBTFUL, UnitColumns, row_chances
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import (
    HostArray,
    at_least,
    at_most,
    cast,
    conj,
    download,
    energy,
    epsilon,
    hermitian,
    is_double,
    item_bytes,
    real_dtype,
    scatter,
    spans,
    spread_groups,
    upload,
)
from mmv_gpu._methods.auto.dimensions import true_dimensions
from mmv_gpu._methods.auto.state import Search, slots_of, taken
from mmv_gpu._methods.auto.stop_rule import signals_per_independent
from mmv_gpu._sensing.base import BLOCK_ENTRIES, DenseSensing
from mmv_gpu.backend import Array

_VACANCY = 0.1
"""`sparsity` is an upper limit: each row fewer is taken to be so much less likely."""
_ROUNDINGS = 500
"""The least ridge for each signal, in roundings: the odds are then good to about 1%."""
_TABLES = 8
"""Arrays as large as a problem's table that are held at once."""
_FAR_OFF = 1.25
"""A model is estimated again if the rows that it finds are so many times those it assumed."""
_RESOLVED_NATS = 1000
"""In an exact fit, the odds of a row whose loss is worth less are mostly the least ridge's."""
_LEAST_RIVAL = 0.005
"""A lower probability would be printed as 0.00."""
_CHANCE_OVERLAP = 0.1
"""A squared correlation up to this says nothing of which row is whose rival."""


def row_probabilities(search: Search, problem: ScaledProblem, fit: Fit) -> Array:
    """(B, N), for a unit-scale `problem` and the `fit` that is its answer."""
    backend = problem.backend
    _, channels, signals, _ = problem.y.shape
    n = problem.unit.shape[1]
    rows = fit.answer.shape[-1]
    entries = channels * (signals + rows) * (n + rows)
    table_bytes = entries * item_bytes(backend, problem.y.dtype)
    if table_bytes > BLOCK_ENTRIES:
        free = backend.free_memory()
        if table_bytes > free:
            raise MemoryError(
                f"probability=True needs a table of {table_bytes} bytes for {rows} rows of {n}, "
                f"but {backend.label} has {free} free"
            )
    parts = []
    for span in spans(problem.batch, search.monitor.memory // (_TABLES * table_bytes)):
        some = np.arange(problem.batch)[span]
        if len(some) == problem.batch:
            part = _group_probabilities(search, problem, fit)
        else:
            part = _group_probabilities(search, problem.take(some), taken(backend, fit, some))
        parts.append(part)
    chances = parts[0] if len(parts) == 1 else backend.xp.concat(parts)
    return spread_groups(backend, at_most(backend, chances, 1.0), problem.options.group_size)


def _group_probabilities(search: Search, problem: ScaledProblem, fit: Fit) -> Array:
    backend = problem.backend
    if not search.criterion.finds_count:
        return _chances(search, problem, fit, search.criterion.limits(problem).max_count)
    # The search leaves out the weak rows. One more than were seen is Laplace's rule of succession.
    assumed = backend.to_host(fit.counts) + 1.0
    chances = _chances(search, problem, fit, assumed)
    found = backend.to_host(backend.xp.sum(chances, axis=1)) + 1.0
    again = np.flatnonzero(found > _FAR_OFF * assumed)
    if again.size:
        better = _chances(search, problem.take(again), taken(backend, fit, again), found[again])
        chances = backend.put(chances, backend.asarray(again), cast(backend, better, chances.dtype))
    return chances


def _chances(search: Search, problem: ScaledProblem, fit: Fit, count: HostArray) -> Array:
    """(B, groups), if about `count` (B or 1,) groups are nonzero."""
    backend = problem.backend
    xp = backend.xp
    roundings = _ROUNDINGS * search.criterion.sizes.signals
    finest_ridge = roundings * epsilon(backend, problem.y.dtype)
    model, least_noise = _model(search, problem, fit, count, finest_ridge)
    needs_double = 1 / model.power.max() < roundings * epsilon(backend, xp.float32)
    is_fine = needs_double and is_double(backend, problem.y.dtype)
    sensing = problem.unit.dense if is_fine else problem.unit.single

    groups = slots_of(problem, fit)
    correlations = sensing.adjoint(cast(backend, problem.y, sensing.dtype))
    columns = _unit_columns(sensing, problem.options.group_size, problem.batch * groups.shape[1])
    fields = upload(backend, np.stack(model)[..., None], correlations)  # in one transfer
    on_device = Model(*xp.unstack(fields))
    shared = Shared(
        size=problem.options.group_size,
        fixed=len(problem.options.include),
        nonnegative=problem.options.nonnegative,
        most_power=cast(backend, _most_power(problem), real_dtype(backend, sensing.dtype)),
        least_ridge=roundings * epsilon(backend, sensing.dtype),
    )
    pulse = search.monitor.pulse
    chances = row_chances(backend, columns, correlations, groups, on_device, shared, pulse)

    # An exact fit needs all its rows, also those too small for the table to resolve.
    is_exact = model.may_hide == 0
    if is_exact.any():
        loss_of_a_nat = least_noise * problem.options.group_size / model.signals
        resolution = np.where(is_exact, _RESOLVED_NATS * loss_of_a_nat, 0)
        is_small = fit.used & (fit.losses < upload(backend, resolution[:, None], fit.losses))
        if backend.to_host(xp.any(is_small)):
            is_small = scatter(backend, is_small, fit.groups, is_small, problem.groups)
            chances = xp.where(is_small, 1.0, chances)
    return chances


def _unit_columns(sensing: DenseSensing, size: int, slots: int) -> UnitColumns:
    """For a batch that has so many `slots` in all."""
    backend = sensing.backend
    _, channels, _, n = sensing.matrix.shape
    repays_gram = sensing.shared and slots * size >= n and channels * n * n <= BLOCK_ENTRIES
    blocks = sensing.kept(
        ("group grams", size), lambda: group_grams(backend, conj(backend, sensing.matrix), size)
    )
    gram = sensing.column_gram if repays_gram else None
    return UnitColumns(sensing.matrix, gram, cast(backend, blocks, sensing.dtype))


def _most_power(problem: ScaledProblem) -> Array:
    """(groups,): the inverse of the caller's ridge."""
    backend = problem.backend
    xp = backend.xp
    if problem.ridge is None:
        return xp.full(problem.groups, xp.inf, dtype=xp.float32, device=backend.device)
    ridge = xp.mean(xp.reshape(problem.ridge, (-1, problem.options.group_size)), axis=-1)
    return 1 / at_least(backend, ridge, 1e-30)


def _model(
    search: Search, problem: ScaledProblem, fit: Fit, count: HostArray, least_ridge: float
) -> tuple[Model, HostArray]:
    """The model, with (B,) fields on the host; and the least noise (B,) that it resolves."""
    backend = problem.backend
    criterion = search.criterion
    sizes = criterion.sizes
    size = problem.options.group_size
    total = energy(backend, problem.y) + problem.outside  # 1, but for the rounding of ‖Y‖
    misfit, counts, spread, total = download(backend, fit.misfit, fit.counts, fit.spread, total)
    _, dimensions = true_dimensions(problem)
    free = np.maximum(dimensions.mean(axis=1) - counts * size, 1)
    samples = free + counts * size  # even a fit on every dimension needs one to judge it by
    known = criterion.limits(problem).noise
    is_exact = (misfit <= problem.precision**2) & (known == 0)
    is_counted = ~(is_exact | criterion.finds_count)

    # Energies, summed over the signals: of the noise in one sample, and of one row of S.
    noise = np.maximum(known, misfit / free)  # rows left out add to even a known noise
    # Rows too faint to stand out among so many would be noise under another name. The best of N
    # columns gains about 2·log N variances more from noise than any one does, over all signals.
    least_power = 1 + 2 * math.log(sizes.groups) / sizes.signals
    signal_energy = 1 - samples * noise  # as ‖Y‖ = 1
    row = signal_energy / (np.maximum(count, 1) * size)
    row = np.maximum(row, noise * least_power)
    floor = least_ridge * row

    share = 1 / signals_per_independent(np, spread, free, sizes)
    if problem.options.nonnegative:
        # Rows left out add up across the signals, just where rows are sought.
        summed = energy(backend, backend.xp.sum(fit.residual, axis=2, keepdims=True))
        share = np.minimum(share, (misfit + 1e-30) / (backend.to_host(summed) + 1e-30))
    # Half a group on either side keeps the odds finite.
    prior_odds = np.maximum(count - sizes.fixed, 0.5) / np.maximum(sizes.groups - count, 0.5)
    fields = Model(
        power=row / np.maximum(noise, floor),
        least_power=least_power,
        total=total + np.maximum(free * known - misfit, 0) + samples * floor,
        samples=samples / size,
        signals=share * sizes.signals * sizes.parts / 2,
        log_prior=np.log(prior_odds),
        sparsity=np.where(is_counted, count, np.inf),
        vacancy=np.where(is_counted, _VACANCY, 1),
        may_hide=~is_exact,
    )
    return Model(*np.array(np.broadcast_arrays(*fields), np.float64)), floor


def likeliest_rivals(problem: ScaledProblem, rows: Array, chances: Array) -> dict[int, int]:
    """For one problem's doubtful `rows` (1, R): the row left out that is most like and likely."""
    backend = problem.backend
    held = backend.to_host(rows)[0]
    probability = backend.to_host(chances)[0]
    held = held[held >= 0]
    doubtful = held[probability[held] < DOUBTFUL]
    others = np.setdiff1d(np.flatnonzero(probability > _LEAST_RIVAL), held)
    if not (doubtful.size and others.size):
        return {}
    doubtful_columns = problem.unit.columns(backend.asarray(doubtful[None]))
    other_columns = problem.unit.columns(backend.asarray(others[None]))
    correlations = backend.to_host(doubtful_columns @ hermitian(backend, other_columns))[0]
    overlaps = (abs(correlations) ** 2).mean(axis=0)  # over the channels
    likeness = np.maximum(overlaps, _CHANCE_OVERLAP)
    rivals = others[(likeness * probability[others]).argmax(axis=1)]
    return dict(zip(doubtful.tolist(), rivals.tolist(), strict=True))
