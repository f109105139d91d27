"""From the sums ΦᴴΦ, ΦᴴY and ‖Y‖² to the job of a problem that has the same answer."""

from typing import Any

import numpy as np

from mmv_gpu._call.gram import WORST_ROUNDING, GramFactor, factor_gram, finite_on_host, rounding_of
from mmv_gpu._call.inputs import Input, read_input
from mmv_gpu._call.job import Job
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.reduction import Reduction
from mmv_gpu._call.request import read_request
from mmv_gpu._core.options import take_options
from mmv_gpu._core.settings import is_dominant, read_sparsity, whole_number
from mmv_gpu._linalg.arrays import HostArray

_NEED_ROWS = ("weights", "noise_cov")
_MOST_UNSEEN = 100
"""Where ‖Y‖² is not given, the check of the correlations lets it be so many times its fit's."""


def gram_job(
    gram: Any, correlations: Any, sparsity: Any, energy: Any, samples: Any, keywords: dict[str, Any]
) -> Job:
    """The checked call of `solve_gram`, whose other arguments are `keywords`."""
    gram = read_input("gram", gram)
    correlations = read_input("correlations", correlations)
    _check_shapes(gram.shape, correlations.shape)
    _check_keywords(
        keywords, sparsity, has_energy=energy is not None, has_samples=samples is not None
    )
    n = gram.shape[0]
    batch_shape = correlations.shape[:-2]
    least_height = _rows_asked_for(sparsity, keywords, n, batch_shape)
    if samples is not None:
        samples = _read_samples(samples)
    if energy is not None:
        energy = _read_energy(energy, batch_shape)

    gram_values = finite_on_host(gram)
    products = finite_on_host(correlations)
    if products.ndim == 1:
        products = products[:, None]
    entry_rounding = max(rounding_of(gram_values), rounding_of(products))
    factor = factor_gram(gram_values, samples, entry_rounding)
    z, size, outside = _reduced(factor, products, energy)

    # Zero rows bring the factor to the shape that `solve` would have worked on.
    height = max(len(factor.rows), least_height) if samples is None else min(samples, n)
    z = _with_height(z, height)
    double = gram.double or correlations.double
    phi = _at_home(_with_height(factor.rows * factor.norms, height), gram, double)
    y = _at_home(z[:, 0] if len(correlations.shape) == 1 else z, correlations, double)
    placement = [keywords.pop(name, None) for name in ("device", "backend")]
    matrices = Matrices(phi.array, *placement, y_home=y.home, y_shape=y.shape)
    request = read_request(matrices, y, sparsity, **keywords)

    # The whitener magnifies the rounding of the correlations, which no row should be spent on.
    plan = request.plan
    plan.precision = max(plan.precision, entry_rounding * float(np.linalg.norm(factor.whitener)))
    reduction = Reduction(
        size=np.array(plan.per_problem(size)),
        outside=np.array(plan.per_problem(outside)),
        measurements=height if samples is None or energy is None else samples,
        has_energy=energy is not None,
    )
    return Job(matrices, request._replace(reduction=reduction))


def _check_shapes(gram: tuple[int, ...], correlations: tuple[int, ...]) -> None:
    if len(gram) != 2 or gram[0] != gram[1] or not gram[0]:
        raise ValueError(f"gram must be one square matrix, of shape (N, N), not {gram}")
    n = gram[0]
    rows = correlations[-2:][:1]
    if rows != (n,) or correlations[-1] == 0:
        advice = "; its transpose would fit" if correlations[-1:] == (n,) else ""
        raise ValueError(
            f"gram has shape {gram}, so correlations must have shape ({n},), ({n}, J) or "
            f"(..., {n}, J), not {correlations}{advice}"
        )


def _check_keywords(
    keywords: dict[str, Any], sparsity: Any, *, has_energy: bool, has_samples: bool
) -> None:
    for name in _NEED_ROWS:
        if keywords.get(name) is not None:
            raise TypeError(
                f"solve_gram takes no {name!r}, which applies to the rows of Y; weigh or whiten "
                "the rows of Φ and Y before they are summed"
            )
    missing = [] if has_energy else ["energy, which is ‖Y‖²"]
    if missing and keywords.get("tol"):
        raise ValueError(f"tol is a relative residual, so it needs {missing[0]}")
    if missing and keywords.get("history"):
        raise ValueError(f"history holds residuals, so it needs {missing[0]}")
    if not has_samples:
        missing.append("samples, the number of rows of Y")
    if not missing:
        return
    needs = ", and ".join(missing)
    if sparsity is None or is_dominant(sparsity):
        raise ValueError(f"finding the count of rows needs {needs}; or else pass sparsity")
    if keywords.get("noise_std") is not None:
        raise ValueError(f"noise_std sets a count of rows, which needs {needs}")
    for name in ("probability", "shrink"):
        if keywords.get(name):
            raise ValueError(f"{name}=True rests on the noise's level, which needs {needs}")


