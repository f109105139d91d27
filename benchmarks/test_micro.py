"""Timings of the hot parts on each device, for comparing two commits: `pytest benchmarks`."""

from contextlib import suppress

import numpy as np
import pytest

import mmv_gpu as mmv
from benchmarks.problems import Case
from benchmarks.speed.cases import check
from benchmarks.speed.limits import stepper
from mmv_gpu._core.projection import RowProjection
from mmv_gpu._devices import backend_names, load_adapter

cases = pytest.mark.parametrize(
    "case", [Case(500, 150, 50, 10), Case(500, 150, 50, 10, 256)], ids=["one", "batch"]
)


def devices_found():
    for name in backend_names():
        with suppress(RuntimeError):  # not installed, or it cannot use its GPUs
            for device in load_adapter(name).devices():
                yield pytest.param(load_adapter(name).on(device), id=f"{name}-{device}")


@pytest.fixture(params=devices_found())
def backend(request):
    with request.param.context():
        yield request.param


@pytest.fixture
def timed(benchmark, backend):
    """As `benchmark`, but it waits for the device, and leaves out a first call that compiles."""

    def finished(function):
        answer = function()
        backend.synchronize()
        return answer

    def run(function):
        finished(function)
        return benchmark(finished, function)

    return run


@cases
def test_projection(timed, backend, case):
    shape = (case.batch, 1, case.j, case.n)
    signals = backend.asarray(np.random.default_rng(0).standard_normal(shape, "f"))
    project = RowProjection(backend, np.full(case.batch, case.k))
    assert (backend.to_host(timed(lambda: project(signals)).mask).sum(axis=1) == case.k).all()


@cases
def test_step(timed, backend, case):
    _, residual = timed(stepper(case, "f", backend=backend))
    assert np.isfinite(backend.to_host(residual)).all()


@cases
def test_solve(timed, backend, case):
    phi, y, truth = case.draw(0)
    phi, y = backend.asarray(phi), backend.asarray(y)
    result = timed(lambda: mmv.solve(phi, y, case.k))
    assert check(backend.to_host(result.solution), truth)["error"] < 1e-12
