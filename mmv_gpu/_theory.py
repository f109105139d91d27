"""When a row-sparse solution is the only one."""

import math

import numpy as np

from mmv_gpu._call.inputs import check_finite, read_input
from mmv_gpu._core.settings import whole_number
from mmv_gpu._devices import load_adapter
from mmv_gpu._linalg.arrays import safe_norms, spans
from mmv_gpu._methods.admm import formula_3_3
from mmv_gpu._sensing.base import BLOCK_ENTRIES
from mmv_gpu.backend import Array


def uniqueness_bound(spark: int, rank: int) -> float:
    """Bound (3.2): (spark + rank − 1) / 2, for the spark of Φ and the rank of Y.

    An exact fit with strictly fewer nonzero rows is the unique sparsest solution. That is a proof
    when `spark` is the true spark or a lower bound such as `spark_lower_bound(phi)`. Passing M + 1
    assumes a generic Φ, one whose every M columns are independent.
    """
    return (whole_number("spark", spark, 1) + whole_number("rank", rank, 0) - 1) / 2


def max_unique_sparsity(spark: int, rank: int) -> int:
    """Formula (3.3): ⌊(spark + rank − 2) / 2⌋, the most rows within `uniqueness_bound`.

    It is a proof, or assumes a generic Φ, just as that bound does.
    """
    return int(formula_3_3(whole_number("spark", spark, 1), whole_number("rank", rank, 0)))


def spark_lower_bound(phi: Array) -> int:
    """⌈1 + 1/μ⌉ for the mutual coherence μ of `phi` (M, N): a proof, for any matrix.

    It is usually far below the true spark. A zero column gives 1, and orthogonal columns N + 1.
    """
    given = read_input("phi", phi)
    if len(given.shape) != 2 or 0 in given.shape:
        raise ValueError(f"phi must have shape (M, N), not {given.shape}")
    check_finite(given)
    host = load_adapter("numpy").on(None)
    matrix = given.fetch(host, np.complex128 if given.complex_ else np.float64)
    norms = safe_norms(host, matrix, -2)
    if not norms.all():
        return 1
    unit = matrix / norms
    n = unit.shape[1]
    coherence = 0.0
    for span in spans(n, BLOCK_ENTRIES // n):
        overlaps = np.abs(unit[:, span].conj().T @ unit[:, span.start :])
        np.fill_diagonal(overlaps, 0)
        coherence = max(coherence, overlaps.max())
    # The allowance keeps a rounding error from lifting the bound past a whole number.
    return min(math.ceil(1 + 1 / (coherence + 1e-12)), n + 1)
