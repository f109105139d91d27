"""From a method's last estimate to an answer that is exactly zero off its support."""

import numpy as np

from mmv_gpu._core.fit import fit_rows
from mmv_gpu._core.problem import Outcome, Problem, ScaledProblem
from mmv_gpu._core.projection import row_scores, top_slots
from mmv_gpu._core.scaling import Choice, restore
from mmv_gpu._linalg.arrays import HostArray, cast, download, energy, per_problem, scatter
from mmv_gpu.backend import Array

_NEARLY = 1e-3
"""An estimate this close to an exact sparse fit, at unit scale, is taken to be heading for it."""


def refit(unit: ScaledProblem, rows: Array, used: Array) -> Choice:
    """Least squares on the `used` (B, W) of `rows`, less those that an exact fit does not need."""
    return _refit(unit, rows, used)[0]


def _refit(unit: ScaledProblem, rows: Array, used: Array) -> tuple[Choice, Array]:
    """`refit`, and which (B, W) of the slots merely repeat columns in earlier ones."""
    backend = unit.backend
    xp = unit.backend.xp
    fit = fit_rows(unit, xp.where(used, rows, -1))
    repeats = used & ~fit.used
    exact = unit.precision**2
    idle = fit.used & (fit.losses < exact / 16) & (fit.misfit <= exact)[:, None]
    if not backend.to_host(xp.any(idle)):
        return Choice(fit.groups, fit.answer, fit.misfit), repeats
    lean = fit_rows(unit, xp.where(idle, -1, fit.groups))
    # Of two nearly parallel columns either may be idle, but not both.
    holds = lean.misfit <= exact
    choice = Choice(
        xp.where(holds[:, None], lean.groups, fit.groups),
        xp.where(per_problem(holds), lean.answer, fit.answer),
        xp.where(holds, lean.misfit, fit.misfit),
    )
    return choice, repeats


def refit_strongest(unit: ScaledProblem, estimate: Array) -> Choice:
    """`refit` on each problem's `sparsity` strongest nonzero rows of `estimate` (B, 1, J, N)."""
    assert unit.sparsity is not None
    backend = unit.backend
    scores = row_scores(backend, estimate)
    rows, used = top_slots(backend, scores, unit.sparsity)
    return refit(unit, rows, used & (backend.take_along(scores, rows) > 0))


def finish(
    problem: Problem,
    unit: ScaledProblem,
    estimate: Array,
    iterations: HostArray,
    stopped: HostArray,
    dust: float = 0.0,
) -> Outcome:
    """The outcome of a method that needs no sparsity, from its (B, 1, J, N) `estimate` for `unit`.

    Rows of norm up to `dust` are zeroed, unless an exact fit needs them.
    """
    backend = problem.backend
    xp = problem.backend.xp
    estimate = _settled(unit, estimate, dust)
    if problem.sparsity is not None:
        return restore(problem, refit_strongest(unit, estimate), iterations, stopped)
    signals = estimate * problem.unit.scale * per_problem(problem.size)
    signals = cast(backend, xp.where(estimate == 0, estimate, signals), problem.y.dtype)
    return Outcome.of(problem, signals, iterations, stopped)


def _settled(unit: ScaledProblem, estimate: Array, dust: float) -> Array:
    """The exact sparse fit that `estimate` has all but reached, or else itself without its dust.

    An estimate that is far from such a fit stays, even if its rows contain one: the answer must be
    the method's own.
    """
    backend = unit.backend
    xp = unit.backend.xp
    scores = row_scores(backend, estimate)
    swept = xp.where(scores[:, None, None, :] > dust**2, estimate, 0.0)
    misfit = energy(backend, unit.y - unit.sensing.forward(estimate)) + unit.outside
    nonzero = xp.sum(xp.astype(scores > 0, xp.int32), axis=-1)
    misfit, nonzero = download(backend, misfit, nonzero)
    close = (misfit <= _NEARLY**2) & (nonzero > 0)
    if not close.any() or (unit.noise_std is not None and not unit.unit.has_gram):
        return swept

    n = unit.groups
    rank = np.broadcast_to(unit.unit.rank, unit.batch)
    # Conjugate gradients are slow on nearly as many columns as the rank.
    widest = rank if unit.unit.has_gram or (rank == n).all() else 3 * rank // 4
    rows, used = top_slots(backend, scores, np.minimum(nonzero, widest).astype(int) * close)
    fit, repeats = _refit(unit, rows, used)
    kept = fit.groups >= 0
    accounted = scatter(backend, used, rows, kept | repeats, n)
    stray = xp.sum(xp.where(accounted, 0.0, scores), axis=-1)
    # As many rows as the rank fit anything, unless they are all there is.
    most = backend.asarray(np.where(rank < n, rank - 1, n) * close)
    sparse = xp.sum(xp.astype(kept, most.dtype), axis=-1) <= most
    reached = sparse & (fit.misfit <= unit.precision**2) & (stray <= _NEARLY**2)
    exact = scatter(backend, fit.answer[:, 0, ...].mT, rows, kept, n).mT[:, None, ...]
    return xp.where(per_problem(reached), exact, swept)


def fit_workspace(m: int, rows: int, columns: int) -> int:
    """Entries that `refit` needs for one problem: two fits side by side."""
    return 5 * rows * (m + rows) + 6 * (m + rows) * columns
