"""The exchange: from any fit to one that no added, dropped or swapped row improves.

It runs in single precision where it can, and on a working set where Φ is large. A fit in full
precision follows each pass, and the next pass starts from its residual, so errors never pile up.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.fit import group_grams, masked_gram, rounding_ridge
from mmv_gpu._core.problem import Problem
from mmv_gpu._core.stepwise import Rules, Selection, Start, stepwise
from mmv_gpu._core.tableau import Columns
from mmv_gpu._linalg.arrays import (
    HostArray,
    at_least,
    cast,
    conj,
    empty_slots_last,
    identity,
    item_bytes,
    per_problem,
    rows_of,
    scatter,
    spans,
    spread_groups,
    sum_groups,
    upload,
)
from mmv_gpu._linalg.operations import is_compiled
from mmv_gpu._methods.auto.state import Search, State, better_of, only_where
from mmv_gpu._sensing.base import BLOCK_ENTRIES
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array


class Precision(NamedTuple):
    ridge: float  # keeps the tableau finite among dependent columns
    least_distance: float  # below this a distance is mostly rounding
    resolution: float  # the share of its starting misfit below which a pass sees nothing
    least_gain: float  # the share of the misfit that a swap must win


SINGLE = Precision(2e-6, 1e-4, 3e-5, 3e-5)
DOUBLE = Precision(1e-12, 2e-11, 1e-10, 1e-9)
_DISTANCE_FOR_SINGLE = 0.01
"""Columns with nearer neighbours than this need double precision to be told apart."""
_PASSES = 24
"""Enough for a working set that grows by half at each to reach any size."""
_ROUNDS = 4
"""Of selection, elimination and swaps in a pass; later ones seldom change anything."""
_FEW_OUTSIDERS = 16
"""Among incoherent columns, a useful move nearly always takes one of the best so many."""
_GRAM_ENTRIES = 2**24
"""The largest ΦᴴΦ that is written out."""


def exchange(
    search: Search, problem: Problem, state: State, double: bool = False, passes: int = _PASSES
) -> State:
    """Improve the fits in `state`."""
    criterion, backend = search.criterion, problem.backend
    working = _working_set(problem, state) if _needs_working_set(problem, state) else None
    found, floor = select_rows(search, problem, state, working=working, double=double)
    new = State.fitted(problem, found.groups, state.iterations)._replace(gain=found.gain)
    # A pass that has lost its digits claims a misfit that the fit does not bear out.
    misled = ~(abs(found.misfit - new.misfit) <= 0.02 * new.misfit + floor)
    again = (misled & (not double and not problem.nonnegative)) | (found.misfit <= 3 * floor)
    if working is not None:
        gains = outsider_gains(problem, new)
        best = backend.to_host(backend.xp.argmax(gains, axis=-1))
        again |= (working != best[:, None]).all(axis=1)
        new = new._replace(
            gain=np.maximum(new.gain, backend.to_host(backend.xp.max(gains, axis=-1)))
        )
    is_stuck = (abs(new.misfit - state.misfit) <= 1e-6 * state.misfit) & (double | ~misled)
    new = better_of(search, problem, state._replace(gain=new.gain), new)
    again &= (new.misfit > criterion.enough) & ~is_stuck & (passes > 1)
    # So small a misfit may come from a twin of the right column, which only double tells apart.
    double = double or bool((misled | (new.misfit < SINGLE.resolution))[again].any())
    repeat = partial(exchange, search, double=double, passes=passes - 1)
    return only_where(again, repeat, problem, new)


def select_rows(
    search: Search,
    problem: Problem,
    state: State,
    lookahead: HostArray | None = None,
    *,
    working: HostArray | None = None,
    double: bool = False,
    path: bool = False,
) -> tuple[Selection, HostArray]:
    """One pass, and the (B,) misfit that it can resolve. `working` (B, ·) limits the groups."""
    backend, unit, size = problem.backend, problem.unit, problem.group_size
    is_plain = size == problem.y.shape[1] == 1 and not problem.include
    is_plain = is_plain and unit.neighbour_distance.min() > _DISTANCE_FOR_SINGLE
    precision = DOUBLE if backend.has_double and (double or not is_plain) else SINGLE
    groups = state.groups
    if working is None and not unit.is_small:
        working = _working_set(problem, state)
    if working is not None:
        chosen = unit.columns(rows_of(backend, backend.asarray(working), size))
        unit = UnitSensing.from_columns(backend, chosen)
        groups = np.where(groups >= 0, np.cumsum(groups >= 0, axis=1) - 1, -1)
    sensing = unit.dense if precision is DOUBLE else unit.single

    # In units of the starting misfit, which may lie far below what single precision can square.
    scale = np.maximum(state.misfit, search.criterion.enough)
    coefficients, factor = None, scale**-0.5
    if state.answer is not None and groups.max() >= 0:
        coefficients = state.answer * per_problem(upload(backend, factor, state.answer))
        coefficients = cast(backend, coefficients, sensing.dtype)
    start = Start(groups, coefficients, state.residual, factor, state.misfit / scale, problem.ridge)
    lookahead = _lookahead(search, problem, state) if lookahead is None else lookahead
    rules = _rules(search, problem, scale, precision, lookahead)._replace(path=path)

    # A row of the Gram matrix costs several times more on its own than within the whole.
    n, guess = sensing.shape[1], search.criterion.usual_count(problem.positions)
    needed = size * np.maximum(guess, state.counts).sum() / sensing.matrix.shape[0]
    wants_gram = 4 * needed >= n or "column_gram" in vars(sensing)
    fits = math.prod(sensing.matrix.shape[:2]) * n * n <= _GRAM_ENTRIES
    ridge = problem.ridge + precision.ridge
    if size > 1 or precision is DOUBLE:  # the norms of a Φ in single precision are not exact
        blocks = cast(
            backend, group_grams(backend, conj(backend, sensing.matrix), size), sensing.dtype
        )
    else:
        blocks = backend.xp.ones_like(sensing.matrix[:, :, 0, :, None, None])
    blocks = blocks + ridge * identity(backend, size, blocks.dtype)
    gram = sensing.column_gram if wants_gram and fits else None
    columns = Columns(sensing.matrix, gram, blocks, ridge, precision.least_distance)

    found = Selection(*stepwise(backend, columns, start, rules, search.monitor.pulse))
    if working is not None:
        flat = found.groups.reshape(problem.batch, -1)
        named = np.where(flat >= 0, np.take_along_axis(working, flat, axis=1), -1)
        found = found._replace(groups=named.reshape(found.groups.shape))
    misfit = (found.misfit.T * scale).T
    return Selection(found.groups, misfit, found.gain * scale), rules.enough * scale


def _lookahead(search: Search, problem: Problem, state: State) -> HostArray:
    """(B,): furthest for a count from no rows, as each row still missing raises the price."""
    usual = search.criterion.usual_count(problem.positions)
    counting = np.where(state.counts > len(problem.include), 4, np.clip(usual // 4, 4, 8))
    return np.asarray(np.maximum(usual // 16, counting if search.criterion.finds_count else 2))


def _rules(
    search: Search,
    problem: Problem,
    scale: HostArray,
    precision: Precision,
    lookahead: HostArray,
) -> Rules:
    criterion, at = search.criterion, problem.positions
    most, (prices, kind) = criterion.most[at], criterion.prices(at)
    return Rules(
        most=most,
        prices=prices,
        kind=kind,
        noise=criterion.noise[at] / scale,
        enough=np.maximum(criterion.enough / scale, precision.resolution),
        # A true row often shows only once a few more are in; near the rank any of them would.
        lookahead=np.clip(criterion.room[at] - criterion.usual_count(at), 0, lookahead),
        fixed=len(problem.include),
        nonnegative=problem.nonnegative,
        least_gain=precision.least_gain,
        rounds=_ROUNDS,
        swaps=50 + 4 * int(most.max()),
        path=False,
    )


def outsider_gains(problem: Problem, state: State) -> Array:
    """(B, groups): about what each unchosen group would gain, from products with Φ alone."""
    backend, xp, size = problem.backend, problem.backend.xp, problem.group_size
    sensing = problem.unit.for_search(problem.batch * problem.y.shape[2])
    scale = upload(backend, np.maximum(state.misfit, 1e-30), state.residual)
    residual = cast(backend, state.residual / per_problem(xp.sqrt(scale)), sensing.dtype)
    correlations = sensing.adjoint(residual)
    if problem.nonnegative:
        correlations = at_least(backend, correlations, 0.0)
    gains, slots = backend.sum_squares(correlations, -2), backend.asarray(state.groups)
    if problem.unit.is_incoherent.all() or state.groups.max() < 0:
        distance = 1 - state.counts * size / (sensing.shape[0] + 1)
        gains = gains / upload(backend, distance[:, None, None], gains)
    else:
        gains = gains / at_least(backend, 1 - _overlaps(problem, slots), SINGLE.least_distance)
    held = scatter(backend, slots >= 0, slots, slots >= 0, problem.groups)
    gains = cast(backend, sum_groups(backend, gains, size), scale.dtype)
    return xp.where(held, 0.0, gains * scale[:, None])


def _overlaps(problem: Problem, slots: Array) -> Array:
    """(B, C, N): the share of each column's energy within the span of the (B, W) `slots`."""
    backend, xp, size = problem.backend, problem.backend.xp, problem.group_size
    sensing = problem.unit.for_search(problem.batch * problem.y.shape[2])
    atoms = problem.unit.columns(rows_of(backend, xp.where(slots < 0, 0, slots), size))
    live = spread_groups(backend, slots >= 0, size)[:, None, :]
    gram = backend.gram(atoms)
    gram += rounding_ridge(problem) * identity(backend, gram.shape[-1], gram.dtype)
    basis = backend.inverse_cholesky(masked_gram(backend, gram, live)) @ atoms
    basis = cast(backend, xp.where(live[..., None], basis, 0.0), sensing.dtype)
    step = BLOCK_ENTRIES // (problem.batch * basis.shape[1] * sensing.shape[1])
    parts = (sensing.adjoint(basis[:, :, span, :]) for span in spans(basis.shape[2], step))
    return sum(backend.sum_squares(part, -2) for part in parts)


