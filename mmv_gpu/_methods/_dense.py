"""Φ written out, for the methods whose factorisations need every digit of it."""

from dataclasses import replace

from mmv_gpu._problem import Problem


def written_out(unit: Problem) -> Problem:
    """The unit-scale problem with Φ as one array, so that products run in the best precision."""
    return replace(unit, sensing=unit.sensing.unit.dense)
