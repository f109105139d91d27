"""`shrink=True`, against the posterior mean that knows the powers, and against the true S."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import mmv_gpu as mmv
from benchmarks.activity import draw_activity


def gain_db(shrunk, plain, truth):
    errors = [np.linalg.norm(one.solution - truth) for one in (plain, shrunk)]
    return 20 * np.log10(errors[0] / errors[1])


def relative_residual(y, fitted):
    return np.linalg.norm(y - fitted, axis=(-2, -1)) / np.linalg.norm(y, axis=(-2, -1))


def test_it_gains_two_decibels_in_strong_noise():
    phi, y, truth = mmv.make_problem(500, 150, 50, 10, batch=8, snr_db=0)
    results = (mmv.solve(phi, y, 50, effort="fast", shrink=shrink) for shrink in (True, False))
    assert gain_db(*results, truth) > 2


@pytest.mark.parametrize("is_complex", [False, True])
def test_it_is_close_to_the_posterior_mean_that_knows_each_power(is_complex):
    random = np.random.default_rng(0)
    phi = mmv.make_problem(30, 40, 0, 1, complex_values=is_complex).phi
    powers = np.logspace(-1, 2, 30)
    parts = [1, 1j] / np.sqrt(2) if is_complex else [1, 0]
    s, noise = (random.standard_normal((rows, 400, 2)) @ parts for rows in (30, 40))
    s *= np.sqrt(powers)[:, None]
    y = phi @ s + noise
    expected = np.linalg.solve(phi.conj().T @ phi + np.diag(1 / powers), phi.conj().T @ y)
    found = mmv.solve(phi, y, 30, shrink=True).solution
    assert np.linalg.norm(found - s) < 1.05 * np.linalg.norm(expected - s)
    assert np.linalg.norm(np.linalg.lstsq(phi, y)[0] - s) > 1.5 * np.linalg.norm(expected - s)


@pytest.mark.parametrize("snr_db", [20, 40, 100])
@pytest.mark.parametrize("spread_db", [0, 60])
def test_it_loses_nothing_in_faint_noise(snr_db, spread_db):
    data = draw_activity(120, 48, 9, 4, snr_db=snr_db, spread_db=spread_db, batch=100)
    results = (mmv.solve(data.phi, data.y, 9, shrink=shrink) for shrink in (True, False))
    assert gain_db(*results, data.solution) > -0.02


OPTIONS = {
    "count given": {"sparsity": 12},
    "count found": {},
    "noise_std": {"noise_std": 0.3},
    "greedy": {"sparsity": 12, "effort": "greedy"},
    "groups": {"sparsity": 6, "group_size": 2},
    "nonnegative": {"sparsity": 12, "nonnegative": True},
    "include": {"sparsity": 12, "include": [0, 50]},
    "ridge": {"sparsity": 12, "ridge": 0.02},
}


def noisy_batch(dtype="d"):
    """Twelve positive rows in pairs, at about 5 dB."""
    random = np.random.default_rng(0)
    phi = mmv.make_problem(60, 30, 0, 1, complex_values=dtype == "D").phi
    truth = np.zeros((16, 60, 6))
    truth[:, :12] = abs(random.standard_normal((16, 12, 6)))
    y = phi @ truth + 0.3 * random.standard_normal((16, 30, 6))
    return phi.astype(dtype), y.astype(dtype), truth


@pytest.mark.parametrize("name", OPTIONS)
def test_the_rows_stay_and_the_residual_is_that_of_the_solution(library, name):
    phi, y, truth = noisy_batch()
    plain = library.solve(phi, y, **OPTIONS[name])
    result = library.solve(phi, y, shrink=True, **OPTIONS[name])
    assert_array_equal(result.support, plain.support)
    assert_array_equal(result.solution.any(axis=2), plain.solution.any(axis=2))
    assert_allclose(result.residual, relative_residual(y, phi @ result.solution))
    assert (result.residual >= plain.residual).all()
    assert gain_db(result, plain, truth) > 0
    assert name != "nonnegative" or result.solution.min() == 0


@pytest.mark.parametrize("dtype", ["f", "d", "D"])
def test_exact_fits_stay_as_they_are_beside_noisy_ones(library, dtype):
    phi, y, truth = noisy_batch(dtype)
    y[0] = phi @ truth[0]
    y[1] = 0
    plain, result = (library.solve(phi, y[:3], 12, shrink=shrink) for shrink in (False, True))
    assert_array_equal(result.solution[:2], plain.solution[:2], strict=True)
    assert_array_equal(result.status, [mmv.Status.EXACT, mmv.Status.EXACT, mmv.Status.CONVERGED])


def test_pure_noise_is_shrunk_nearly_away():
    phi, y, truth = noisy_batch()
    plain, result = (mmv.solve(phi, y - phi @ truth, 5, shrink=one) for one in (False, True))
    assert np.linalg.norm(result.values) < 0.7 * np.linalg.norm(plain.values)


def test_a_ridge_holds_where_it_is_the_larger():
    phi, y, _ = noisy_batch()
    plain, result = (mmv.solve(phi, y, 12, ridge=200, shrink=one) for one in (False, True))
    assert_allclose(result.solution, plain.solution, atol=1e-12)


def test_units_weights_and_the_form_of_phi_do_not_matter():
    phi, y, _ = noisy_batch()
    rows = {"sparsity": 12, "include": range(12), "shrink": True}
    expected = mmv.solve(phi, y, **rows).solution
    scales = np.logspace(-3, 3, 60)
    roots = np.logspace(-1, 1, 30)[:, None]
    gaps = np.ma.masked_invalid(np.pad(y, ((0, 0), (0, 9), (0, 0)), constant_values=np.nan))
    for found in (
        mmv.solve(phi * scales, 1e6 * y, **rows).solution * scales[:, None] / 1e6,
        mmv.solve(phi / roots, y / roots, weights=roots[:, 0] ** 2, **rows).solution,
        mmv.solve(np.vstack([phi, phi[:9]]), gaps, **rows).solution,
        mmv.solve(csr_array(phi), y, **rows).solution,
        mmv.solve(aslinearoperator(phi), y, **rows).solution,
        mmv.solve(np.tile(phi, (16, 1, 1)), y, memory_limit=100_000, **rows).solution,
        mmv.solve_jsm2(np.tile(phi, (6, 1, 1)), y, **rows).solution,
        mmv.Solver(phi).solve(y, **rows).solution,
    ):
        assert_allclose(found, expected, atol=1e-7)


def test_many_rows_of_an_operator():
    phi, y, truth = mmv.make_problem(900, 600, 280, 6, snr_db=5)
    options = {"sparsity": 280, "effort": "fast"}
    plain, result = (
        mmv.solve(aslinearoperator(phi), y, shrink=one, **options) for one in (False, True)
    )
    assert_array_equal(result.rows, plain.rows)
    assert result.residual == pytest.approx(relative_residual(y, phi @ result.solution))
    assert gain_db(result, plain, truth) > 1


def test_each_count_of_a_path_is_shrunk_on_its_own():
    phi, (y, *_), _ = noisy_batch()
    plain, path = (mmv.solve_path(phi, y, 14, shrink=shrink) for shrink in (False, True))
    assert_array_equal(path.rows, plain.rows)
    assert_allclose(path.residual, relative_residual(y, phi @ path.solution))
    rows = np.flatnonzero(path.support[9])
    assert_allclose(path.solution[9], mmv.solve(phi, y, 10, include=rows, shrink=True).solution)


def test_columns_still_sum_to_one():
    phi, y, _ = noisy_batch()
    result = mmv.solve(phi, y / 10, 12, nonnegative=True, sum_to_one=True, shrink=True)
    assert_allclose(result.solution.sum(axis=1), 1)
    assert result.solution.min() == 0


def test_the_probabilities_do_not_change():
    phi, y, _ = noisy_batch()
    plain, result = (mmv.solve(phi, y, probability=True, shrink=one) for one in (False, True))
    assert_array_equal(result.probability, plain.probability)


def test_where_it_cannot_be_had_the_error_says_why():
    phi, y, _ = noisy_batch()
    with pytest.raises(ValueError, match="'somp' does not take shrink"):
        mmv.solve(phi, y, 4, method="somp", shrink=True)
    with pytest.raises(TypeError, match="shrink must be True or False"):
        mmv.solve(phi, y, shrink=0.5)
