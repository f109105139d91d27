"""What our kernels ask of a multiprocessor: barriers, bytes, registers and warps."""

import cuda_stand_in
import pytest
from cuda_stand_in import MULTIPROCESSORS

import mmv_gpu as mmv

pytestmark = pytest.mark.skipif(not cuda_stand_in.is_installed(), reason="run by make test-cupy")
cupy = pytest.importorskip("cupy")

FIT = "least_squares<double, float>"
BATCH = 4


def traced_solve(n, m, k, signals, **options):
    phi, y, _ = mmv.make_problem(n, m, k, signals, batch=BATCH, snr_db=20, seed=7)
    solver = mmv.Solver(cupy.asarray(phi))
    solver.solve(y, k, **options)  # checks the kernels
    with cuda_stand_in.traced(), cuda_stand_in.count_activity() as activity:
        solver.solve(y, k, **options)
    return activity


@pytest.fixture(scope="module")
def easy_batch():
    return traced_solve(500, 150, 50, 10)


def test_the_selection_of_an_easy_batch_stays_in_registers(easy_batch):
    (forward,) = (name for name in easy_batch.kernels if name.startswith("forward_selection"))
    selection = [forward, "stepwise<float>"]
    assert sum(easy_batch.barriers[name] for name in selection) / BATCH <= 4 * 50
    gram_rows = 50 * 500 * 4
    assert gram_rows < sum(easy_batch.global_bytes[name] for name in selection) / BATCH <= 500_000
    for multiprocessor in MULTIPROCESSORS:
        needs = cuda_stand_in.resources(forward, multiprocessor)
        assert needs.spilled_bytes == needs.stack_bytes == 0


def test_the_fit_reads_its_columns_only_a_few_times(easy_batch):
    columns = 150 * 50 * 8
    assert 2 * columns < easy_batch.global_bytes[FIT] / BATCH <= 500_000


@pytest.mark.parametrize("sizes", [(256, 64, 8, 4), (256, 64, 8, 1), (500, 150, 12, 1)], ids=str)
def test_small_fits_fill_a_quarter_of_the_warps(sizes):
    block = traced_solve(*sizes).block_shapes[FIT]
    for multiprocessor in MULTIPROCESSORS:
        assert cuda_stand_in.occupancy(FIT, block, multiprocessor) >= 0.25
