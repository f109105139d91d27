"""What whole solves ask of CuPy, counted on the stand-in for CUDA."""

import cuda_stand_in
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv

pytestmark = pytest.mark.skipif(not cuda_stand_in.is_installed(), reason="run by make test-cupy")


def counted(phi, y, sparsity, **options):
    """A solve from the host, after one that has checked the kernels."""
    mmv.solve(phi, y, sparsity, device="cuda", **options)
    with cuda_stand_in.count_activity() as activity:
        return mmv.solve(phi, y, sparsity, device="cuda", **options), activity


@pytest.mark.parametrize(
    ("rows", "snr_db", "sparsity", "effort", "most"),
    [(50, None, 50, "normal", 60), (50, 20, None, "normal", 100), (100, 10, 100, "fast", 500)],
)
def test_a_solve_takes_few_launches(rows, snr_db, sparsity, effort, most):
    phi, y, truth = mmv.make_problem(500, 150, rows, 10, snr_db=snr_db, seed=7)
    result, activity = counted(phi, y, sparsity, effort=effort)
    assert activity.launches <= most
    on_cpu = mmv.solve(phi, y, sparsity, effort=effort)
    errors = [np.linalg.norm(one.solution - truth) for one in (result, on_cpu)]
    assert errors[0] <= 1.2 * errors[1] + 1e-12


@pytest.mark.parametrize("snr_db", [None, 20])
def test_a_batch_is_fitted_to_double_precision_mostly_in_single(snr_db):
    phi, y, _ = mmv.make_problem(batch=12, snr_db=snr_db, seed=7)
    result, activity = counted(phi, y, 50)
    assert activity.float64_share < 0.06
    assert activity.launches <= 3 * counted(phi, y[0], 50)[1].launches
    for solution, support, signals in zip(result.solution, result.support, y, strict=True):
        expected = np.linalg.lstsq(phi[:, support], signals)[0]
        assert_allclose(solution[support], expected, rtol=0, atol=1e-11 if snr_db else 1e-13)


def prepared(phi, y, sparsity):
    """A `Solver`'s second solve, with Φ on the device."""
    import cupy

    solver = mmv.Solver(cupy.asarray(phi))
    solver.solve(y[:8], sparsity)
    with cuda_stand_in.count_activity() as activity:
        return solver.solve(y, sparsity), activity


@pytest.mark.parametrize("sizes", [(500, 150, 50, 10), (100, 40, 8, 4)], ids=str)
@pytest.mark.parametrize(("is_given", "launches", "waits"), [(True, 30, 3), (False, 50, 4)])
def test_a_batch_on_the_device_stays_there(sizes, is_given, launches, waits):
    import cupy

    phi, y, _ = mmv.make_problem(*sizes, batch=256, snr_db=20, seed=7)
    sparsity = sizes[2] if is_given else None
    result, activity = prepared(phi, cupy.asarray(y), sparsity)
    assert activity.launches <= launches
    assert activity.waits <= waits
    assert activity.bytes_moved["upload"] + activity.bytes_moved["download"] <= 32 * 256
    assert_allclose(result.solution.get(), mmv.solve(phi, y, sparsity).solution, atol=1e-9)


def test_of_a_batch_from_the_host_only_y_goes_up_and_the_rows_come_down():
    phi, y, _ = mmv.make_problem(100, 40, 8, 4, batch=64, snr_db=20, seed=7)
    result, activity = prepared(phi, y, 8)
    assert 0 <= activity.bytes_moved["upload"] - y.nbytes <= 8 * 64
    found = result.rows.nbytes + result.values.nbytes
    assert 0 <= activity.bytes_moved["download"] - found <= 24 * 64


@pytest.mark.parametrize(
    ("sizes", "snr_db", "is_given"),
    [
        ((6000, 1000, 100, 20), 0, True),
        ((6000, 1000, 100, 20), 20, False),
        ((8000, 150, 12, 2), 10, True),
    ],
    ids=str,
)
def test_one_large_problem_is_searched_in_single_by_the_whole_device(
    monkeypatch, sizes, snr_db, is_given
):
    from mmv_gpu_backends._cuda import hot_operations, selection

    def launch(kernel, dtypes, fields, workspace, *others, **named):
        workspaces.append(workspace)
        launch_blocks(kernel, dtypes, fields, workspace, *others, **named)

    (n, m, k, signals), workspaces, launch_blocks = sizes, [], hot_operations.launch_blocks
    phi, y, truth = mmv.make_problem(*sizes, snr_db=snr_db, seed=7)
    sparsity = k if is_given else None
    monkeypatch.setattr(hot_operations, "launch_blocks", launch)
    monkeypatch.setattr(selection, "launch_blocks", launch)
    result, activity = counted(phi, y, sparsity)
    assert activity.flops["float64"] < 2 * m * n * signals  # one product with Φ
    assert max(workspaces) <= 4 * 100_000  # in bytes: a block copies what it works on
    errors = [np.linalg.norm(one.solution - truth) for one in (result, mmv.solve(phi, y, sparsity))]
    assert errors[0] <= 1.05 * errors[1]


@pytest.mark.parametrize(
    ("sparsity", "options"), [(3, {}), (None, {}), (3, {"method": "admm", "max_iter": 2})]
)
@pytest.mark.filterwarnings("ignore::mmv_gpu.ConvergenceWarning")
def test_no_reduction_leaves_all_rows_to_one_block(sparsity, options):
    import cupy

    phi, y, _ = mmv.make_problem(110_000, 80, 3, 4, snr_db=30, seed=7)
    with cuda_stand_in.count_activity() as activity:
        mmv.solve(phi, y, sparsity, device="cuda", **options)
        assert activity.most_reduced_by_a_block <= 100_000
        cupy.ones(110_000).max()
    assert activity.most_reduced_by_a_block == 110_000


def test_a_large_phi_is_not_copied_where_memory_is_short(monkeypatch):
    from mmv_gpu_backends.cupy_backend import CupyBackend

    phi, y, truth = mmv.make_problem(15_000, 300, 5, 4, seed=7)
    monkeypatch.setattr(CupyBackend, "free_memory", lambda _: phi.nbytes // 2)
    result, activity = counted(phi, y, 5)
    assert activity.float64_share > 0.9
    assert_allclose(result.solution, truth, atol=1e-12)


@pytest.mark.parametrize("obstacle", ["few blocks", "a limit", "no memory"])
def test_fewer_blocks_than_problems_give_the_same_answer(monkeypatch, obstacle):
    import cupy
    from mmv_gpu_backends._cuda import blocks

    phi, y, _ = mmv.make_problem(200, 40, 16, 3, batch=5, snr_db=15)
    expected, usual = counted(phi, y, None)
    empty = cupy.empty

    def scarce(shape, dtype=float, *order):
        if dtype is np.uint8 and shape[0] > 1:
            raise MemoryError
        return empty(shape, dtype, *order)

    monkeypatch.setattr(
        *{
            "few blocks": (blocks, "_MOST_BLOCKS", 2),
            "a limit": (blocks, "_MOST_WORKSPACE_BYTES", 1),
            "no memory": (cupy, "empty", scarce),
        }[obstacle]
    )
    with cuda_stand_in.threads_reversed():
        result, activity = counted(phi, y, None)
    assert 0 < activity.threads["stepwise<float>"] < usual.threads["stepwise<float>"]
    assert_array_equal(result.solution, expected.solution)
