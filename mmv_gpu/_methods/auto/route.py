"""The route of a search, decided once from Φ's kind and the sizes, with the limits that decide it.

Work is counted in multiply-adds and never timed, so that the same call gives the same answer.
"""

from typing import NamedTuple

import numpy as np

from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._core.stepwise import stepwise
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._linalg.operations import is_compiled, suits_one_team
from mmv_gpu._methods.auto.count import Criterion
from mmv_gpu._methods.auto.stop_rule import CLEAR, CROWDED, SUSPECT, UNSETTLED, UNSURE

# The exchange

DISTANCE_FOR_SINGLE = 0.01
"""Columns with neighbours at a smaller squared distance need double precision to be told apart."""
_CACHED_ENTRIES = 2**20
"""On a Φ of up to this size, a compiled exchange adds rows faster than the kernel ranks them."""
_TIMES_NARROWER = 6
"""A working set repays its products, copy and further passes if Φ is so many times wider."""
_FEW_OUTSIDERS = 16
"""Among incoherent columns, a useful move nearly always takes one of the best so many."""
_OUTSIDERS_ENTRIES = 2**19
"""Among others it may not, so a working set takes as many columns as are quickly copied."""
_OUTSIDERS_OF_AN_OPERATOR = 64
"""Columns. An operator pays a product for each, where a matrix only copies it."""
_CACHED_TABLE = 2**20
"""Entries. On a larger tableau single moves run at the speed of memory, so they go by panels."""
PANEL_ROWS = 64
"""Enough for a block sweep to run at the rate of a matrix product."""
GRAM_ENTRIES = 2**24
"""The largest ΦᴴΦ that is written out."""
NEARLY_PARALLEL = 0.25
"""With neighbours at a smaller squared distance, the exchange beats the pursuit for few rows."""

# Many signals

_EIGENVALUE_COST = 12
"""Decomposing M×M costs about as much as so many times M signals in a search of M columns."""
_SIGNED_SIGNALS = 256
"""Signs help a search on few signals, but many cost more than they tell."""
SAMPLED_SIGNALS = 256
"""Enough to steer the non-negative moves by. A sample is taken from more than twice as many."""

# Non-negative fits

FEW_COLUMNS = 512
"""Their Gram matrix, which a fit on all columns needs, costs no more than a search from Python."""
COLUMNS_FOR_A_SIGNAL = 64
"""A search makes about so many products with Φ for each signal, which repay as many columns."""
COLUMNS_FOR_A_ROW = 4
"""Likewise for each row."""
MOST_CONVEX_COLUMNS = 4096
"""A fit on all of more columns would need a Gram matrix of over `GRAM_ENTRIES`."""
MOST_MOVED = 128
"""Rows; pricing a drop costs up to their fourth power."""
MOST_SWAPPED = 32
"""Rows; pricing a swap costs their cube for each column."""
MOST_PAIRED = 8
"""Rows; pricing the pairs of swaps costs that of all single ones, twice for each row."""

# The opening and the later stages

_FEW_MEASUREMENTS = 64
"""Up to here ΦΦᴴ is too unlike a multiple of I to go without its factor, and moves are cheap."""
FEW_GROUPS = 24
"""Among so few groups every one begins a start, so that the best pair is sure to be found."""
_MOST_ELIMINATED = 256
"""Columns; backward elimination costs their cube."""
_ENTRIES_OF_A_COPY = 2**24
"""The largest Φ that a stage weighs or whitens whole. On a larger one it would take minutes."""
_DEAREST_TRY = 4e9
"""Work for one stage on one problem: some tenths of a second. All stages take about a second."""
_DEAREST_IN_OPENINGS = 8
"""On a large problem a stage may cost so many times the opening instead."""
DEAREST_PILOT = 16e9
"""The most work that a stage's first credit buys: well under a second."""
_STARTS = 6
"""Of multistart: enough to leave most local minima."""
_AMPLE_ROUNDS = 4
"""Of multistart, where it is cheap or the effort is thorough."""
_SHARE_FOR_ROUNDS = 0.25
"""Rounds after the first seldom win, so they are made only within this share of a dearest try."""
_LONG_RUN = (10, 10, 20, 20, 30, 30, 40)
"""The steps of an iteration between tries of its ranking."""
_HALVED = 0.5
"""The win of a stage that looks for missed rows. Any start may shave a little off any fit."""
ANY_SAVING = 1 - 1e-6
"""The win of a stage that looks for the very best of several close fits."""
_TRIES = 16
"""A stage goes on through a batch if it wins once in so many tries."""
_POLISHING_TRIES = 128
"""Likewise where a stage looks for the very best fit of a small problem, which is seldom missed."""


