"""The door for callers who keep the sums ΦᴴΦ and ΦᴴY, and not Φ and Y."""

from typing import Any

from mmv_gpu._call.labels import tables_among, warn_of_labels
from mmv_gpu._call.sums import gram_job
from mmv_gpu._result import Result
from mmv_gpu._system.torch_callers import untraced, warn_of_lost_gradient
from mmv_gpu.backend import Array


@untraced
def solve_gram(
    gram: Array,
    correlations: Array,
    sparsity: Array | int | str | None = None,
    *,
    energy: Array | float | None = None,
    samples: int | None = None,
    **options: Any,
) -> Result:
    """What `solve(phi, y)` finds, from sums over the rows of Φ and Y.

    Args:
        gram: ΦᴴΦ, (N, N): Hermitian and positive semidefinite, to the rounding of a sum in single
            precision. It may be singular.
        correlations: ΦᴴY, (N,), (N, J) or (..., N, J). The solution has the same shape.
        sparsity: As in `solve`. Finding the count needs `energy` and `samples`.
        energy: ‖Y‖², the sum over all of Y's entries; one number or one per problem.
        samples: M, the number of rows that were summed.
        **options: Those of `solve`, except `weights` and `noise_cov`.

    Returns:
        A `Result` whose arrays are where `correlations` was. Without `energy` its `residual` is
        NaN, and its `status` is never `EXACT`.
    """
    tables = tables_among({"gram": gram, "correlations": correlations, **options})
    job = gram_job(gram, correlations, sparsity, energy, samples, options)
    warn_of_labels(tables)
    warn_of_lost_gradient(gram, correlations)
    return job.run()
