"""Timings of the hot parts, for comparing two commits: `pytest benchmarks`."""

import numpy as np
import pytest

import mmv_gpu as mmv
from benchmarks.speed.cases import Case, check
from benchmarks.speed.limits import stepper
from mmv_gpu._core.projection import RowProjection
from mmv_gpu._devices import load_adapter

cases = pytest.mark.parametrize(
    "case", [Case(500, 150, 50, 10), Case(500, 150, 50, 10, 256)], ids=["one", "batch"]
)


@cases
def test_projection(benchmark, case):
    signals = np.random.default_rng(0).standard_normal((case.batch, 1, case.j, case.n), "f")
    project = RowProjection(load_adapter("numpy").on("cpu"), np.full(case.batch, case.k))
    assert (benchmark(project, signals).mask.sum(axis=1) == case.k).all()


@cases
def test_step(benchmark, case):
    _, residual = benchmark(stepper(case, "f"))
    assert np.isfinite(residual).all()


@cases
def test_solve(benchmark, case):
    phi, y, truth = case.draw(0)
    assert check(benchmark(mmv.solve, phi, y, case.k).solution, truth)["error"] < 1e-12