class Stage(NamedTuple):
    """A later stage. `search.py` knows what each name does."""

    name: str
    verdict: int  # it is due where the verdict is at least this
    work: float  # for one problem
    rounds: tuple[int, ...] = ()  # the steps, or the starts, in each
    first_steps: int = 0  # the iterations that it needs to begin
    winning_share: float = _HALVED  # a try wins if it leaves less of the misfit
    tries: int = _TRIES  # its first credit, and what a win earns
    is_too_dear: bool = False  # if so, the doubtful fits are left as they are
    worth_from: int = CLEAR  # and so are those with a lower verdict than this


class Route(NamedTuple):
    """How the problems of one kind are searched."""

    is_incoherent: bool  # whether Φ's columns correlate little more than Gaussian ones
    needs_double: bool  # whether even a first pass is in double precision
    has_compiled_exchange: bool  # whether compiled code searches all of Φ, a problem at a time
    exchange_is_quick: bool  # whether a pass costs less than the kernel's steps, or a fit's check
    opens_on_all: bool  # whether the first pass sees all of Φ
    widest_held: float  # a later pass from a fit of fewer groups is held to a working set
    outsiders: int  # the groups that a working set adds to a fit's own, at least
    writes_gram: bool  # whether the opening's passes repay writing ΦᴴΦ out
    expected_rows: int  # of a fit, for sizing the work
    opening: str  # "forward selection", "exchange" or "kernel"
    kernel_steps: int
    kernel_whitens: bool
    opening_work: float  # for one problem
    stages: tuple[Stage, ...]
    least_verdict: int  # below it no stage is due

    def __str__(self) -> str:
        opening = self.opening
        if opening == "kernel":
            opening = f"{self.kernel_steps} steps of the kernel"
        working_set = "none"
        if self.widest_held > 0:
            working_set = f"{self.outsiders} more than a fit of under {self.widest_held:.0f}"
        stages = [f"{one.name} (too dear)" if one.is_too_dear else one.name for one in self.stages]
        return (
            f"{'incoherent' if self.is_incoherent else 'coherent'} columns; opening: {opening}; "
            f"first pass: {'double' if self.needs_double else 'single'} precision; "
            f"working set: {working_set}; later stages: {', '.join(stages) or 'none'}"
        )


def matrix_kinds(problem: ScaledProblem) -> HostArray:
    """(B or 1,): equal for the problems whose matrices call for the same route."""
    unit = problem.unit
    traits = [unit.is_incoherent, unit.is_fine_grid, unit.neighbour_distance > DISTANCE_FOR_SINGLE]
    return np.asarray(np.packbits(traits, axis=0)[0])


def route_for(problem: ScaledProblem, criterion: Criterion, effort: str) -> Route:
    """`choose_route` for the batch that the method was called with, kept in its plan."""
    expected_count = criterion.kept(
        "expected_count", lambda: int(criterion.limits(problem).expected_count.max())
    )
    return problem.plan.kept(
        ("route", expected_count), lambda: choose_route(problem, criterion, effort)
    )


