"""A start for a Φ whose rows are unequally strong, as an ill-conditioned one's are.

There a few directions carry most of Y, and forward selection takes whatever columns fit those. Any
invertible map of the rows leaves an exact fit exact, and (ΦΦᴴ + cI)^(-1/2) makes all directions
above c equally strong. It also lifts the noise in them, so the best c is about the noise's share of
Y. That is not known, and a few values are tried.
"""

from functools import partial

from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import conj, energy, epsilon, identity, nonzero_or_one, per_problem
from mmv_gpu._methods.auto.opening import opening
from mmv_gpu._methods.auto.restart import try_rows
from mmv_gpu._methods.auto.route import Stage
from mmv_gpu._methods.auto.state import Search, State, better_of, only_where, slots_of
from mmv_gpu._sensing.base import DenseSensing, multiply
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.backend import Array

_SHIFTS = (1e-4, 1e-9)
"""c over the mean eigenvalue of ΦΦᴴ: for measured data, and for exact data."""


def whitened_starts(stage: Stage, search: Search, problem: ScaledProblem, state: State) -> State:
    """The opening on the whitened problem, and then the exchange on the true one."""
    unit = problem.unit
    rounding = 16 * unit.shape[0] * epsilon(problem.backend, unit.dtype)
    for shift in sorted({max(shift, rounding) for shift in _SHIFTS}, reverse=True):
        one_start = partial(_from_whitened, shift, search)
        state = only_where(state.verdict >= stage.verdict, one_start, problem, state)
    return state


def _from_whitened(shift: float, search: Search, problem: ScaledProblem, best: State) -> State:
    criterion = search.criterion.with_unknown_noise(problem)  # which is no longer white
    white = _whitened(problem, shift)
    route = search.route._replace(writes_gram=False)
    found = opening(search._replace(criterion=criterion, route=route), white)
    return better_of(search, problem, best, try_rows(search, problem, slots_of(white, found.fit)))


def _whitened(problem: ScaledProblem, shift: float) -> ScaledProblem:
    """At unit scale, and without the ridge, whose units the map would change."""
    backend = problem.backend
    xp = backend.xp
    unit = problem.unit
    whitener, white = unit.kept(("whitened", shift), partial(_whitened_matrix, unit, shift))
    y = multiply(backend, problem.y, whitener.mT)
    scale = xp.sqrt(energy(backend, problem.y) / nonzero_or_one(backend, energy(backend, y)))
    y = y * per_problem(scale)
    return problem._replace(sensing=white, unit=white, y=y, start=None, ridge=None)


def _whitened_matrix(unit: UnitSensing, shift: float) -> tuple[Array, UnitSensing]:
    """W (B or 1, C, M, M), with WᴴW = (ΦΦᴴ + cI)⁻¹; and WΦ with unit columns."""
    backend = unit.backend
    ridge = shift * unit.mean_eigenvalue * identity(backend, unit.shape[0], unit.dtype)
    sensing = unit if unit.is_dense else _written_out(unit)
    conjugate = backend.inverse_cholesky(sensing.plain_gram + ridge)  # as that is ΦΦᴴ transposed
    matrix = conj(backend, sensing.adjoint(conjugate))
    return conj(backend, conjugate), UnitSensing.of(DenseSensing(backend, matrix))


def _written_out(unit: UnitSensing) -> DenseSensing:
    """An operator may round in single precision, so its own ΦΦᴴ can have eigenvalues below −c."""
    backend = unit.backend
    m = unit.shape[0]
    eye = backend.xp.broadcast_to(identity(backend, m, unit.dtype), (*unit.scale.shape[:2], m, m))
    return DenseSensing(backend, conj(backend, unit.adjoint(eye)))
