"""The exchange: from any start to a fit that no added, dropped or swapped row improves.

A pass runs in single precision where it can, and on a working set where Φ is large. A fit in full
precision follows it, and a further pass starts from that fit's residual, so errors never pile up.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._core.columns import Columns
from mmv_gpu._core.conjugate_fit import is_matrix_free
from mmv_gpu._core.fit import Fit, group_grams
from mmv_gpu._core.panels import stepwise_by_panels
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.rules import Rules, Selection, Start
from mmv_gpu._core.stepwise import stepwise
from mmv_gpu._linalg.arrays import HostArray, cast, conj, identity, item_bytes
from mmv_gpu._linalg.operations import elementwise, is_compiled
from mmv_gpu._linalg.scalars import for_each_problem
from mmv_gpu._methods.auto.count import Criterion
from mmv_gpu._methods.auto.matrix_free import pursue
from mmv_gpu._methods.auto.route import GRAM_ENTRIES, PANEL_ROWS, repays_panels, repays_the_gram
from mmv_gpu._methods.auto.state import (
    Search,
    State,
    cheaper,
    fitted,
    in_memory,
    judged,
    only_where,
    slots_of,
)
from mmv_gpu._methods.auto.stop_rule import UNSETTLED
from mmv_gpu._methods.auto.working_set import WorkingSet
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu.backend import Array


class Precision(NamedTuple):
    ridge: float  # keeps the tableau finite among dependent columns
    least_distance: float  # below this a distance is mostly rounding
    resolution: float  # the share of its starting misfit below which a pass sees nothing
    least_gain: float  # the share of the misfit that a swap must win


SINGLE = Precision(ridge=2e-6, least_distance=1e-4, resolution=3e-5, least_gain=3e-5)
DOUBLE = Precision(ridge=1e-12, least_distance=2e-11, resolution=1e-10, least_gain=1e-9)
LONG_PASS = DOUBLE._replace(ridge=1e-8, least_distance=2e-7)
"""A path may go past the rank and back without a fresh fit, so it keeps half the digits spare."""
CLEAR_GAP = 4.0
"""A fit whose weakest row gains so many times the best other is taken for a local minimum."""
_PASSES = 24
"""Enough for a working set that grows by half at each to reach any size."""
_ROUNDS = 4
"""Of selection, elimination and swaps in a pass; later ones seldom change anything."""
_WIDEST_ENTRY = 16
"""Bytes, of a complex number in double precision."""
_LEAST_SAVING = 1e-6
"""Of the cost. A pass that saves less has only moved among equal fits."""
_ABOVE_THE_FLOOR = 3
"""A misfit must be so many times what a pass can resolve, for its last moves to be sound."""
_CLAIM_ERROR = 0.02
"""The share by which a sound pass may misjudge the misfit of its own rows."""


class Pass(NamedTuple):
    """Where a pass begins, and how it runs."""

    origin: Array | Fit  # starts (B or 1, S, W) that begin with the included groups, or a fit
    lookahead: HostArray | None = None  # (B or 1, S), in place of the usual one
    double: bool = False
    path: bool = False


def exchange(search: Search, problem: ScaledProblem, how: Pass) -> State:
    """One pass, and the fit of its best start. It is `UNSETTLED` where another pass may help."""
    backend = problem.backend
    xp = backend.xp
    criterion = search.criterion
    origin = how.origin if isinstance(how.origin, Fit) else None
    working = None
    if origin is not None and origin.groups.shape[1] < search.route.widest_held:
        working = WorkingSet.around(search, problem, origin)
    found, precision = select_rows(search, problem, how, working)
    if found.counts.shape[1] > 1:
        found = _cheapest(search, problem, found)
    fit = fit_of(search, problem, found)

    # A fit under constraints differs from what the pass claims for that reason alone.
    is_trusted = precision is DOUBLE or problem.options.nonnegative
    first_misfit = problem.size if origin is None else origin.misfit
    is_settled = for_each_problem(
        backend,
        _is_settled,
        (precision.resolution, criterion.target_misfit, is_trusted),
        (first_misfit, found.misfit[:, 0], fit.weakest, fit.misfit),
    )
    if working is not None:
        gain, is_within = working.best_outsider(problem, fit)
        fit = fit._replace(gain=xp.maximum(fit.gain, gain))
        is_settled &= is_within | (fit.misfit <= criterion.target_misfit)
    if origin is not None:
        fit, saving = cheaper(search, problem, origin._replace(gain=fit.gain), fit)
        if how.double:  # so the next pass would only repeat this one
            is_settled |= ~(saving > _LEAST_SAVING)
    return judged(search, problem, fit, is_settled)


def fit_of(search: Search, problem: ScaledProblem, found: Selection) -> Fit:
    """The exact fits on a selection from one start."""
    backend = problem.backend
    groups = found.groups[:, 0, :]
    if search.criterion.finds_count:  # most of the slots are then empty
        width = int(backend.to_host(backend.xp.max(found.counts)))
        groups = groups[:, : max(width, 1)]
    return fitted(problem, groups, found.gain[:, 0])


@elementwise
def _is_settled(
    xp: Any,
    resolution: float,
    target_misfit: float,
    is_trusted: bool,
    first_misfit: Array,
    claimed: Array,
    weakest: Array,
    misfit: Array,
) -> Array:
    """Whether a pass that began at `first_misfit` could tell the moves at its end apart."""
    floor = resolution * first_misfit + target_misfit
    is_resolved = claimed > _ABOVE_THE_FLOOR * floor
    if not is_trusted:  # a pass that has lost its digits claims what the fit does not bear out
        is_resolved &= xp.abs(claimed - misfit) <= _CLAIM_ERROR * misfit + floor
    needs_every_row = misfit + weakest > target_misfit
    return xp.where(misfit <= target_misfit, needs_every_row, is_resolved)


def _cheapest(search: Search, problem: ScaledProblem, found: Selection) -> Selection:
    """The best of each problem's starts."""
    backend = problem.backend
    costs = search.criterion.cost(problem, found.counts.mT, found.misfit.mT)
    best = backend.xp.argmin(costs, axis=0)[:, None]
    groups = backend.take_along(found.groups.mT, best[:, None, :]).mT
    return Selection(groups, *(backend.take_along(values, best) for values in found[1:]))


