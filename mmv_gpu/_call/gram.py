"""The caller's ΦᴴΦ: checked, and turned into a factor R that can stand for Φ, on the host.

If RᴴR = ΦᴴΦ and RᴴZ = ΦᴴY, then ‖Y − ΦS‖² = ‖Z − RS‖² + ‖Y‖² − ‖Z‖² for every S. This is the form
that a tall Φ is reduced to. All work is on the Gram matrix of unit columns, so that neither the
rank nor any check depends on the columns' units.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from mmv_gpu._call.inputs import Input, check_entries
from mmv_gpu._linalg.arrays import HostArray, spans

_SINGLE_ROUNDING = 4 * 2.0**-23
_DOUBLE_ROUNDING = 16 * 2.0**-52
"""The usual error of an inner product of unit vectors, as BLAS sums it and LAPACK factors it."""
WORST_ROUNDING = 1e-4
"""That of a million terms added one by one in single precision. A double may have been a single."""
_NULL_MARGIN = 4
"""An eigenvalue that is within so many times its rounding is taken for zero."""
_TILE = 128
"""Rows. A square of this order and its mirror image fit in the cache together."""


class GramFactor(NamedTuple):
    """Of a Gram matrix of rank r."""

    rows: HostArray
    """(r, N): R for unit columns."""
    whitener: HostArray
    """(r, N): it takes the unit columns' correlations to Z."""
    null: HostArray
    """(·, N): orthonormal rows, for the directions that were taken for zero."""
    norms: HostArray
    """(N,): of Φ's columns."""
    rounding: float
    """The likely error of an eigenvalue, or of a share of ‖Y‖²."""
    worst: float
    """The error of an eigenvalue that rounding cannot explain."""


def finite_on_host(given: Input) -> HostArray:
    """In double precision."""
    with given.home.context():
        values = given.on_host()
    check_entries(given, values, np.isfinite(values), 0, "finite")
    return values


def rounding_of(values: HostArray) -> float:
    """Of sums with these `values`, which may have been single whatever their dtype is now."""
    with np.errstate(over="ignore", under="ignore"):
        single = values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)
    if not np.array_equal(single, values):
        return _DOUBLE_ROUNDING
    is_exact = np.array_equal(single, single.round()) and np.abs(single).max(initial=0) < 2**23
    return _DOUBLE_ROUNDING if is_exact else _SINGLE_ROUNDING  # small whole numbers add exactly


def factor_gram(gram: HostArray, samples: int | None, entry_rounding: float) -> GramFactor:
    """Of a finite (N, N) `gram`, whose rank is at most `samples`."""
    norms = _column_norms(gram)
    live = np.flatnonzero(norms)
    cosines = _cosines(gram, norms, live)
    # Independent errors in the entries move the eigenvalues by about those of the longest row.
    longest_row = float(np.sqrt(np.vecdot(cosines, cosines).real.max(initial=1)))
    rounding = entry_rounding * longest_row
    worst = WORST_ROUNDING * longest_row

    parts = None
    if live.size and (samples is None or samples >= live.size):
        parts = _by_cholesky(cosines, rounding)
    if parts is None:
        parts, rounding = _by_eigenvectors(cosines, samples, rounding, worst)
    rows, whitener, null = (_with_zero_columns(part, live, len(gram)) for part in parts)
    return GramFactor(rows, whitener, null, norms, rounding, worst)


def _not_a_gram(reason: str) -> ValueError:
    return ValueError(f"gram is not a Gram matrix: {reason}")


def _column_norms(gram: HostArray) -> HostArray:
    squares = gram.diagonal().real
    for at in np.flatnonzero(squares < 0):
        raise _not_a_gram(
            f"it is not positive semidefinite, as it has {squares[at]:.3g} at [{at}, {at}]"
        )
    for at in np.flatnonzero(squares == 0):
        if gram[at].any() or gram[:, at].any():
            raise _not_a_gram(
                f"it is not positive semidefinite, as it has 0 at [{at}, {at}] but not in the rest "
                "of that row and column"
            )
    return np.asarray(np.sqrt(squares))


def _cosines(gram: HostArray, norms: HostArray, live: HostArray) -> HostArray:
    """The Gram matrix of the `live` columns, each with unit norm, and exactly Hermitian."""
    if live.size < len(gram):
        gram = gram[np.ix_(live, live)]
    cosines = gram / norms[live]
    cosines /= norms[live, None]
    # By tiles, as the transpose of the whole would be read against the cache.
    for rows, columns in combinations_with_replacement(spans(live.size, _TILE), 2):
        upper = cosines[rows, columns]
        mirrored = cosines[columns, rows].conj().T
        skew = abs(upper - mirrored)
        if skew.max() > WORST_ROUNDING:
            row, column = np.unravel_index(skew.argmax(), skew.shape)
            kind = "Hermitian" if np.iscomplexobj(gram) else "symmetric"
            raise _not_a_gram(f"it is not {kind} at [{live[rows][row]}, {live[columns][column]}]")
        mean = (upper + mirrored) / 2
        cosines[rows, columns] = mean
        cosines[columns, rows] = mean.conj().T
    return np.asarray(cosines)


def _by_cholesky(cosines: HostArray, rounding: float) -> tuple[HostArray, ...] | None:
    """A tenth of the work of eigenvectors, but only for a matrix that plainly has full rank."""
    from scipy.linalg import get_lapack_funcs

    factor, invert = get_lapack_funcs(("potrf", "trtri"), (cosines,))
    # The transpose is in LAPACK's order. It is the conjugate, so its lower factor is Rᵀ.
    lower, failed = factor(cosines.T, lower=True)
    if failed:
        return None
    whitener = invert(lower, lower=True)[0].conj()
    # Along a row t of the whitener, the matrix has the Rayleigh quotient 1 / ‖t‖².
    largest = np.einsum("ij,ij->i", whitener.conj(), whitener).real.max()
    if not largest * _NULL_MARGIN * rounding < 1:
        return None
    return lower.T, whitener, whitener[:0]


def _by_eigenvectors(
    cosines: HostArray, samples: int | None, rounding: float, worst: float
) -> tuple[tuple[HostArray, ...], float]:
    """The first three fields of a `GramFactor`, and the rounding that the eigenvalues show."""
    values, vectors = np.linalg.eigh(cosines)
    least = float(values.min(initial=0))
    if not least >= -worst:
        raise _not_a_gram(
            "it is not positive semidefinite, as with a unit diagonal it has the eigenvalue "
            f"{least:.3g}"
        )
    rounding = max(rounding, -least)  # which will have moved other zeros about as far up
    is_kept = values > _NULL_MARGIN * rounding
    if samples is not None:
        rank = np.count_nonzero(values > worst)
        if rank > samples:
            raise ValueError(
                f"samples is {samples}, but gram has rank {rank} or more; samples is the number of "
                "rows of Φ that were summed"
            )
        is_kept[:-samples] = False
    roots = np.sqrt(values[is_kept])[:, None]
    directions = vectors.conj().T
    kept = directions[is_kept]
    return (kept * roots, kept / roots, directions[~is_kept]), rounding


def _with_zero_columns(matrix: HostArray, live: HostArray, n: int) -> HostArray:
    if live.size == n:
        return matrix
    whole = np.zeros((len(matrix), n), matrix.dtype)
    whole[:, live] = matrix
    return whole
