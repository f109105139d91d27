"""What both pursuits for many rows are made of: a fit within the budget, and a row's price."""

from typing import NamedTuple

from mmv_gpu._core.conjugate_fit import Effort, Guess
from mmv_gpu._core.fit import Fit, fit_matrix_free, rows_in_use
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import at_least, scatter, spreader
from mmv_gpu._methods.auto.state import Search
from mmv_gpu.backend import Array

ROUNDS = 30
"""The most that a pursuit takes. It ends sooner once its rounds save little."""
GREEDY_ROUNDS = 128
"""Each about halves the largest gain, and so many reach any rounding."""
_ROUGH = 0.03
"""The error of a rough fit, as a share of that which the residual itself causes."""


class Scored(NamedTuple):
    fit: Fit
    gains: Array  # (B, groups): about the misfit's fall with each group; 0 for those in the fit

    def worth(self, problem: ScaledProblem, trust: Array | float = 1.0) -> Array:
        """(B, groups): the loss of each group in the fit, and `trust` times the others' gains."""
        fit = self.fit
        losses = scatter(problem.backend, fit.losses, fit.groups, fit.used, problem.groups)
        return trust * self.gains + losses


def refit(
    search: Search,
    problem: ScaledProblem,
    groups: Array,
    before: Fit | None,
    *,
    is_rough: bool = False,
) -> Scored:
    """The fit on (B, W) `groups`, begun from the one `before`.

    Its losses and gains are those of dissimilar columns.
    """
    effort = _effort(search, problem, is_first=before is None)
    if is_rough:
        # A residual of noise correlates with the chosen columns by √load of its norm.
        load = groups.shape[1] * problem.options.group_size / problem.sensing.shape[0]
        effort = effort._replace(tolerance=_ROUGH * load**0.5)
    guess = None if before is None else _carried_over(problem, before, groups)
    fit, gains, _ = fit_matrix_free(problem, groups, guess, effort)
    return Scored(fit, gains)


def last_fit(search: Search, problem: ScaledProblem, fit: Fit) -> Fit:
    """`fit` to the full tolerance. A problem that does not reach it is interrupted."""
    guess = Guess(fit.answer, fit.residual)
    effort = _effort(search, problem, is_first=False)
    fit, _, solved = fit_matrix_free(problem, fit.groups, guess, effort)
    search.interrupted[problem.positions] |= ~problem.backend.to_host(solved)
    return fit


def _effort(search: Search, problem: ScaledProblem, *, is_first: bool) -> Effort:
    """What the budget leaves to a fit, each of whose steps is an iteration."""
    positions = problem.positions

    def on_step(residual: Array) -> None:
        if search.iterations[positions].max() < search.budget:
            search.count_step(problem, residual)
        search.monitor.report(None, f"iteration {search.iterations[positions].max()}")

    steps = max(search.budget - search.iterations[positions].max(), 0)
    if is_first:  # however small the budget, the answer must not stay zero
        steps = max(steps, 1)
    return Effort(steps=int(min(steps, Effort().steps)), on_step=on_step)


def _carried_over(problem: ScaledProblem, before: Fit, groups: Array) -> Guess:
    """The values that the fit `before` has for the (B, W) `groups`."""
    backend = problem.backend
    old_rows, live = rows_in_use(backend, before.groups, problem.options.group_size)
    new_rows, _ = rows_in_use(backend, groups, problem.options.group_size)
    spread = spreader(backend, old_rows, live[:, 0, 0, :], problem.sensing.shape[1])
    return Guess(backend.take_along(spread(before.answer), new_rows[:, None, None, :]))


def stage_size(search: Search, problem: ScaledProblem, fit: Fit, gains: Array) -> Array:
    """(B,): how many groups a greedy stage adds, of those with these `gains` (B, ·).

    It takes those that gain at least half of what the best does. A column that is not similar to
    a true one gains less than half as much from that row, and so cannot come in beside it.
    """
    backend = problem.backend
    xp = backend.xp
    criterion = search.criterion
    max_count, _, _ = criterion.on_device(problem)
    floor = xp.maximum(xp.max(gains, axis=1) / 2, row_price(search, problem, fit))
    size = xp.count_nonzero(gains > floor[:, None], axis=1)
    size = xp.minimum(size, max_count - fit.counts)
    return xp.where(fit.misfit > criterion.target_misfit, size, 0)


def row_price(search: Search, problem: ScaledProblem, fit: Fit) -> Array:
    """(B,): what a row must be worth. `tol` is no floor, as it bounds all rows' loss together."""
    backend = problem.backend
    xp = backend.xp
    criterion = search.criterion
    rounding = problem.precision**2
    if not criterion.finds_count:
        return xp.full_like(fit.misfit, rounding)
    price = criterion.price(problem, fit.counts, fit.misfit)
    # The rows still missing disturb every gain, so a row must stand out from them too.
    _, _, noise = criterion.on_device(problem)
    level = fit.misfit / xp.mean(criterion.free_samples(problem, fit.counts), axis=1)
    price = xp.where((noise > 0) & (level > noise), price * level / noise, price)
    return at_least(backend, price, rounding)