def settled(search: Search, problem: ScaledProblem, state: State, double: bool = True) -> State:
    """`state` after further passes where it is `UNSETTLED`; only the first may not be `double`."""
    for _ in range(_PASSES):
        if state.worst < UNSETTLED:
            break
        one_pass = partial(_resumed, double)
        stage = partial(in_memory, exchange_bytes(search, problem), one_pass, search)
        state = only_where(state.verdict == UNSETTLED, stage, problem, state)
        double = True
    return state


def _resumed(double: bool, search: Search, problem: ScaledProblem, state: State) -> State:
    if is_matrix_free(problem, state.fit.groups.shape[1]):  # the rows have proved to be many
        return pursue(search, problem, state.fit.groups)
    return exchange(search, problem, Pass(state.fit, double=double))


def select_rows(
    search: Search, problem: ScaledProblem, how: Pass, working: WorkingSet | None = None
) -> tuple[Selection, Precision]:
    """The moves of one pass, among the groups of the `working` set if there is one."""
    backend = problem.backend
    unit = problem.unit
    precision = DOUBLE if how.double and backend.has_double else first_precision(search, problem)
    start = start_from(problem, how.origin)
    if working is not None:
        unit, slots, ridge = working.restricted(problem, start.groups[:, 0, :])
        start = start._replace(groups=slots[:, None, :], ridge=ridge)
    sensing = unit.dense if precision is DOUBLE else unit.single
    if how.path and precision is DOUBLE:
        precision = LONG_PASS
    columns = columns_for(search, problem, sensing, start, precision)
    rules = rules_for(search, problem, start, precision, how.lookahead, how.path)
    pulse = search.monitor.pulse
    rows = start.groups.shape[2] if problem.sparsity is None else rules.width
    if not how.path and repays_panels(problem, rows, unit.shape[1]):
        found = stepwise_by_panels(backend, columns, start, rules, pulse, PANEL_ROWS)
    else:
        found = Selection(*stepwise(backend, columns, start, rules, pulse))
    if working is not None:
        found = found._replace(groups=working.named(backend, found.groups))
    return found, precision


def first_precision(search: Search, problem: ScaledProblem) -> Precision:
    return DOUBLE if search.route.needs_double and problem.backend.has_double else SINGLE


def start_from(problem: ScaledProblem, origin: Array | Fit) -> Start:
    """From groups (B or 1, S, W) whose values are zero, or from a fit."""
    ridge = None if problem.ridge is None else problem.ridge[None, :]
    if not isinstance(origin, Fit):
        return Start(origin, None, problem.y, problem.size, ridge)
    groups = slots_of(problem, origin)[:, None, :]
    return Start(groups, origin.answer, origin.residual, origin.misfit, ridge)


def columns_for(
    search: Search,
    problem: ScaledProblem,
    sensing: DenseSensing,
    start: Start,
    precision: Precision,
) -> Columns:
    """`sensing`, which has unit columns, as the moves from `start` need it."""
    size = problem.options.group_size
    blocks = sensing.kept(("blocks", size, precision), lambda: _blocks(sensing, size, precision))
    if start.ridge is not None:
        backend = sensing.backend
        ridge = backend.xp.reshape(start.ridge, (-1, 1, blocks.shape[2], 1, size))
        blocks = blocks + cast(backend, ridge, blocks.dtype) * identity(backend, size, blocks.dtype)
    gram = sensing.column_gram if _wants_the_gram(search, sensing, start, precision) else None
    return Columns(sensing.matrix, gram, blocks, precision.ridge, precision.least_distance)


