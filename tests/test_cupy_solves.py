"""What whole solves ask of CuPy, counted on the stand-in for CUDA."""

import cuda_stand_in
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv

pytestmark = pytest.mark.skipif(not cuda_stand_in.is_installed(), reason="run by make test-cupy")


def counted(phi, y, sparsity):
    """A solve from the host, after one that has checked the kernels."""
    mmv.solve(phi, y, sparsity, device="cuda")
    with cuda_stand_in.count_activity() as activity:
        return mmv.solve(phi, y, sparsity, device="cuda"), activity


@pytest.mark.parametrize(
    ("rows", "snr_db", "sparsity", "most"),
    [(50, None, 50, 120), (50, 20, None, 400), (100, 10, 100, 2000)],
)
def test_a_solve_takes_few_launches(rows, snr_db, sparsity, most):
    phi, y, truth = mmv.make_problem(500, 150, rows, 10, snr_db=snr_db, seed=7)
    result, activity = counted(phi, y, sparsity)
    assert activity.launches <= most
    on_cpu = mmv.solve(phi, y, sparsity)
    errors = [np.linalg.norm(one.solution - truth) for one in (result, on_cpu)]
    assert errors[0] <= 1.2 * errors[1] + 1e-12


@pytest.mark.parametrize("snr_db", [None, 20])
def test_a_batch_is_fitted_to_double_precision_mostly_in_single(snr_db):
    phi, y, truth = mmv.make_problem(batch=12, snr_db=snr_db, seed=7)
    result, activity = counted(phi, y, 50)
    assert activity.float64_share < 0.05
    assert activity.launches <= 3 * counted(phi, y[0], 50)[1].launches
    assert activity.bytes_moved["download"] < truth.nbytes / 4  # a tenth of the rows, and numbers
    for solution, support, signals in zip(result.solution, result.support, y, strict=True):
        expected = np.linalg.lstsq(phi[:, support], signals)[0]
        assert_allclose(solution[support], expected, rtol=0, atol=1e-11 if snr_db else 1e-13)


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
