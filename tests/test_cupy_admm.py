"""What the ADMM kernel asks of CuPy, counted on the stand-in for CUDA."""

import cuda_stand_in
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu._core.kernel import Relaxation, admm_step
from mmv_gpu._core.projection import RowProjection
from mmv_gpu._devices import load_adapter
from mmv_gpu._sensing.base import DenseSensing

pytestmark = [
    pytest.mark.skipif(not cuda_stand_in.is_installed(), reason="run by make test-cupy"),
    pytest.mark.filterwarnings("ignore::mmv_gpu.ConvergenceWarning"),
]


def launches(call):
    call()  # a first use checks the kernels
    with cuda_stand_in.count_activity() as activity:
        call()
    return activity.launches


@pytest.mark.parametrize("batch", [None, 3])
@pytest.mark.parametrize("dtype", ["f", "d", "D"])
def test_an_iteration_is_at_most_twelve_launches_with_its_share_of_a_check(batch, dtype):
    phi, y, _ = (one.astype(dtype) for one in mmv.make_problem(batch=batch))

    def of(count):
        options = {"method": "admm", "tol": 0, "max_iter": count, "device": "cuda"}
        return launches(lambda: mmv.solve(phi, y, 50, **options))

    assert of(30) - of(10) <= 12 * 20


def test_a_long_iteration_is_at_most_25_launches_and_takes_the_cpus_steps():
    phi, y, _ = mmv.make_problem(100_000, 48, 8, 2)

    def solve(count, device="cuda"):
        return mmv.solve(phi, y, 8, method="admm", tol=0, max_iter=count, device=device)

    assert launches(lambda: solve(3)) - launches(lambda: solve(2)) <= 25
    assert_allclose(solve(3).solution, solve(3, "cpu").solution, atol=1e-10)


@pytest.mark.parametrize("complex_values", [False, True])
def test_each_problem_stops_where_it_does_on_the_cpu(complex_values):
    phi, y, _ = mmv.make_problem(60, 30, 4, 3, batch=4, complex_values=complex_values)
    on_cpu, found = (mmv.solve(phi, y, 4, method="admm", device=one) for one in ("cpu", "cuda"))
    assert len(set(on_cpu.iterations)) > 1
    assert_array_equal(found.iterations, on_cpu.iterations)
    assert_allclose(found.solution, on_cpu.solution, atol=1e-12)


@pytest.mark.parametrize(("whitened", "most"), [(True, 9), (False, 8)])
def test_a_relaxed_step_is_few_launches(whitened, most):
    backend = load_adapter("cupy").on("cuda")
    phi, y, v = mmv.make_problem(60, 30, 4, 3, batch=4)
    phi, y, v = map(backend.asarray, (phi[None, None], y.mT[:, None], v.mT[:, None]))
    sensing, project = DenseSensing(backend, phi), RowProjection(backend, np.full(4, 4))
    relaxation = Relaxation(0.3, 2.0, whitened)
    assert launches(lambda: admm_step(sensing, y, y, project(v), 0.5, relaxation)) <= most
