"""The search for the rows: a list of stages, each run only where enough doubt remains."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from mmv_gpu._core.problem import Problem
from mmv_gpu._core.projection import row_scores
from mmv_gpu._core.stepwise import stepwise
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._linalg.operations import is_compiled
from mmv_gpu._linalg.signals import principal_signals, rounding_energy
from mmv_gpu._methods.auto.bayes import bayes_bytes, expectation_propagation, sparse_bayes
from mmv_gpu._methods.auto.constrained import within_constraints
from mmv_gpu._methods.auto.doubt import (
    BEYOND_EXCHANGE,
    BEYOND_MULTISTART,
    BEYOND_VAMP,
    FEW_GROUPS,
    LOCAL_MINIMUM,
    doubt,
)
from mmv_gpu._methods.auto.multistart import further_rounds, multistart, shift_rows
from mmv_gpu._methods.auto.rank import message_passing, vamp
from mmv_gpu._methods.auto.restart import Restart, improve, top_groups, try_rows, within_budget
from mmv_gpu._methods.auto.state import Begun, Search, State, in_memory

_FEW_MEASUREMENTS = 64
"""Up to here ΦΦᴴ is too unlike a multiple of I to go without its factor, and moves are cheap."""
_CACHED_ENTRIES = 2**20
"""On a Φ of up to this size, a compiled exchange adds rows faster than the kernel ranks them."""
_ENTRIES_FOR_BAYES = 2**24
"""On a larger Φ the dear starts would take many minutes."""
_EIGENVALUE_COST = 12
"""Decomposing M×M costs about as much as so many times M signals in a search of M columns."""
_SIGNED_SIGNALS = 256
"""Signs help a search on few signals, but many cost more than they tell."""
_LONG_RUN = (10, 10, 20, 20, 30, 30, 40)


class Stage(NamedTuple):
    name: str
    run: Callable[[Search, Problem, State], State]
    doubt: float  # it runs where the doubt is above this,
    suits: HostArray | bool = True  # and this holds, (B or 1,)
    steps: int = 1  # the iterations that it needs to begin


def find_rows(search: Search, problem: Problem, state: State, resumes: bool = False) -> State:
    """The best fits that the stages find for a unit-scale `problem`, beginning with `state`.

    If it `resumes`, that is where the stages up to the first multistart have led.
    """
    first = () if resumes else _first_stages(search, problem)
    doubts = doubt(search, problem, state)
    for stage in chain(first, _later_stages(search, problem)):
        wanted = (doubts > stage.doubt) & stage.suits & ~state.interrupted
        wanted, state = within_budget(search, state, wanted, stage.steps)
        if wanted.any():
            part = problem.select(wanted)
            found = stage.run(search, part, state.select(problem.backend, wanted))
            doubts[wanted] = doubt(search, part, found)
            state = state.updated(problem.backend, wanted, found)
            search.monitor.report(None, stage.name)
        if not doubts.any():
            break
    return state


def _first_stages(search: Search, problem: Problem) -> Iterator[Stage]:
    if problem.start is not None:
        yield Stage("the first guess", _from_guess, 0, steps=0)
    else:
        yield from _openings(problem)
    if _has_multistart(search, problem):
        is_local = (problem.sensing.shape[0] <= _FEW_MEASUREMENTS) | ~problem.unit.is_incoherent
        yield Stage("multistart", multistart, LOCAL_MINIMUM, is_local)


def _has_multistart(search: Search, problem: Problem) -> bool:
    return search.effort != "fast" and problem.unit.is_small


def _later_stages(search: Search, problem: Problem) -> Iterator[Stage]:
    unit, (m, n) = problem.unit, problem.sensing.shape
    has_multistart = _has_multistart(search, problem)
    if has_multistart and problem.group_size == 1:
        yield Stage("shifts", shift_rows, 0, unit.is_fine_grid & (n > FEW_GROUPS), steps=0)
    is_told = problem.sparsity is not None
    is_sure = has_multistart and m <= _FEW_MEASUREMENTS and is_told
    least = BEYOND_MULTISTART if is_sure else BEYOND_EXCHANGE
    further = further_rounds(m, problem.groups, is_told, search.effort)
    is_tiny = ~unit.is_fine_grid & (further > 0 and has_multistart and problem.y.shape[1] == 1)
    for again in range(1, further + 1):
        yield Stage("multistart", partial(multistart, again=again), least, is_tiny)
    for stage in _iterations(search, problem, least):
        yield stage._replace(suits=stage.suits & (~is_tiny | (search.effort == "thorough")))


def _iterations(search: Search, problem: Problem, least_doubt: float) -> Iterator[Stage]:
    unit, (m, n) = problem.unit, problem.sensing.shape
    rounds = _LONG_RUN[:2] if search.effort == "fast" else _LONG_RUN
    restart = Restart(partial(vamp, whitened=True), rounds, BEYOND_EXCHANGE)
    yield Stage("VAMP", restart, least_doubt, steps=rounds[0])
    if search.effort == "fast" or not unit.is_dense or m * n > _ENTRIES_FOR_BAYES:
        return
    each = bayes_bytes(problem)
    run = partial(in_memory, each, Restart(sparse_bayes, _LONG_RUN[:3], BEYOND_VAMP))
    yield Stage("M-SBL", run, BEYOND_VAMP, steps=_LONG_RUN[0])
    # Among coherent columns it does not learn a count.
    suits = unit.is_incoherent | (problem.sparsity is not None)
    run = partial(in_memory, each, Restart(expectation_propagation, _LONG_RUN, BEYOND_VAMP, 0.5))
    yield Stage("expectation propagation", run, BEYOND_VAMP, suits, _LONG_RUN[0])
    if unit.is_small:
        yield Stage("multistart", multistart, BEYOND_VAMP)


def starts_with_exchange(m: int, n: int, signals: int) -> bool:
    """Whether a compiled exchange on a CPU is the quicker start, however incoherent a small Φ."""
    return m >= n or m * n <= _CACHED_ENTRIES or signals < 3


def _openings(problem: Problem) -> Iterator[Stage]:
    """A few steps of the kernel, or the exchange from no rows where that is cheaper or surer."""
    backend, unit, (m, n) = problem.backend, problem.unit, problem.sensing.shape
    signals = problem.y.shape[1] * problem.y.shape[2] * problem.group_size
    is_quick = backend.label == "cpu" and is_compiled(backend, stepwise) and unit.is_small
    is_quick = is_quick and starts_with_exchange(m, n, signals)
    by_kernel = unit.is_incoherent if m < n and not is_quick else np.zeros(1, bool)
    # More signals reveal the rows sooner.
    steps = 3 if signals >= 8 else 5 if signals >= 3 else 10
    if problem.sparsity is None:
        opening = Restart(partial(vamp, whitened=m <= _FEW_MEASUREMENTS), [steps + 2], 0, 0)
        yield Stage("VAMP", opening, 0, by_kernel, steps + 2)
    else:  # with more rows than this, only the long run of VAMP will do
        steps += not unit.is_small  # there, one row missed costs as much as many steps
        is_easy = 2 * problem.sparsity * problem.group_size <= m
        opening = Restart(partial(message_passing, whitened=m <= _FEW_MEASUREMENTS), [steps], 0, 0)
        yield Stage("message passing", opening, 0, by_kernel & is_easy, steps)
    yield Stage("exchange", _from_nothing, 0, ~by_kernel)


def _from_guess(search: Search, problem: Problem, state: State) -> State:
    scores = row_scores(problem.backend, problem.start, problem.group_size)
    return try_rows(search, problem, state, top_groups(search, problem, scores))


def _from_nothing(search: Search, problem: Problem, state: State) -> State:
    """Counts as the kernel's first iteration, whose V = ΦᴴY is all that it needs."""
    return improve(search, problem, state).counted(search, problem)


