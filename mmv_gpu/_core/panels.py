"""The exchange on a large tableau, a panel of its rows at a time.

One move reads and writes the whole table, so on a large one the moves run at the speed of memory.
A round therefore picks a panel: the held rows that are likeliest to leave, and the others that are
likeliest to enter. With the rest of the held rows projected out, the panel is a small problem of
its own with the same misfits, and `stepwise` solves it within the cache. One block sweep, which is
a matrix product, then brings the large table up to date. Every move is priced exactly, and the
best swap is always in the panel, so the rounds end at the same kind of minimum as single moves.
"""

import math
from collections.abc import Callable

import numpy as np

from mmv_gpu._core.columns import Columns
from mmv_gpu._core.rules import Rules, Selection, Start, packed
from mmv_gpu._core.stepwise import stepwise, tableau_at
from mmv_gpu._core.tableau import Tableau
from mmv_gpu._linalg.arrays import HostArray, identity
from mmv_gpu.backend import Array, Backend

_CANDIDATES = 3
"""For each row that a round adds: many of the best-looking columns are alike."""
_MANY_MOVES = 0.25
"""As a share of the panel's slots."""


def stepwise_by_panels(
    backend: Backend,
    columns: Columns,
    start: Start,
    rules: Rules,
    pulse: Callable[[], None],
    panel_rows: int,
) -> Selection:
    """`stepwise` for single rows of one channel, with no signs and no path.

    A round changes the count by at most `panel_rows`.
    """
    xp = backend.xp
    batch = start.residual.shape[0]
    found = []
    for problem in range(batch):
        own_columns = columns.take(backend, backend.asarray(np.array([problem])))
        for number in range(start.groups.shape[1]):
            own_start = _one_start(start, problem, number)
            tableau = tableau_at(backend, own_columns, own_start, nonnegative=False)
            own_rules = _one_problems_rules(backend, rules, own_start, problem, number)
            _to_a_minimum(tableau, own_rules, pulse, panel_rows)
            groups = packed(backend, tableau.groups, rules.width)
            found.append((groups, tableau.counts, tableau.misfit, tableau.best_addition()[1]))
    fields = (xp.concat(list(parts)) for parts in zip(*found, strict=True))
    return Selection(*(xp.reshape(one, (batch, -1, *one.shape[1:])) for one in fields))


def _own(values: Array, problem: int) -> Array:
    """(B or 1, ...) or None → (1, ...) or None."""
    if values is None or values.shape[0] == 1:
        return values
    return values[problem : problem + 1, ...]


def _one_start(start: Start, problem: int, number: int) -> Start:
    own = Start(*(_own(values, problem) for values in start))
    return own._replace(groups=own.groups[:, number : number + 1, :])


def _one_problems_rules(
    backend: Backend, rules: Rules, start: Start, problem: int, number: int
) -> Rules:
    """The resolution goes by the misfit of the whole `start`, and not by a panel's."""
    lookahead = _own(rules.lookahead, problem)
    resolved = rules.resolution * float(backend.to_host(start.misfit)[0])
    return rules._replace(
        max_count=_own(rules.max_count, problem),
        kind=_own(rules.kind, problem),
        noise=_own(rules.noise, problem),
        lookahead=_own(lookahead.T, number),
        target_misfit=max(rules.target_misfit, resolved),
        resolution=0.0,
    )


