"""How the columns of a large Φ lie to one another, estimated without forming them.

Let z be a probe: a signal of random signs, so that E[zzᴴ] = I. Fit it on the chosen columns Φₛ.
With G = ΦₛᴴΦₛ, and P the projection off their span, the coefficients are x = G⁻¹Φₛᴴz and the
residual is Pz. Then

    E[xxᴴ] = G⁻¹        and        E[(ΦᴴPz)(ΦᴴPz)ᴴ] = ΦᴴPΦ.

These are the two matrices that the exchange keeps. So a column's values over a few probes, its
sketch, show what its row would lose or gain, and which other rows would take that from it.
"""

from typing import NamedTuple

import numpy as np

from mmv_gpu._core.conjugate_fit import PATIENCE, Effort, conjugate_fit
from mmv_gpu._core.fit import ridge_at, rows_in_use
from mmv_gpu._core.problem import ScaledProblem
from mmv_gpu._linalg.arrays import (
    HostArray,
    abs2,
    cast,
    conj,
    dtype_for,
    is_complex,
    nonzero_or_one,
    rows_of,
    spans,
)
from mmv_gpu.backend import Array

_PROBES = 32
"""A squared length then errs by a quarter, and 4 in a million unrelated pairs look similar."""
_TOLERANCE = 1e-4
"""Of a probe's fit. It resolves squared distances down to about `LEAST_DISTANCE`."""
LEAST_DISTANCE = 1e-6
_SIMILAR = 0.5
"""Two columns with a larger squared cosine explain more of each other than they leave."""
_SCREENS = 2
"""The sums of the best columns by which similar ones are found, at two products each."""
_MEASUREMENTS_PER_SCREENED = 32
"""A sum of M/32 unrelated columns correlates by 0.18 with any other, and by 1 with a twin."""
_PAIRS_AT_ONCE = 2**20
"""Bounds the memory that comparing all pairs of columns takes."""


class Sketch(NamedTuple):
    """Of one problem, over P probes. A column that is orthogonal to the others has unit length."""

    chosen: Array  # (1, C, P, R): its Gram matrix estimates G⁻¹
    others: Array  # (1, C, P, N): its Gram matrix estimates ΦᴴPΦ


def sketch_of(problem: ScaledProblem, groups: Array, random: np.random.Generator) -> Sketch:
    """By new probes, where one unit-scale `problem` has chosen the (1, W) `groups`."""
    backend = problem.backend
    _, channels, _, m = problem.y.shape
    count = _PROBES + 2 * (problem.options.group_size - 1)  # a group's block must keep its rank
    signs = random.choice(np.array([-1, 1], np.float32), (1, channels, count, m))
    probes = cast(backend, backend.asarray(signs), problem.y.dtype)
    # The columns' lengths are known to be 1, so dividing by their estimates cancels most error.
    lengths = _lengths(problem, problem.unit.adjoint(probes))

    rows, live = rows_in_use(backend, groups, problem.options.group_size)
    ridge = ridge_at(backend, problem.ridge, rows)
    effort = Effort(_TOLERANCE * (rows.shape[1] / m) ** 0.5, PATIENCE)
    of_probes = problem._replace(y=probes).with_options(nonnegative=False)
    solution = conjugate_fit(of_probes, rows, live, ridge, None, effort)
    chosen = solution.answer / backend.take(lengths, rows[0, :], axis=3)
    return Sketch(chosen, solution.correlations / lengths)


def _lengths(problem: ScaledProblem, sketch: Array) -> Array:
    """(1, C, P, N) → (1, C, 1, N), with 1 in place of 0."""
    backend = problem.backend
    return nonzero_or_one(backend, backend.xp.sqrt(backend.sum_squares(sketch, -2)))[:, :, None, :]


def is_first_of_its_kind(problem: ScaledProblem, sketch: Array, order: HostArray) -> HostArray:
    """(W,): whether each group at the places `order` (W,) of `sketch` is unlike all before it.

    Along the slope of a blurred peak each column is like a better one, so only the top is first.
    """
    backend = problem.backend
    xp = backend.xp
    size = problem.options.group_size
    if not order.size:
        return np.zeros(0, bool)
    rows = rows_of(backend, backend.asarray(order[None]), size)
    directions = backend.take(sketch, rows[0, :], axis=3)
    directions = directions / _lengths(problem, directions)
    single = dtype_for(backend, double=False, complex_=is_complex(backend, sketch.dtype))
    directions = cast(backend, directions[0, ...].mT, single)  # (C, R, P)
    ranks = xp.arange(rows.shape[1], device=backend.device) // size
    has_rival = []
    for span in spans(rows.shape[1], _PAIRS_AT_ONCE // rows.shape[1]):
        cosines = conj(backend, directions[:, span, :]) @ directions[:, : span.stop, :].mT
        is_earlier = ranks[: span.stop] < ranks[span][:, None]
        has_rival.append(xp.any(is_earlier & (abs2(backend, cosines) > _SIMILAR), axis=(0, 2)))
    return np.asarray(~backend.to_host(xp.concat(has_rival)).reshape(-1, size).any(axis=1))


def has_similar_columns(problem: ScaledProblem, scores: Array) -> HostArray:
    """(B,): whether a column among those of the best `scores` (B, groups) is like another.

    It takes six products for each problem. Sums of many columns, with random signs, point to
    the likeliest twin, and that column's own correlations then decide.
    """
    backend = problem.backend
    xp = backend.xp
    unit = problem.unit
    m, n = unit.shape
    screened = _SCREENS * m // (_MEASUREMENTS_PER_SCREENED * problem.options.group_size)
    best = backend.top_indices(scores, min(max(screened, 1), problem.groups))
    rows = backend.to_host(rows_of(backend, best, problem.options.group_size))
    signs = np.random.default_rng(0).choice([-1, 1], rows.shape[1])
    sums = np.zeros((problem.batch, problem.y.shape[1], _SCREENS, n), np.int8)
    screens = np.arange(rows.shape[1]) % _SCREENS
    sums[np.arange(problem.batch)[:, None], :, screens, rows] = signs[:, None]
    weights = backend.asarray(sums)

    overlaps = xp.zeros((problem.batch, n), dtype=scores.dtype, device=backend.device)
    for screen in range(_SCREENS):  # one at a time, to keep within the memory of a fit
        own = cast(backend, weights[:, :, screen : screen + 1, :], problem.y.dtype)
        with_others = xp.abs(unit.adjoint(unit.forward(own)) - own)
        overlaps = xp.maximum(overlaps, xp.max(with_others, axis=(1, 2)))
    suspect = backend.top_indices(overlaps, 1)

    squares = abs2(backend, unit.adjoint(unit.columns(suspect)))
    with_itself = backend.take_along(squares, suspect[:, None, None, :])
    alike = xp.count_nonzero(squares > _SIMILAR * with_itself, axis=-1)  # itself among them
    return backend.to_host(xp.any(alike > 1, axis=(1, 2)))
