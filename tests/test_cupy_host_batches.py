"""A large batch from the host goes to CuPy in pieces, whose copies overlap the work."""

import threading

import cuda_stand_in
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu._call.job import Job
from mmv_gpu._call.problems import Problems
from mmv_gpu._devices import load_adapter

pytestmark = pytest.mark.skipif(not cuda_stand_in.is_installed(), reason="run by make test-cupy")
cupy = pytest.importorskip("cupy")
from mmv_gpu_backends import cupy_backend  # noqa: E402

PHI, Y, TRUTH = mmv.make_problem(40, 24, 3, 4, batch=23)


@pytest.fixture(autouse=True)
def _buffers_for_five_problems(monkeypatch):
    monkeypatch.setattr(load_adapter("cupy"), "_pinned_bytes", Y[:5].nbytes)


@pytest.fixture
def pieces(monkeypatch):
    """The size of each piece that is solved, and its stream."""
    seen, solve = [], Job._solve

    def noting(job, members, problem, monitor):
        seen.append((problem.batch, cupy.cuda.get_current_stream().ptr))
        return solve(job, members, problem, monitor)

    monkeypatch.setattr(Job, "_solve", noting)
    return seen


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_the_pieces_go_through_pinned_buffers(pieces, method):
    solver = mmv.Solver(PHI, device="cuda:1")
    solver.solve(Y, 3, method=method)  # checks the kernels
    pieces.clear()
    with cuda_stand_in.count_activity() as activity:
        result = solver.solve(Y, 3, method=method)
    assert_allclose(result.solution, TRUTH, atol=1e-5)
    assert sorted(size for size, _ in pieces) == [3, 5, 5, 5, 5]
    assert 0 not in activity.streams
    assert activity.bytes_through_pinned["upload"] == activity.bytes_moved["upload"] >= Y.nbytes
    assert activity.bytes_through_pinned["download"] >= result.values.nbytes
    assert activity.bytes_moved["download"] < TRUTH.nbytes / 2


def test_the_next_piece_goes_up_while_one_is_solved_but_two_are_never_solved_at_once(
    monkeypatch, pieces
):
    fetched, working = threading.Semaphore(0), threading.Lock()
    fetch, solve = Problems.fetch_y, Job._solve

    def counted(problems, span):
        y = fetch(problems, span)
        fetched.release()
        return y

    def held_until_the_next_is_up(*arguments):
        assert working.acquire(blocking=False)
        for _ in range([2, 1, 1, 1, 0][len(pieces)]):
            assert fetched.acquire(timeout=60)
        solved = solve(*arguments)
        working.release()
        return solved

    monkeypatch.setattr(Problems, "fetch_y", counted)
    monkeypatch.setattr(Job, "_solve", held_until_the_next_is_up)
    assert_allclose(mmv.solve(PHI, Y, 3, device="cuda").solution, TRUTH, atol=1e-12)
    assert len({stream for _, stream in pieces} - {0}) == 2


def test_calls_share_their_second_thread_and_never_wait_for_the_whole_device(monkeypatch):
    def noting():
        threads.add(threading.current_thread())
        return own_stream()

    threads = set()
    solver = mmv.Solver(PHI, device="cuda")
    own_stream = cupy_backend.own_stream
    monkeypatch.setattr(cupy_backend, "own_stream", noting)
    with cuda_stand_in.count_activity() as activity:
        for _ in range(3):
            solver.solve(Y, 3)
    assert len(threads) == 2
    assert activity.device_waits == 0


def test_a_batch_on_the_device_or_within_a_buffer_is_one_piece(pieces):
    mmv.solve(PHI, cupy.asarray(Y), 3)
    mmv.solve(PHI, Y[:5], 3, device="cuda")
    assert pieces == [(23, 0), (5, 0)]


def test_each_piece_gets_its_own_matrices_weights_and_counts():
    random = np.random.default_rng(0)
    phi = random.standard_normal((23, 24, 40))
    options = {"weights": random.uniform(1, 2, Y.shape), "sparsity": 3 + np.arange(23) % 2}
    result = mmv.solve(phi, phi @ TRUTH, device="cuda", **options)
    assert_allclose(result.solution, TRUTH, atol=1e-10)
    assert_array_equal(result.status, mmv.Status.EXACT)


def test_a_nan_in_a_late_piece_is_named():
    y = Y.copy()
    y[21, 2, 1] = np.nan
    with pytest.raises(ValueError, match=r"NaN at \[21, 2, 1\]"):
        mmv.solve(PHI, y, 3, device="cuda")