def _to_a_minimum(
    tableau: Tableau, rules: Rules, pulse: Callable[[], None], panel_rows: int
) -> None:
    backend = tableau.backend
    xp = backend.xp
    max_count = int(rules.max_count[0])

    # Rounds that only add, as long as all their rows are worthwhile.
    count = _count(tableau)
    while count < max_count:
        wanted = min(count + panel_rows, max_count)
        if wanted > tableau.groups.shape[1]:  # each growth copies the table
            tableau.reserve(min(2 * wanted, max_count))
        others = _best(backend, tableau.addition_gains(), _CANDIDATES * panel_rows)
        _round(tableau, others[:0], others, wanted, rules._replace(swaps=0), pulse)
        count = _count(tableau)
        if count < wanted:
            break

    def exchange(slots: HostArray, others: HostArray, rules: Rules) -> int:
        count = _count(tableau)
        allowed = max(max_count, count - (len(slots) + 1) // 2)  # a start may have too many rows
        return _round(tableau, slots, others, min(allowed, count + panel_rows), rules, pulse)

    def weakest_and_best() -> tuple[HostArray, HostArray]:
        slots = _best(backend, -tableau.losses()[:, rules.fixed :], panel_rows) + rules.fixed
        return slots, _best(backend, tableau.addition_gains(), panel_rows)

    # Pricing every swap costs several rounds, so it waits while plain prices move many rows.
    for _ in range(math.ceil(_count(tableau) / panel_rows)):
        if exchange(*weakest_and_best(), rules) < _MANY_MOVES * panel_rows:
            break

    # Without a look ahead every move is a gain, so these rounds come to an end.
    descending = rules._replace(lookahead=np.zeros_like(rules.lookahead))
    for _ in range(rules.swaps):
        slots, others = weakest_and_best()
        gains = tableau.swap_gains(rules.fixed)
        slots = np.union1d(slots, _best(backend, xp.max(gains, axis=2), panel_rows))
        others = np.union1d(others, _best(backend, xp.max(gains, axis=1), panel_rows))
        if not exchange(slots, others, descending):
            return


def _count(tableau: Tableau) -> int:
    return int(tableau.backend.to_host(tableau.counts)[0])


def _best(backend: Backend, scores: Array, count: int) -> HostArray:
    """The rising places of at most `count` of the largest (1, ·) `scores` above −∞."""
    values = backend.to_host(scores)[0]
    places = np.argsort(-values, stable=True)[:count]
    return np.sort(places[values[places] > -np.inf])


def _round(
    tableau: Tableau,
    slots: HostArray,
    others: HostArray,
    max_count: int,
    rules: Rules,
    pulse: Callable[[], None],
) -> int:
    """Move among the `slots` and `others`, to hold up to `max_count` rows. Counts the moves."""
    backend = tableau.backend
    if not len(slots) + len(others):
        return 0
    staying = _count(tableau) - len(slots)
    panel_rules = rules._replace(
        max_count=np.array([max_count - staying]),
        lookahead=np.minimum(rules.lookahead, len(others) // 4),
        prices=None if rules.prices is None else rules.prices[:, staying:],
        fixed=0,
    )
    chosen = _solve_panel(tableau, slots, others, panel_rules, pulse)
    leaving = slots[~chosen[: len(slots)]]
    entering = others[chosen[len(slots) :]]
    everywhere = backend.asarray(np.array([True]))
    if leaving.size:
        tableau.drop_all(backend.asarray(leaving[None]), everywhere)
    if entering.size:
        tableau.reserve(max(_count(tableau) + entering.size, tableau.groups.shape[1]))
        empty = np.flatnonzero(backend.to_host(tableau.groups)[0] < 0)[: entering.size]
        tableau.add_all(backend.asarray(entering[None]), backend.asarray(empty[None]), everywhere)
    return int(leaving.size + entering.size)


def _solve_panel(
    tableau: Tableau, slots: HostArray, others: HostArray, rules: Rules, pulse: Callable[[], None]
) -> HostArray:
    """Whether to hold each of the `slots`, and then each of the `others`."""
    backend = tableau.backend
    xp = backend.xp
    gram, correlations, misfit = tableau.panel(slots, others)
    width = gram.shape[-1]
    # Given a Gram matrix, the moves use Φ only to correlate the residual, which is done already.
    columns = tableau.columns._replace(
        matrix=identity(backend, width, gram.dtype)[None, None, ...],
        gram=gram,
        blocks=xp.linalg.diagonal(gram)[..., None, None],
    )
    groups = backend.asarray(np.append(np.arange(len(slots)), -1)[None, None, :])
    residual = xp.astype(correlations, xp.result_type(correlations.dtype, misfit.dtype))
    found = stepwise(backend, columns, Start(groups, None, residual, misfit, None), rules, pulse)
    return np.isin(np.arange(width), backend.to_host(found[0]))
