"""The kernel with the weights of damped approximate message passing.

On an incoherent Φ it needs about half as many steps as ADMM proper. On a coherent one it diverges.
"""

from collections.abc import Callable

from mmv_gpu._core.kernel import Iterate, Relaxation, admm_step
from mmv_gpu._core.monitor import Monitor
from mmv_gpu._core.problem import Problem
from mmv_gpu._core.projection import RowProjection
from mmv_gpu._linalg.arrays import HostArray, cast, hermitian, identity, per_problem, upload
from mmv_gpu._sensing.unit import FIRST_PENALTY
from mmv_gpu.backend import Array

_NOISE_GUARD = 0.2
"""Directions of Y below this share of the mean energy are not raised any further."""


def pass_messages(
    part: Problem, monitor: Monitor, memory: HostArray, steps: int, *, whitened: bool
) -> Array:
    """The (B, groups) scores after `steps` iterations, whose multipliers keep (B,) `memory`.

    Unless `whitened`, ΦΦᴴ is taken for a multiple of I, which spares its factor.
    """
    backend, unit = part.backend, part.unit
    assert part.sparsity is not None
    redundancy = unit.mean_eigenvalue
    penalty = FIRST_PENALTY * redundancy
    sensing = unit.quick if whitened else unit.rough(part.batch * part.y.shape[2])
    y, unmix = _decorrelated(part) if whitened else (part.y, None)
    y = cast(backend, y, sensing.dtype)
    # Undamped, the gain would be N/M with the factor and 1 without.
    gain = 0.2 + 0.8 * redundancy if whitened else 0.65 + 0.35 / redundancy
    uniform = part.batch == 1 or memory.min() == memory.max()
    weight = float(memory[0]) if uniform else per_problem(upload(backend, memory, y))
    relaxation = Relaxation(weight, gain, whitened)
    project = RowProjection(backend, part.sparsity, part.group_size, part.nonnegative)

    u = gain * (sensing.factor(penalty)(y) if whitened else y)
    iterate = Iterate(sensing.adjoint(u), u)
    for _ in range(steps):
        monitor.pulse()
        iterate, _, residual = admm_step(sensing, y, iterate, project, penalty, relaxation)
        if monitor.recording:
            residual = residual if unmix is None else unmix(cast(backend, residual, part.y.dtype))
            monitor.record(part.positions, residual=part.relative(residual))
    return project.scores(iterate.v)


def _decorrelated(part: Problem) -> tuple[Array, Callable[[Array], Array] | None]:
    """Mixtures of Y's signals with about equal energies, and the map back.

    They have the same rows, and the weak ones stand out sooner.
    """
    backend, signals = part.backend, part.y.shape[2]
    if signals == 1 or part.nonnegative:
        return part.y, None
    gram = backend.gram(part.y)
    gram += (_NOISE_GUARD / signals) * identity(backend, signals, gram.dtype)
    mix = backend.inverse_cholesky(gram)
    return mix @ part.y, lambda mixed: gram @ hermitian(backend, mix) @ mixed
