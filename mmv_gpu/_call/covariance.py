"""The caller's `noise_cov`: checked, and turned into the matrix that whitens it, on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._call.inputs import check_entries, read_input
from mmv_gpu._linalg.arrays import HostArray

_SINGLE_ROUNDING = 4 * 2.0**-23
_DOUBLE_ROUNDING = 256 * 2.0**-52
"""How far storing and forming a covariance moves its eigenvalues, over its Frobenius norm."""
_WORST_ROUNDING = 4 * _SINGLE_ROUNDING
"""Beyond this a flaw is an error. A double may have been a single, so it holds for both."""
_SPREAD_OF_ONE_UNIT = 1e3
"""Deviations that differ by more are taken to be in different units, as teslas and volts are."""


class Whitener(NamedTuple):
    """T with TᴴT the pseudo-inverse of a covariance."""

    matrix: HostArray
    """(rank, M)."""
    rounding: float
    """The relative error of the null space that it leaves out; 0 if there is none."""


def read_covariance(
    value: Any, m: int, complex_data: bool, needed_rows: Callable[[], HostArray]
) -> HostArray:
    """A copy in double precision: (M, M), or (M,) if it is diagonal.

    A row and column whose variance is not finite become zeros, unless it is among `needed_rows`.
    """
    given = read_input("noise_cov", value)
    if given.shape not in ((m,), (m, m)):
        raise ValueError(
            f"noise_cov must have shape ({m}, {m}), or ({m},) for a diagonal, not {given.shape}"
        )
    covariance = given.on_host()
    variances = covariance if covariance.ndim == 1 else covariance.diagonal()
    is_kept = np.isfinite(variances)
    if not is_kept.all():
        is_kept |= needed_rows()
        variances = np.where(is_kept, variances, 0)
        if covariance.ndim == 2:
            is_kept = np.outer(is_kept, is_kept)
        covariance = np.where(is_kept, covariance, 0)
    check_entries(given, covariance, np.isfinite(covariance), 0, "finite")
    for row in np.flatnonzero(abs(variances.imag) > _WORST_ROUNDING * variances.real):
        flaw = "negative" if variances[row].real < 0 else "complex"
        raise ValueError(
            f"noise_cov is not a covariance: variance {row} is {flaw}, {variances[row]:.3g}"
        )
    if not variances.any():
        raise ValueError("noise_cov has no variance above zero, so it leaves nothing to fit")
    is_diagonal = np.count_nonzero(covariance) == np.count_nonzero(variances)
    if is_diagonal:
        return np.array(variances.real)
    if not covariance.imag.any():
        return np.array(covariance.real)
    if not complex_data:
        raise ValueError("noise_cov is complex, but phi and y are real")
    return covariance.copy()


def row_weights(covariance: HostArray) -> HostArray:
    """(M,): a diagonal covariance is a weight for each row. In any, no variance means missing."""
    if covariance.ndim == 2:
        return np.asarray(covariance.diagonal() != 0, float)
    return 1 / np.where(covariance > 0, covariance, np.inf)


def whitener_of(covariance: HostArray) -> Whitener:
    """Works on the correlations, so that the rank does not depend on the rows' units."""
    variances = covariance.diagonal().real
    noisy = variances > 0
    deviations = np.sqrt(np.where(noisy, variances, np.inf))
    for row in np.flatnonzero(~noisy & (covariance.any(axis=0) | covariance.any(axis=1))):
        raise ValueError(
            f"noise_cov is not a covariance: variance {row} is 0, but not the rest of its row "
            "and column"
        )
    correlations = (covariance / deviations / deviations[:, None])[np.ix_(noisy, noisy)]
    rounding = _SINGLE_ROUNDING if _fits_single(covariance) else _DOUBLE_ROUNDING
    values, vectors, rounding = _checked_spectrum(correlations, rounding)
    kept = values > 0
    rows = (vectors[:, kept] / np.sqrt(values[kept])).conj().T
    if not kept.all():
        # Leave out the null space of the covariance, such as the common mode after an average
        # reference. That of the correlations is another, unless all variances are equal.
        # With C = DRD and RV = 0, it is spanned by D⁻¹V, which the deviations' division below
        # turns into U = D⁻²V. The projection I − U(VᴴU)⁻¹Vᴴ removes U and keeps the range of R.
        null = vectors[:, ~kept]
        unwanted = null * (_units(deviations[noisy]) / deviations[noisy])[:, None] ** 2
        rows -= rows @ unwanted @ np.linalg.solve(null.conj().T @ unwanted, null.conj().T)
    matrix = np.zeros((len(rows), len(covariance)), rows.dtype)
    matrix[:, noisy] = rows
    return Whitener(matrix / deviations, 0.0 if kept.all() else rounding)


def _fits_single(covariance: HostArray) -> bool:
    """Whether it was stored in single precision, whatever its dtype is now."""
    with np.errstate(over="ignore", under="ignore"):
        return bool((covariance.astype(np.complex64) == covariance).all())


def _checked_spectrum(
    correlations: HostArray, rounding: float
) -> tuple[HostArray, HostArray, float]:
    """Eigenvalues, with zeros for those within rounding; eigenvectors; the rounding that shows."""
    size = float(np.linalg.norm(correlations))
    mirrored = correlations.conj().T
    if abs(correlations - mirrored).max() > _WORST_ROUNDING * size:
        kind = "Hermitian" if np.iscomplexobj(correlations) else "symmetric"
        raise ValueError(f"noise_cov is not a covariance: it is not {kind}")
    values, vectors = np.linalg.eigh((correlations + mirrored) / 2)
    if not values[0] >= -_WORST_ROUNDING * size:
        raise ValueError(
            "noise_cov is not a covariance: it is not positive semidefinite, as its correlations "
            f"have the negative eigenvalue {values[0]:.3g}"
        )
    # A negative eigenvalue is rounding, which will have moved other zeros about as far up.
    rounding = max(rounding, -10 * values[0] / size)
    return np.where(values > rounding * size, values, 0.0), vectors, rounding


def _units(deviations: HostArray) -> HostArray:
    """A typical deviation for each row, shared by the rows that are in one unit.

    Orthogonality across units means nothing, and would multiply rounding by their squared ratio.
    """
    ranked = np.sort(deviations)
    if ranked[-1] <= _SPREAD_OF_ONE_UNIT * ranked[0]:
        return np.full_like(deviations, ranked[-1])
    widest_gap = np.argmax(ranked[1:] / ranked[:-1])
    small = deviations <= ranked[widest_gap]
    units = np.empty_like(deviations)
    units[small] = _units(deviations[small])
    units[~small] = _units(deviations[~small])
    return units