def _rows_asked_for(
    sparsity: Any, keywords: dict[str, Any], n: int, batch_shape: tuple[int, ...]
) -> int:
    """Methods rely on as many rows of Φ as the columns that they are asked for."""
    size = take_options(dict(keywords), n, dominant=False, path=False).group_size
    if sparsity is None or is_dominant(sparsity):
        return size
    return int(read_sparsity(sparsity, batch_shape, n // size).max(initial=1)) * size


def _read_samples(value: Any) -> int:
    if getattr(value, "shape", None) == ():  # a count that was kept beside the sums
        value = value.item() if hasattr(value, "item") else int(value)
    return whole_number("samples", value, 1)


def _read_energy(value: Any, batch_shape: tuple[int, ...]) -> HostArray:
    """One for each problem."""
    given = read_input("energy", value)
    with given.home.context():
        energy = given.on_host()
    if given.shape not in ((), batch_shape):
        each = f", or one for each problem, of shape {batch_shape}" if batch_shape else ""
        raise ValueError(
            f"energy is ‖Y‖² summed over all of Y's columns: one number{each}, not of shape "
            f"{given.shape}"
        )
    is_valid = np.isfinite(energy) & (abs(energy.imag) <= WORST_ROUNDING * energy.real)
    if not is_valid.all():
        wrong = energy[~is_valid].flat[0]
        raise ValueError(f"energy is ‖Y‖², so it must be finite and at least 0, not {wrong:g}")
    return np.broadcast_to(energy.real, batch_shape)


def _reduced(
    factor: GramFactor, products: HostArray, energy: HostArray | None
) -> tuple[HostArray, HostArray, HostArray]:
    """Z (..., r, J) for ΦᴴY (..., N, J); each ‖Y‖; and the share of its square that Z lacks."""
    for column in np.flatnonzero(factor.norms == 0):
        if products[..., column, :].any():
            raise ValueError(
                f"correlations do not belong to gram: its column {column} is zero, but their row "
                f"{column} is not"
            )
    products = products / np.where(factor.norms > 0, factor.norms, 1)[:, None]
    # Each problem is brought near unit size, so that no square overflows or vanishes.
    scale = abs(products).max(axis=(-2, -1))
    if energy is not None:
        scale = np.maximum(scale, np.sqrt(energy))
    scale = np.where(scale > 0, scale, 1)
    products /= scale[..., None, None]
    z = _times(factor.whitener, products)
    inside = _squared_norms(z)
    total = inside if energy is None else energy / scale / scale

    # Along an eigenvector v, |vᴴΦᴴY|² ≤ λ‖Y‖².
    stray = _squared_norms(_times(factor.null, products))
    if np.any(stray > factor.worst * (_MOST_UNSEEN * inside if energy is None else total)):
        raise ValueError(
            "correlations do not belong to gram: they have a part in its null space, so the two "
            "were not summed over the same rows of Φ"
        )
    excess = inside - total * (1 + factor.worst)
    if np.any(excess > 0):
        # An error E in the Gram matrix moves ‖Z‖² by tr(SᴴES), with S the fit on all columns.
        excess -= factor.worst * _squared_norms(_times(factor.whitener.conj().T, z))
        if np.any(excess > 0):
            at = excess.argmax()
            given = np.ravel(total * scale**2)[at]
            least = np.ravel(inside * scale**2)[at]
            raise ValueError(
                f"energy is {given:.6g}, but gram and correlations show that ‖Y‖² is at least "
                f"{least:.6g}; it is the sum of the squares of all entries of Y"
            )

    outside = 1 - inside / np.where(total > 0, total, 1)
    has_outside = (outside > factor.rounding) & (total > 0)
    size = scale * np.sqrt(np.where(has_outside, total, inside))
    z *= scale[..., None, None]
    return z, np.asarray(size), np.where(has_outside, outside, 0.0)


def _times(matrix: HostArray, stack: HostArray) -> HostArray:
    """matrix @ stack, as one product for all the problems."""
    return np.moveaxis(np.tensordot(matrix, stack, axes=(1, -2)), 0, -2)


def _squared_norms(stack: HostArray) -> HostArray:
    return np.asarray(np.sum(abs(stack) ** 2, axis=(-2, -1)))


def _with_height(stack: HostArray, height: int) -> HostArray:
    more = height - stack.shape[-2]
    if more == 0:
        return stack
    return np.pad(stack, [(0, 0)] * (stack.ndim - 2) + [(0, more), (0, 0)])


def _at_home(values: HostArray, origin: Input, double: bool) -> Input:
    """`values` in the library and on the device of the argument that they stand for."""
    home = origin.home
    dtype = np.dtype(np.float64 if double and home.has_double else np.float32)
    if np.iscomplexobj(values):
        dtype = np.promote_types(dtype, np.complex64)
    with home.context():
        return read_input(origin.name, home.asarray(np.ascontiguousarray(values, dtype)))
