"""What can be shown of the GPU path without a GPU: no mixing of devices, and few waits."""

import numpy as np
import pytest

import mmv_gpu as mmv
from mmv_gpu._core.kernel import Relaxation, admm_step
from mmv_gpu._core.projection import RowProjection
from mmv_gpu._devices import home_of
from mmv_gpu._sensing.base import DenseSensing

torch = pytest.importorskip("torch")
from torch._subclasses.fake_tensor import (  # noqa: E402
    DataDependentOutputException,
    FakeTensorMode,
)

from benchmarks.counting import count_activity  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::mmv_gpu.ConvergenceWarning")


def fake_step(dtype, matrices, counts, relaxation=None, y_device="meta", **projection):
    """A step, its factor included, on tensors that have a device but no values to wait for."""
    with FakeTensorMode(allow_non_fake_inputs=True):
        phi = torch.empty((*matrices, 12, 30), dtype=dtype, device="meta")
        u = torch.empty((3, matrices[1], 4, 12), dtype=dtype, device="meta")
        sensing = DenseSensing(home_of(phi), phi)
        project = RowProjection(sensing.backend, np.array(counts), **projection)
        y = torch.empty_like(u, device=y_device)
        return admm_step(sensing, y, u, project(sensing.adjoint(u)), 0.5, relaxation)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("matrices", [(1, 1), (3, 1), (1, 2)], ids=["shared", "own", "jsm2"])
@pytest.mark.parametrize("counts", [[5, 5, 5], [2, 0, 5]])
@pytest.mark.parametrize(
    "options", [{}, {"group_size": 3}, {"p": 1}, {"relaxation": Relaxation(0.3, 2.0, True)}]
)
def test_the_step_runs_on_fake_tensors(dtype, matrices, counts, options):
    (v, u), residual = fake_step(dtype, matrices, counts, **options)
    assert v.shape == (3, matrices[1], 4, 30)
    for array in (v, u, residual):
        assert (array.device.type, array.dtype) == ("meta", dtype)


def test_fake_tensors_catch_a_second_device():
    with pytest.raises(RuntimeError, match="device"):
        fake_step(torch.float32, (1, 1), [5, 5, 5], y_device="cpu")


def test_fake_tensors_catch_a_wait(monkeypatch):
    monkeypatch.setattr(DenseSensing, "adjoint", lambda self, signals: signals.sum().item())
    with pytest.raises(DataDependentOutputException):
        fake_step(torch.float32, (1, 1), [5, 5, 5])


def activity_of(problem, *arguments, **options):
    phi, y = torch.from_numpy(problem.phi), torch.from_numpy(problem.y)
    with count_activity() as activity:
        mmv.solve(phi, y, *arguments, **options)
    return activity


@pytest.mark.parametrize(("snr_db", "most"), [(None, 10), (20, 16)])
def test_an_easy_solve_waits_a_few_times(snr_db, most):
    assert 0 < activity_of(mmv.make_problem(snr_db=snr_db, batch=8), 50).waits <= most


@pytest.mark.parametrize("method", ["admm", "sniht", "spg", "admm_l21", "mfocuss", "msbl"])
def test_an_iteration_adds_no_wait_and_no_upload(method):
    problem = mmv.make_problem(100, 40, 8, 4, snr_db=30, batch=3)
    short, long = (activity_of(problem, 8, method=method, max_iter=one) for one in (1, 3))
    assert long.operations > short.operations
    assert (long.waits, long.uploads) == (short.waits, short.uploads)


def test_the_published_method_waits_once_for_each_check():
    problem = mmv.make_problem(100, 40, 8, 4, batch=3)
    short, long = (activity_of(problem, 8, method="admm", tol=0, max_iter=one) for one in (10, 110))
    assert long.waits - short.waits == 10


@pytest.mark.parametrize("sparsity", [26, None])
@pytest.mark.parametrize("own_matrices", [False, True])
def test_more_problems_add_no_wait_and_no_launch(sparsity, own_matrices):
    problem = mmv.make_problem(100, 40, 26, 4, snr_db=15)

    def repeated(batch):
        phi = np.tile(problem.phi, (batch, 1, 1)) if own_matrices else problem.phi
        return problem._replace(phi=phi, y=np.tile(problem.y, (batch, 1, 1)))

    few, many = (activity_of(repeated(batch), sparsity) for batch in (32, 64))
    # Rounding differs with the size of a product, and may cost the search a round more or less.
    assert many.waits <= 1.25 * few.waits
    assert many.operations <= 1.25 * few.operations


@pytest.mark.parametrize("snr_db", [None, 20])
def test_no_tensor_is_as_large_as_a_large_matrix(snr_db):
    phi, y, _ = map(torch.from_numpy, mmv.make_problem(60_000, 400, 10, 4, snr_db=snr_db))
    with torch.profiler.profile(profile_memory=True) as profile:
        mmv.solve(phi, y, 10)
    largest = max(event.self_cpu_memory_usage for event in profile.events())
    assert 0 < largest <= phi.nbytes / 2  # a copy in single precision


def activity_on_noise(effort):
    """24 signals that are not sparse, on a Φ of 128×4096 with 8 rows each."""
    generator = torch.Generator().manual_seed(0)
    phi = torch.randn(128, 4096, generator=generator)
    y = torch.randn(24, 128, 1, generator=generator)
    with count_activity() as activity:
        mmv.solve(phi, y, 8, effort=effort)
    return activity


def test_greedy_on_noise_is_few_operations():
    assert activity_on_noise("greedy").operations <= 400


def test_the_default_on_noise_waits_seldom():
    assert activity_on_noise("normal").waits <= 100
