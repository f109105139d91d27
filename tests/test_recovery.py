"""What the default method recovers. benchmarks/recovery.py measures the rates on more trials."""

import numpy as np
import pytest
from matrices import (
    correlated_columns,
    exhaustive_residual,
    least_squares_residual,
    rmse,
    with_noise,
)
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv


def found(result, truth):
    return int((result.support == truth.any(axis=-1)).all(axis=-1).sum())


def test_the_papers_base_case_ends_in_a_few_iterations(library):
    phi, y, truth = mmv.make_problem(batch=5)
    result = library.solve(phi, y, 50)
    assert rmse(result.solution, truth).max() < 1e-14
    assert result.iterations.max() <= 10
    assert_array_equal(result.status, mmv.Status.EXACT)


@pytest.mark.parametrize(
    ("m", "k", "j", "least"),
    [(150, 120, 10, 6), (150, 140, 10, 6), (62, 50, 10, 6), (150, 80, 2, 6), (150, 60, 1, 5)],
)
def test_without_noise(library, m, k, j, least):
    phi, y, truth = mmv.make_problem(500, m, k, j, batch=6)
    assert (rmse(library.solve(phi, y, k).solution, truth) < 1e-10).sum() >= least


@pytest.mark.parametrize("kind", ["signs", "binary", "fourier", "rank 2", "wide range"])
def test_other_matrices_and_values(library, kind):
    phi, _, truth = mmv.make_problem(160, 50, 26 if kind == "rank 2" else 42, 10, batch=4)
    random = np.random.default_rng(0)
    match kind:
        case "signs":
            truth = np.sign(truth)
        case "binary":
            phi = np.float64(phi > 0)
        case "fourier":
            phi = np.fft.fft(np.eye(160))[random.choice(160, 50, replace=False)]
        case "rank 2":
            truth = truth[..., :2] @ random.standard_normal((2, 10))
        case "wide range":
            truth = truth * 10 ** random.uniform(-4, 0, (4, 160, 1))
    assert (
        rmse(library.solve(phi, phi @ truth, truth.any(-1).sum(-1)).solution, truth).max() < 1e-10
    )


@pytest.mark.parametrize(("k", "correlation"), [(110, 0), (60, 0.95)])
def test_with_noise(library, k, correlation):
    random = np.random.default_rng(0)
    phi = correlated_columns(random, 150, 500, correlation)
    truth = mmv.make_problem(k=k, batch=3).solution
    result = library.solve(phi, with_noise(random, phi @ truth, 30), k)
    assert found(result, truth) == 3
    assert_array_equal(result.status, mmv.Status.CONVERGED)


def test_close_sources_on_a_line_array(library):
    random = np.random.default_rng(0)
    phi = np.exp(1j * np.pi * np.outer(np.arange(16), np.sin(np.deg2rad(np.arange(-90, 91)))))
    truth = np.zeros((20, 181, 20), complex)
    for one in truth:
        rows = random.integers(50, 100) + np.cumsum(random.integers(4, 12, 4))
        one[rows] = random.standard_normal((4, 20)) + 1j * random.standard_normal((4, 20))
    assert found(library.solve(phi, with_noise(random, phi @ truth, 20), 4), truth) >= 18


@pytest.mark.parametrize("effort", ["normal", "thorough"])
def test_small_problems_reach_the_optimum(library, effort):
    random = np.random.default_rng(0)
    phi = correlated_columns(random, 8, 16, 0.8)
    y = with_noise(random, phi @ mmv.make_problem(16, 8, 3, 2, batch=40).solution, 10)
    best = np.array([exhaustive_residual(phi, one, 3) for one in y])
    residual = library.solve(phi, y, 3, effort=effort).residual
    assert (residual > best - 1e-9).all()
    assert (residual < best + 1e-9).sum() >= {"normal": 38, "thorough": 40}[effort]


def test_no_single_swap_improves_the_answer(library):
    random = np.random.default_rng(1)
    phi = correlated_columns(random, 12, 25, 0.7) * np.exp(2j * random.standard_normal((12, 25)))
    y = random.standard_normal((12, 3))
    result = library.solve(phi, y, 4, effort="fast")
    rows = set(np.flatnonzero(result.support))
    swapped = [list(rows - {out} | {new}) for out in rows for new in set(range(25)) - rows]
    assert result.residual == pytest.approx(least_squares_residual(phi, y, list(rows)))
    assert result.residual <= min(least_squares_residual(phi, y, one) for one in swapped)