def choose_route(problem: ScaledProblem, criterion: Criterion, effort: str) -> Route:
    """For a unit-scale batch whose matrices are all of one kind."""
    backend = problem.backend
    unit = problem.unit
    m, n = unit.shape
    channels = problem.y.shape[1]
    signals = criterion.sizes.signals
    is_incoherent = bool(unit.is_incoherent[0])
    needs_double = bool(unit.neighbour_distance[0] <= DISTANCE_FOR_SINGLE)
    needs_double |= problem.options.group_size > 1 and not is_incoherent

    suits_a_team = suits_one_team(backend, problem.batch, channels * m * n)
    expected_groups = int(criterion.limits(problem).expected_count.max())
    expected_rows = expected_groups * problem.options.group_size
    outsiders = _outsiders(problem, suits_a_team)
    widest_repaid = problem.groups / _TIMES_NARROWER - outsiders
    has_many_rows = problem.sparsity is not None and expected_groups >= widest_repaid
    opens_on_all = unit.is_small or (unit.is_dense and has_many_rows)
    has_compiled_exchange = opens_on_all and is_compiled(backend, stepwise) and suits_a_team
    is_quick_size = m * n <= _CACHED_ENTRIES or (signals < 3 and unit.is_small)
    exchange_is_quick = has_compiled_exchange and is_quick_size

    # A few steps cannot rank rows that fill over half of the measurements, and if the count is
    # overstated they all have to be dropped again. Forward selection stops once it has enough.
    can_be_ranked = 2 * expected_rows <= m or not has_compiled_exchange
    if effort == "greedy":
        opening = "forward selection"
    elif m < n and is_incoherent and can_be_ranked and not exchange_is_quick:
        opening = "kernel"
    else:
        opening = "exchange"
    if unit.is_small:  # among incoherent columns a narrow table pays wherever moves are dear
        widest_held = widest_repaid if is_incoherent and not has_compiled_exchange else 0
    else:  # the kernel leaves few rows to mend, so one pass on a working set is likely to do
        widest_held = widest_repaid if unit.is_dense and opening != "kernel" else np.inf
    kernel_steps = _kernel_steps(problem, signals)
    work = _Work.of(problem, expected_rows)
    opening_work = work.exchange
    if opening == "kernel":
        opening_work += kernel_steps * work.kernel_step
    stages: list[Stage] = []
    if effort != "greedy":
        dearest = max(_DEAREST_TRY, _DEAREST_IN_OPENINGS * opening_work)
        stages = _stages(problem, effort, work, np.inf if effort == "thorough" else dearest)
    return Route(
        is_incoherent=is_incoherent,
        needs_double=needs_double,
        has_compiled_exchange=has_compiled_exchange,
        exchange_is_quick=exchange_is_quick,
        opens_on_all=opens_on_all,
        widest_held=widest_held,
        outsiders=outsiders,
        writes_gram=unit.shared and repays_the_gram(n, expected_rows * problem.batch),
        expected_rows=expected_rows,
        opening=opening,
        kernel_steps=kernel_steps,
        kernel_whitens=m <= _FEW_MEASUREMENTS,
        opening_work=opening_work,
        stages=tuple(stages),
        least_verdict=min((stage.verdict for stage in stages), default=UNSETTLED),
    )


def _outsiders(problem: ScaledProblem, suits_a_team: bool) -> int:
    unit = problem.unit
    if unit.is_small or not suits_a_team:
        return _FEW_OUTSIDERS
    columns = _OUTSIDERS_ENTRIES // unit.shape[0] if unit.is_dense else _OUTSIDERS_OF_AN_OPERATOR
    return columns // problem.options.group_size


def repays_panels(problem: ScaledProblem, rows: int, columns: int) -> bool:
    """Whether a pass that holds so many `rows`, among so many `columns`, goes by panels."""
    options = problem.options
    _, channels, signals, _ = problem.y.shape
    is_plain = options.group_size == channels == 1 and not options.nonnegative
    return is_plain and rows > PANEL_ROWS and (signals + rows) * (columns + rows) > _CACHED_TABLE


def repays_narrowing(problem: ScaledProblem) -> bool:
    """Whether the search runs on M signals that have the covariance of Y's many."""
    signals, m = problem.y.shape[2:]
    if problem.options.nonnegative:
        most_signals: float = max(m, _SIGNED_SIGNALS)
    else:  # the J − M signals saved, on N columns each, must repay the decomposition
        most_signals = m * (1 + _EIGENVALUE_COST * m / problem.sensing.shape[1])
    return bool(signals > most_signals and problem.backend.has_double)


def repays_the_gram(n: int, rows: int) -> bool:
    """Whether so many `rows` of an N×N ΦᴴΦ repay the whole, in which each costs about a fourth."""
    return 4 * rows >= n


def _kernel_steps(problem: ScaledProblem, signals: int) -> int:
    if signals >= 8:  # more signals show the rows sooner
        steps = 3
    elif signals >= 3:
        steps = 5
    else:
        steps = 10
    if problem.sparsity is None:  # it has to learn the count too
        return steps + 2
    return steps if problem.unit.is_small else steps + 1  # there, a missed row is dear to mend


