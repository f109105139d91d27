"""`mmv_gpu.distributed` on a real cluster of two worker processes on loopback."""

import _thread
import dataclasses
import gc
import logging
import os
import threading
import time
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from matplotlib.figure import Figure
from scipy import sparse

import mmv_gpu as mmv
from mmv_gpu import plot
from mmv_gpu._fields import worker
from mmv_gpu._fields.worker import Station
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu.distributed import solve

PHI, Y, TRUTH = mmv.make_problem(60, 30, 4, 3, batch=21, snr_db=40)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=tmp_path_factory.mktemp("workers"),
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_same(result, expected):
    np.testing.assert_array_equal(result.support, expected.support)
    np.testing.assert_array_equal(result.status, expected.status)
    np.testing.assert_allclose(result.solution, expected.solution, atol=1e-9)
    np.testing.assert_allclose(result.residual, expected.residual, atol=1e-9)


@pytest.mark.parametrize(
    ("phi", "options"),
    [
        (PHI, {}),
        (PHI, {"sparsity": np.arange(21) % 4 + 1}),
        (PHI, {"noise_std": np.geomspace(0.003, 1, 21)}),
        (PHI, {"sparsity": 4, "method": "admm", "start": TRUTH, "tol": 0.5}),
        (PHI, {"sparsity": 4, "group_size": 2, "backend": "numpy", "device": "cpu"}),
        (PHI * np.arange(1, 22)[:, None, None], {"sparsity": 4}),
        (sparse.csr_array(PHI), {"sparsity": 4}),
    ],
)
def test_same_answers_as_a_local_solve(client, phi, options):
    result = solve(client, phi, Y, **options)
    assert isinstance(result.solution, np.ndarray)
    assert_same(result, mmv.solve(phi, Y, **options))


@pytest.mark.parametrize("as_given", [np.asarray, da.from_array])
def test_probabilities(client, as_given):
    phi, y, _ = mmv.make_problem(60, 30, 4, 3, batch=21, snr_db=5)
    found = solve(client, phi, as_given(y), 4, probability=True).probability
    assert type(found) is type(as_given(y))
    expected = mmv.solve(phi, y, 4, probability=True).probability
    with client.as_current():
        np.testing.assert_allclose(np.asarray(found), expected, atol=1e-3, strict=True)


def test_dask_arrays_in_any_chunks(client):
    phis = PHI * np.arange(1, 22)[:, None, None]
    y = da.from_array(Y, chunks=((10, 1, 10), 16, 2))
    result = solve(client, da.from_array(phis, chunks=(4, 30, 25)), y, da.full(21, 4))
    assert isinstance(result.support, da.Array)
    assert "21×60×3; 0 EXACT, 21 CONVERGED" in repr(result)
    with client.as_current():
        assert_same(result, mmv.solve(phis, Y, 4))
        rows, _ = plot.row_energies(result, Figure().add_subplot(), problem=12).lines[-1].get_data()
    np.testing.assert_array_equal(rows, np.flatnonzero(TRUTH[12].any(axis=1)))