@pytest.mark.parametrize(("k", "sparsity", "snr_db"), [(50, 50, 20), (10, 10, 10), (10, 18, 20)])
def test_easy_noisy_problems_skip_the_later_stages(library, k, sparsity, snr_db):
    problem = mmv.make_problem(k=k, snr_db=snr_db, batch=4)
    result = library.solve(problem.phi, problem.y, sparsity)
    assert result.support[problem.support].all()
    assert result.iterations.max() <= (3 if sparsity == k else 25)  # all stages take over 100
    assert_array_equal(result.status, mmv.Status.CONVERGED)


def test_more_effort_costs_more_and_fits_no_worse(library):
    phi, y, _ = mmv.make_problem(60, 20, 12, 2, snr_db=10)
    fast, normal, thorough = (
        library.solve(phi, y, 12, effort=effort) for effort in ("fast", "normal", "thorough")
    )
    assert fast.iterations < normal.iterations <= thorough.iterations
    assert thorough.residual <= normal.residual + 1e-12 < fast.residual


@pytest.mark.parametrize("sparsity", [5, None])
@pytest.mark.parametrize("snr_db", [None, 10])
@pytest.mark.parametrize("complex_values", [False, True])
def test_many_snapshots(library, sparsity, snr_db, complex_values):
    problem = mmv.make_problem(60, 20, 5, 2000, snr_db=snr_db, complex_values=complex_values)
    result = library.solve(problem.phi, problem.y, sparsity)
    assert_array_equal(result.support, problem.support)
    expected = np.linalg.lstsq(problem.phi[:, problem.support], problem.y)[0]
    assert_allclose(result.solution[problem.support], expected, atol=1e-10)
    assert result.status == (mmv.Status.CONVERGED if snr_db else mmv.Status.EXACT)


def test_nearly_parallel_columns_are_fitted_to_working_precision(library):
    random = np.random.default_rng(0)
    phi, _, truth = mmv.make_problem(40, 20, 3, 4)
    first, second, _ = np.flatnonzero(truth.any(axis=1))
    phi[:, second] = phi[:, first] + 1e-4 * random.standard_normal(20)
    result = library.solve(phi, phi @ truth, 3)
    assert result.status == mmv.Status.EXACT
    assert_allclose(result.solution, truth, atol=1e-9)


@pytest.mark.parametrize("snr_db", [None, 30])
def test_a_wide_matrix_is_searched_on_a_working_set(library, monkeypatch, snr_db):
    monkeypatch.setattr("mmv_gpu._sensing.unit.BLOCK_ENTRIES", 2**15)
    monkeypatch.setattr("mmv_gpu._methods.auto.route._OUTSIDERS_ENTRIES", 2**12)
    random = np.random.default_rng(0)
    phi = correlated_columns(random, 40, 900, 0.99)
    truth = mmv.make_problem(900, 40, 5, 8, batch=4).solution
    y = phi @ truth if snr_db is None else with_noise(random, phi @ truth, snr_db)
    assert found(library.solve(phi, y, 5), truth) == 4


@pytest.mark.parametrize("m", [12, 60], ids=["wide", "tall"])
@pytest.mark.parametrize("options", [{"sparsity": 3}, {}, {"sparsity": 3, "ridge": 0.1}], ids=str)
def test_a_batch_of_long_recordings_in_white_and_uneven_noise(library, m, options):
    phi, y, truth = mmv.make_problem(30, m, 3, 900, batch=3)
    noise = 0.01 * np.random.default_rng(0).standard_normal(y.shape)
    noise[1, :, :9] *= 50
    y = y + noise
    result = library.solve(phi, y, **options)
    assert_array_equal(result.support, truth.any(axis=-1))
    for signals, used, solution in zip(y, result.support, result.solution, strict=True):
        gram = phi[:, used].T @ phi[:, used]
        gram += options.get("ridge", 0) * np.diag(np.diag(gram))
        assert_allclose(solution[used], np.linalg.solve(gram, phi[:, used].T @ signals), atol=1e-11)
    residual = np.linalg.norm(y - phi @ result.solution, axis=(1, 2))
    assert_allclose(result.residual, residual / np.linalg.norm(y, axis=(1, 2)), rtol=1e-8)
