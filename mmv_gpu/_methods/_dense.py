"""Φ written out, for the methods whose factorisations need every digit of it."""

from mmv_gpu._core.problem import ScaledProblem


def written_out(unit: ScaledProblem) -> ScaledProblem:
    """The unit-scale problem with Φ as one array, so that products run in the best precision."""
    return unit._replace(sensing=unit.unit.dense)