def test_a_dask_batch_never_passes_through_the_client(client):
    weights = da.random.default_rng(0).uniform(1, 2, (64, 1, 2000), chunks=(8, 1, 2000))
    y = PHI[:, 7, None] * weights
    tracemalloc.start()
    try:
        result = solve(client, PHI, y, 1)
        error = client.compute(abs(result.solution[:, 7:8] - weights).max(), sync=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert error < 1e-12
    assert peak < y.nbytes / 3


@pytest.mark.parametrize("phi", [PHI, np.stack([PHI] * 21)], ids=["shared", "per problem"])
def test_what_is_missing_comes_back_as_zeros(client, phi):
    missing = np.zeros(Y.shape, bool)
    missing[:, 4] = missing[:7] = missing[9, :, 1] = True
    phi = np.ma.masked_array(phi, np.broadcast_to(missing[-1, :, :1], phi.shape))
    y = np.ma.masked_invalid(np.where(missing, np.nan, Y))
    result = solve(client, phi, y, 4)
    assert_same(result, mmv.solve(PHI, y, 4))
    np.testing.assert_allclose(result.solution, TRUTH * ~missing[:, :1], atol=0.1)
    assert not result.support[:7].any()


def test_the_sum_is_one_more_equation(client):
    random = np.random.default_rng(0)
    phi, truth = random.random((4, 5)), random.dirichlet(np.ones(5), (6, 3)).mT
    result = solve(client, phi, phi @ truth, 5, nonnegative=True, sum_to_one=True)
    np.testing.assert_allclose(result.solution, truth, atol=1e-9)


def test_empty_batch(client):
    assert solve(client, PHI, Y[:0], 4).solution.shape == (0, 60, 3)


def test_each_warning_comes_once(client):
    with pytest.warns(mmv.ConvergenceWarning, match="21 of 21 problems") as caught:
        solve(client, PHI, Y, 4, method="admm", max_iter=2)
    assert [one.filename for one in caught] == [__file__]
    with pytest.warns(UserWarning, match="reaches the rank") as caught:
        solve(client, PHI, Y, 30)
    assert len(caught) == 1


def leftovers():
    gc.collect()
    return sum(type(one) in (mmv.Solver, Station) for one in gc.get_objects())


def with_nan():
    y = Y.copy()
    y[19, 5, 2] = np.nan
    return da.from_array(y, chunks=(3, -1, -1))


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (Y[0], {}, "y must be a batch"),
        (Y[:, 1:], {}, "y must have 30 rows"),
        (Y, {"sparsity": [4] * 20}, r"one per problem, shape \(21,\)"),
        (Y, {"noise_std": [1] * 20 + [-1]}, r"\(problem 20\)"),
        (Y, {"start": TRUTH[1:]}, r"the solution's shape \(21, 60, 3\)"),
        (Y, {"history": True}, "not available on a cluster"),
        (Y, {"rho": 1}, "takes no 'rho'"),
        (Y, {"device": "gpu"}, "device must be"),
        (with_nan(), {}, r"y\[18:21\] must be finite, but has NaN at \[1, 5, 2\]"),
        (with_nan()[da.arange(21) > 2], {}, "compute_chunk_sizes"),
    ],
)
def test_bad_input_is_refused(client, y, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        solve(client, PHI, y, **options)
    names = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert "mmv-gpu" not in str(names)


def test_a_missing_client_is_named():
    with pytest.raises(TypeError, match="client must be"):
        solve(PHI, Y, 4)


def wait_for_solving(client, expected):
    deadline = time.monotonic() + 60
    while any(client.run(lambda: worker._ONE_AT_A_TIME.locked()).values()) != expected:
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_ctrl_c_stops_the_workers_too(client):
    def interrupt():
        try:
            wait_for_solving(client, True)
        finally:
            _thread.interrupt_main()

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        solve(client, PHI, Y, 4, method="admm", tol=0, max_iter=10**9)
    wait_for_solving(client, False)
    assert_same(solve(client, PHI, Y, 4), mmv.solve(PHI, Y, 4))


def log_calls(path, owner, method):
    """On a worker: add its process id to `path` at every call of the method."""
    original = getattr(owner, method)

    def logged(*args, **options):
        with open(path, "a") as file:
            print(os.getpid(), file=file)
        return original(*args, **options)

    setattr(owner, method, logged)


def test_phi_is_factored_once_per_worker_and_released(client, tmp_path):
    held_before = client.run(leftovers)  # by the tracebacks of other tests' errors
    client.run(log_calls, tmp_path / "pieces", mmv.Solver, "solve")
    client.run(log_calls, tmp_path / "grams", UnitSensing, "_has_full_rank")
    solve(client, PHI, PHI @ TRUTH, effort="thorough")  # an unknown count needs the rank
    pieces, grams = ((tmp_path / name).read_text().split() for name in ("pieces", "grams"))
    assert len(pieces) > 2
    assert sorted(grams) == sorted(set(pieces)) == sorted(map(str, client.run(os.getpid).values()))
    assert all(count <= held_before[worker] for worker, count in client.run(leftovers).items())


def die_after_one_piece():
    """On a worker. Its supervisor then starts a fresh process, without this patch."""
    original = mmv.Solver.solve

    def last_solve(*args, **options):
        mmv.Solver.solve = lambda *_, **__: os._exit(1)
        return original(*args, **options)

    mmv.Solver.solve = last_solve


@pytest.mark.parametrize(("victims", "form"), [(1, np.asarray), (2, da.from_array)])
def test_workers_killed_part_way(client, victims, form):
    """With both killed, only restarted workers are left to finish."""
    client.wait_for_workers(2, timeout=60)
    doomed = list(client.nthreads())[:victims]
    client.run(die_after_one_piece, workers=doomed)
    result = solve(client, PHI, form(Y), 4)
    with client.as_current():
        assert_same(result, mmv.solve(PHI, Y, 4))
    client.wait_for_workers(2, timeout=60)
    assert not set(doomed) & set(client.nthreads())


def test_a_solution_lost_afterwards_says_so(client):
    result = solve(client, PHI, da.from_array(Y), 4)
    client.restart_workers([next(worker for worker, keys in client.has_what().items() if keys)])
    with pytest.raises(RuntimeError, match="lost with their worker"):
        client.compute(result.solution, sync=True)


@pytest.mark.parametrize("wrap", [np.asanyarray, lambda a: da.from_array(a, 8, asarray=False)])
def test_weights_masks_and_a_covariance_reach_the_workers(client, wrap):
    random = np.random.default_rng(0)
    weights = random.uniform(1, 2, Y.shape) * (random.random(Y.shape) > 0.1)
    y = np.ma.masked_array(np.where(weights, Y, np.nan), random.random(Y.shape) < 0.1)
    noise = {"weights": weights, "noise_cov": np.eye(30) + 0.5}
    result = solve(client, PHI, wrap(y), 4, **{name: wrap(one) for name, one in noise.items()})
    expected = mmv.solve(PHI, y, 4, **noise)
    np.testing.assert_allclose(
        client.compute(da.asarray(result.solution), sync=True), expected.solution, atol=1e-9
    )


def test_the_options_of_the_default_method_reach_the_workers(client):
    options = {"weights": np.arange(30), "ridge": 1e-4, "include": [0]}
    assert_same(
        solve(client, PHI, Y[:4], "dominant", **options),
        mmv.solve(PHI, Y[:4], "dominant", **options),
    )


@pytest.mark.parametrize("phi_axes", [(), (3, 1), (4,), (3, 4)])
@pytest.mark.parametrize("as_given", [np.asarray, lambda array: da.from_array(array, chunks=3)])
def test_any_batch_axes(client, phi_axes, as_given):
    random = np.random.default_rng(0)
    phi = random.standard_normal((*phi_axes, 6, 9))
    y = phi[..., :2] @ random.standard_normal((3, 4, 2, 2))
    earlier = mmv.solve(phi, y, 1)
    own = {"sparsity": [[1], [2], [2]], "weights": 1 + random.random((4, 6, 1)), "start": earlier}
    result = solve(client, as_given(phi), as_given(y), **own)
    expected = mmv.solve(phi, y, **own)
    with client.as_current():
        assert_same(result, expected)
        np.testing.assert_array_equal(result.rows, expected.rows)


def test_a_dask_result_keeps_its_rows_when_it_is_replaced(client):
    result = solve(client, PHI, da.from_array(Y, chunks=(8, -1, -1)), np.arange(21) % 4 + 1)
    doubled = dataclasses.replace(result, solution=2 * result.solution)
    assert isinstance(doubled.rows, da.Array)
    with client.as_current():
        np.testing.assert_array_equal(doubled.rows, result.rows)
        np.testing.assert_array_equal(doubled.values, 2 * result.values)
        np.testing.assert_array_equal(dataclasses.replace(doubled, method="ours").rows, result.rows)