def _needs_working_set(problem: Problem, state: State) -> bool:
    """Uncompiled, a narrow table also pays where the rows are nearly found."""
    if not problem.unit.is_small:
        return True
    is_wide = problem.groups > 6 * (state.groups.shape[1] + _FEW_OUTSIDERS)
    is_wide = is_wide and not is_compiled(problem.backend, stepwise) and state.counts.min() > 0
    return bool(is_wide and problem.unit.is_incoherent.all())


def _working_set(problem: Problem, state: State) -> HostArray:
    """(B, ·): the chosen groups, and then the most promising others."""
    backend, (m, _), counts = problem.backend, problem.sensing.shape, state.counts
    # An operator pays a product for each column, where a matrix only copies it.
    affordable = BLOCK_ENTRIES // (8 * m) if problem.unit.is_dense else 64
    if problem.unit.is_small:
        affordable = _FEW_OUTSIDERS * problem.group_size
    more = max(int(counts.max()) // 2, min(affordable // problem.group_size, problem.groups // 2))
    width = min(int(counts.max()) + max(more, 1), problem.groups)
    ranked = backend.top_indices(outsider_gains(problem, state), width)
    return with_first(state.groups, backend.to_host(ranked))


def with_first(first: HostArray, ranked: HostArray) -> HostArray:
    """(B, W) `ranked` groups, with the `first` (B, ·) ones moved or put in front; −1 is none."""
    repeats = (ranked[:, :, None] == first[:, None, :]).any(axis=2)
    both = np.concatenate([first, np.where(repeats, -1, ranked)], axis=1)
    return empty_slots_last(both)[:, : ranked.shape[1]]


def exchange_bytes(search: Search, problem: Problem) -> int:
    """The memory that one problem's pass may take."""
    backend, (_, channels, signals, m) = problem.backend, problem.y.shape
    rows = int(search.criterion.most[problem.positions].max()) * problem.group_size + 8
    n = problem.sensing.shape[1] if problem.unit.is_small else 2 * rows + BLOCK_ENTRIES // (8 * m)
    entries = 0 if problem.unit.is_small else 3 * m * n
    if not is_compiled(backend, stepwise):
        is_plain = problem.group_size == channels == 1 and not problem.nonnegative
        entries += (rows + signals) * (n + rows) * (6 if is_plain else 6 + 3 * signals)
    return int(channels * entries * item_bytes(backend, problem.y.dtype))