def _blocks(sensing: DenseSensing, size: int, precision: Precision) -> Array:
    """(B or 1, C, groups, g, g): each group's Gram matrix, with the precision's ridge."""
    backend = sensing.backend
    dtype = sensing.dtype
    matrices, channels, _, n = sensing.matrix.shape
    if size == 1 and precision is SINGLE:  # its ridge exceeds the rounding of the norms
        shape = (matrices, channels, n, 1, 1)
        return backend.xp.full(shape, 1 + precision.ridge, dtype=dtype, device=backend.device)
    grams = cast(backend, group_grams(backend, conj(backend, sensing.matrix), size), dtype)
    return grams + precision.ridge * identity(backend, size, dtype)


def _wants_the_gram(
    search: Search, sensing: DenseSensing, start: Start, precision: Precision
) -> bool:
    route = search.route
    matrices, channels, _, n = sensing.matrix.shape
    entries = matrices * channels * n * n
    if entries > GRAM_ENTRIES or entries * _WIDEST_ENTRY > search.monitor.memory:
        return False
    if route.opening == "forward selection" and not route.has_compiled_exchange:
        return False  # whole-batch products have no use for it
    if route.writes_gram and matrices == 1 and (precision is DOUBLE) == route.needs_double:
        return True  # the opening has made it
    _, starts, width = start.groups.shape
    rows = max(route.expected_rows, width) * starts * start.residual.shape[0]
    # On a GPU the whole is one product, for which all of it works.
    return repays_the_gram(n * matrices, rows) or sensing.backend.label != "cpu"


def rules_for(
    search: Search,
    problem: ScaledProblem,
    start: Start,
    precision: Precision,
    lookahead: HostArray | None = None,
    path: bool = False,
) -> Rules:
    """`lookahead` (B or 1, S) takes the place of the usual one."""
    is_resumed = start.coefficients is not None
    options = problem.options

    def rules() -> Rules:
        return _rules(search.criterion, problem, precision, is_resumed, lookahead, path)

    if lookahead is not None:
        return rules()
    key = "rules", precision, is_resumed, path, options.include, options.nonnegative
    return search.criterion.kept(key, rules)


def _rules(
    criterion: Criterion,
    problem: ScaledProblem,
    precision: Precision,
    is_resumed: bool,
    lookahead: HostArray | None,
    path: bool,
) -> Rules:
    limits = criterion.limits(problem)
    kind = np.zeros_like(limits.max_count)
    prices = None
    least_lookahead: HostArray | int = 2
    if criterion.finds_count:
        kind, prices = criterion.prices(problem)
        # From no rows, each one that is still missing raises the price.
        least_lookahead = 4 if is_resumed else np.clip(limits.expected_count // 4, 4, 8)
    if lookahead is None:
        lookahead = np.maximum(limits.expected_count // 16, least_lookahead)[:, None]
    # A true row often shows only once a few more are in; near the rank any of them would.
    below_the_rank = np.maximum(limits.max_testable - limits.expected_count, 0)
    lookahead = np.minimum(lookahead, below_the_rank[:, None])
    return Rules(
        max_count=limits.max_count,
        kind=kind,
        noise=limits.noise,
        lookahead=lookahead,
        prices=prices,
        target_misfit=criterion.target_misfit,
        resolution=precision.resolution,
        least_gain=precision.least_gain,
        clear_gap=CLEAR_GAP,
        fixed=len(problem.options.include),
        nonnegative=problem.options.nonnegative,
        rounds=_ROUNDS,
        swaps=50 + 4 * int(limits.max_count.max()),  # only a guard against cycling
        path=path,
    )


def exchange_bytes(search: Search, problem: ScaledProblem) -> int:
    """The memory that one problem's pass from one start may take."""
    backend = problem.backend
    route = search.route
    _, channels, signals, m = problem.y.shape
    size = problem.options.group_size
    max_count = int(search.criterion.limits(problem).max_count.max())
    rows = max_count * size + 8  # with the lookahead
    n = problem.sensing.shape[1]
    entries = 0
    if not problem.unit.is_small:  # each problem may have its own copies of a working set
        working = 2 * rows + route.outsiders * size
        entries = 3 * m * working
        if rows < route.widest_held * size:
            n = working
    if not is_compiled(backend, stepwise):
        # The tableau and its temporaries. Other swaps than plain ones are priced signal by signal.
        is_plain = size == channels == 1 and not problem.options.nonnegative
        tables = 6 if is_plain else 6 + 3 * signals
        entries += tables * (rows + signals) * (n + rows)
        if not problem.unit.shared:
            entries += m * n
    return int(channels * entries * item_bytes(backend, problem.y.dtype))