class _Work(NamedTuple):
    """Of the parts that stages are made of, for one problem."""

    exchange: float  # ΦᴴY, and K additions and drops that each update (K + 2J)·N entries
    start: float  # an exchange from a poor guess, which also has many swaps to make
    kernel_step: float  # two products with Φ
    bayes_step: float  # ΦΓΦᴴ, and Φ whitened by it

    @classmethod
    def of(cls, problem: ScaledProblem, rows: int) -> "_Work":
        m, n = problem.unit.shape
        channels = problem.y.shape[1]
        size = problem.options.group_size
        signals = m if repays_narrowing(problem) else problem.y.shape[2]
        exchange = channels * n * (m * signals + 2.0 * rows * (rows + 2 * signals))
        # Swaps of single rows have a short formula. Those of groups take two products for the
        # correlations without each slot, of which a start that looks ahead has twice as many.
        swap = 0.0 if size == 1 else channels * 4.0 * rows * signals * n
        swaps = 2 * rows / size
        return cls(
            exchange=exchange,
            start=exchange + swaps * swap,
            kernel_step=2.0 * channels * m * n * signals,
            bayes_step=2.0 * channels * m * m * n,
        )

    def of_rounds(self, step: float, rounds: tuple[int, ...]) -> float:
        """Of an iteration whose ranking goes to the exchange after each round."""
        return sum(rounds) * step + len(rounds) * self.exchange


def _stages(problem: ScaledProblem, effort: str, work: _Work, dearest: float) -> list[Stage]:
    """What follows the opening, cheapest first. `benchmarks/ablation.py` measures each."""
    unit = problem.unit
    m, n = unit.shape
    is_incoherent = bool(unit.is_incoherent[0])
    has_other_starts = unit.is_small and effort != "fast"
    has_multistart = has_other_starts and (m <= _FEW_MEASUREMENTS or not is_incoherent)
    is_tiny = has_multistart and problem.groups <= FEW_GROUPS
    may_copy = m * n <= _ENTRIES_OF_A_COPY and effort != "fast"
    stages = []
    if may_copy and unit.has_gram and not is_incoherent:
        stage_work = 2 * work.bayes_step + 4 * work.exchange
        stages.append(Stage("whitening", SUSPECT, stage_work, first_steps=1))
    if has_multistart:
        starts: tuple[int, ...] = (_STARTS,)
        if is_tiny or effort == "thorough":
            starts = (min(FEW_GROUPS, problem.groups),) * _AMPLE_ROUNDS
        # Among few and similar columns, a better pair that no single move finds is common.
        verdict = CLEAR if is_tiny and not is_incoherent else SUSPECT
        while len(starts) > 1 and sum(starts) * work.start > _SHARE_FOR_ROUNDS * dearest:
            starts = starts[:-1]
        stage_work = sum(starts) * work.start
        stage = Stage("multistart", verdict, stage_work, starts, first_steps=1)
        stages.append(_polishing(stage) if is_tiny else stage)
    if has_other_starts and problem.options.group_size == 1 and n > 2 and unit.is_fine_grid[0]:
        stages.append(_polishing(Stage("shifts", CLEAR, 16 * work.exchange)))
    if has_other_starts and n <= min(m, _MOST_ELIMINATED):
        stages.append(Stage("backward elimination", SUSPECT, problem.y.shape[1] * 2.0 * n**3))
    if is_tiny:  # message passing rests on averages over many columns
        return _within_budget(stages, dearest, is_wide=m < n)

    stages.append(_vamp(UNSURE if has_multistart else SUSPECT, effort, work, dearest))
    if may_copy and unit.is_dense:
        for name, rounds in (("M-SBL", _LONG_RUN[:3]), ("expectation propagation", _LONG_RUN)):
            stage_work = work.of_rounds(work.bayes_step, rounds)
            stages.append(Stage(name, CROWDED, stage_work, rounds, rounds[0]))
    return _within_budget(stages, dearest, is_wide=m < n)


def _within_budget(stages: list[Stage], dearest: float, *, is_wide: bool) -> list[Stage]:
    # The main rescue is never left out, only cut short.
    stages = [
        stage._replace(is_too_dear=stage.work > dearest and stage.name != "VAMP")
        for stage in stages
    ]
    if is_wide:
        return stages
    # With a measurement for every column the exchange seldom fails, and a dear stage needs more
    # than a suspicion. Any fit to a signal that is not sparse raises that much.
    return [
        stage._replace(worth_from=UNSURE) if stage.work > _DEAREST_TRY else stage
        for stage in stages
    ]


def _polishing(stage: Stage) -> Stage:
    return stage._replace(winning_share=ANY_SAVING, tries=_POLISHING_TRIES)


def _vamp(verdict: int, effort: str, work: _Work, dearest: float) -> Stage:
    rounds: tuple[int, ...] = _LONG_RUN[:2] if effort == "fast" else _LONG_RUN
    while len(rounds) > 2 and work.of_rounds(work.kernel_step, rounds) > dearest:
        rounds = rounds[:-1]
    return Stage("VAMP", verdict, work.of_rounds(work.kernel_step, rounds), rounds, rounds[0])