def repays_narrowing(m: int, n: int, signals: int, nonnegative: bool) -> bool:
    if nonnegative:
        return signals > max(m, _SIGNED_SIGNALS)
    return signals > m * (1 + _EIGENVALUE_COST * m / n)


def narrowed(search: Search, problem: Problem) -> tuple[Search, Problem]:
    """The problem that the stages search: with no sum, and M unsigned signals where that pays."""
    backend, (signals, m) = problem.backend, problem.y.shape[2:]
    repays = repays_narrowing(m, problem.sensing.shape[1], signals, problem.nonnegative)
    if problem.sum_to_one:
        problem = problem._replace(sum_to_one=False)
    if not repays or not backend.has_double:
        return search, problem
    y, values = principal_signals(backend, problem.y)
    rank = int(np.count_nonzero(backend.to_host(backend.xp.any(values > 0, axis=(0, 1)))))
    criterion = search.criterion.no_finer_than(rounding_energy(backend, y))
    narrow = problem._replace(y=y[:, :, m - max(rank, 1) :, :], nonnegative=False)
    return search._replace(criterion=criterion), narrow


def search_afresh(
    search: Search, problem: Problem, iterations: HostArray, begun: Begun | None = None
) -> State:
    """`find_rows` on as few signals as will do, after so many `iterations` (B,).

    It starts from no rows, or from where the compiled search has `begun`.
    """
    search, narrow = narrowed(search, problem)
    if begun is None:
        state = State.empty(narrow, iterations)
    else:
        state = State.fitted(narrow, begun.groups, iterations + begun.iterations)
        state = state._replace(gain=begun.gain)
    state = find_rows(search, narrow, state, resumes=begun is not None)
    state = state if narrow is problem else state.refitted(problem)
    return within_constraints(search, problem, state)
