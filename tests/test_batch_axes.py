"""Any leading batch axes, against the same problems solved one at a time."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu import plot
from mmv_gpu._call.job import Job

M, N, J = 12, 20, 2
BATCH = (2, 3, 2)


def planted(phi_axes, batch=BATCH, m=M, seed=0):
    """Φ, Y and S with two rows in each problem."""
    random = np.random.default_rng(seed)
    phi = random.standard_normal((*phi_axes, m, N))
    used = random.random((*batch, N)).argsort() < 2
    truth = used[..., None] * (1 + random.random((*batch, N, J)))
    return phi, phi @ truth, truth


@pytest.mark.parametrize("phi_axes", [(), (1,), (2,), (3, 1), (2, 1, 1), (2, 1, 2), BATCH])
def test_phi_is_broadcast_against_the_batch(library, phi_axes):
    phi, y, truth = planted(phi_axes)
    result = mmv.solve(library.array(phi), library.array(y), 2, history=True, probability=True)
    assert_allclose(library.numpy(result.solution), truth, atol=1e-10)
    assert_array_equal(library.numpy(result.support), truth.any(axis=-1))
    assert_array_equal(library.numpy(result.probability) > 0.5, truth.any(axis=-1))
    assert result.rows.shape == (*BATCH, 2)
    assert result.residual.shape == result.status.shape == result.iterations.shape == BATCH
    assert result.history["residual"].shape[:-1] == BATCH


@pytest.mark.parametrize("m", [M, 30])
@pytest.mark.parametrize("phi_axes", [(), (3, 1), BATCH])
@pytest.mark.parametrize("memory_limit", [None, 60_000])
def test_each_problem_gets_its_own_arguments(phi_axes, m, memory_limit):
    random = np.random.default_rng(1)
    phi, y, truth = planted(phi_axes, m=m)
    y += 0.01 * random.standard_normal(y.shape)
    own = {
        "sparsity": np.array([[1], [2], [3]]),
        "noise_std": np.array([0.01, 3.0]),
        "weights": random.integers(1, 4, (2, 1, 1, m, 1)),
        "start": truth[0],
    }
    inner = {"sparsity": 0, "noise_std": 0, "weights": 2, "start": 2}
    result = mmv.Solver(phi).solve(y, **own, memory_limit=memory_limit)
    for at in np.ndindex(BATCH):
        one = {
            name: np.broadcast_to(value, BATCH + value.shape[value.ndim - inner[name] :])[at]
            for name, value in own.items()
        }
        alone = mmv.solve(np.broadcast_to(phi, (*BATCH, m, N))[at], y[at], **one)
        assert_allclose(result.solution[at], alone.solution, atol=1e-9)
        assert_allclose(result.residual[at], alone.residual)


def test_one_y_against_many_matrices():
    phi, y, truth = planted((3,), batch=(3,))
    result = mmv.solve(phi, y[1:2], 2)
    assert_allclose(result.solution[1], truth[1], atol=1e-10)
    assert_array_equal(result.status == mmv.Status.EXACT, [False, True, False])


def test_jsm2_and_a_rival_take_batch_axes():
    phi, y, truth = planted((3, 1))
    assert_allclose(mmv.solve(phi, y, 2, method="raormp").solution, truth, atol=1e-9)
    phis = np.random.default_rng(2).standard_normal((3, 1, J, M, N))
    y = (phis @ truth.mT[..., None])[..., 0].mT
    assert_allclose(mmv.solve_jsm2(phis, y, 2).solution, truth, atol=1e-9)


@pytest.mark.parametrize("is_expanded", [False, True])
@pytest.mark.parametrize("phi_axes", [(3, 1), (1, 3)])
def test_a_layers_dictionary_is_never_copied_for_its_tokens(monkeypatch, phi_axes, is_expanded):
    batch = tuple(200 if length == 1 else length for length in phi_axes)
    phi, y, truth = planted(phi_axes, batch, m=300)
    if is_expanded:
        phi = np.broadcast_to(phi, (*batch, 300, N))
    seen, solve = [], Job._solve
    monkeypatch.setattr(Job, "_solve", lambda *given: seen.append(given[2]) or solve(*given))
    tracemalloc.start()
    result = mmv.solve(phi, y, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(result.solution, truth, atol=1e-10)
    assert [(one.batch, one.sensing.shared) for one in seen] == [(200, True)] * 3
    assert peak < 600 * 300 * N * 8 / 2


def test_errors_name_a_place_in_the_callers_axes():
    phi, y, _ = planted((3, 1))
    spoilt = y.copy()
    spoilt[1, 2, 0, 5, 1] = np.nan
    with pytest.raises(ValueError, match=r"y must .* NaN at \[1, 2, 0, 5, 1\]"):
        mmv.solve(phi, spoilt, 2)
    with pytest.raises(ValueError, match=r"has -1 at \[1, 4, 0\]"):
        mmv.solve(phi, y, 2, weights=np.where(np.arange(2 * M) == M + 4, -1, 1).reshape(2, M, 1))
    with pytest.raises(ValueError, match=r"not 99 \(problem 2, 0\)"):
        mmv.solve(phi, y, [[1], [1], [99]])
    phi[2, 0, 3, 4] = np.inf
    with pytest.raises(ValueError, match=r"phi must .* infinity at \[2, 0, 3, 4\]"):
        mmv.solve(phi, y, 2)
    mask = np.zeros(y.shape, bool)
    mask[:, 2, :, 3] = True
    assert mmv.solve(phi, np.ma.masked_array(y, mask), 2).residual.max() < 1e-10


def test_errors_offer_the_likely_readings():
    phi = planted(())[0]
    with pytest.raises(ValueError, match=r"7 signals that share one support.* 7 problems"):
        mmv.solve(phi, np.ones((7, M)), 2)
    with pytest.raises(ValueError, match=r"pass phi\[:, None\]"):
        mmv.solve(np.ones((2, M, N)), np.ones((2, 5, M, J)), 2)


def test_such_a_result_prints_pickles_and_starts_another():
    phi, y, truth = planted((3, 1))
    result = mmv.solve(phi, y, 2, probability=True)
    assert "2×3×2\n  rows       2 of 20" in repr(result)
    for copy in (pickle.loads(pickle.dumps(result)), dataclasses.replace(result)):
        assert_array_equal(copy.rows, result.rows)
        assert_allclose(copy.solution, truth, atol=1e-10)
    assert_allclose(mmv.solve(phi, y, 2, start=result).solution, truth, atol=1e-10)


def test_a_plot_picks_a_problem_by_all_its_axes():
    figure = pytest.importorskip("matplotlib.figure")
    phi, y, truth = planted(())
    result = mmv.solve(phi, y, 2)
    ax = plot.row_energies(result, figure.Figure().add_subplot(), problem=(1, -1, 0))
    assert_array_equal(ax.lines[1].get_xdata(), np.flatnonzero(truth[1, -1, 0, :, 0]))
    with pytest.raises(TypeError, match=r"problem=\(0, 0, 0\)"):
        plot.row_energies(result, problem=1)


@pytest.mark.parametrize("phi_axes", [(), (3, 1), (3, 0)])
def test_an_empty_batch(phi_axes):
    result = mmv.solve(np.ones((*phi_axes, M, N)), np.ones((3, 0, M, J)), 2)
    assert result.solution.shape == (3, 0, N, J)
    assert "problems   0" in repr(result)
