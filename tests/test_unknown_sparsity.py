import numpy as np
import pytest
from matrices import with_noise
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv


@pytest.mark.parametrize(
    ("n", "m", "k", "j", "snr_db", "batch", "least"),
    [
        (500, 150, 75, 10, None, 3, 3),
        (500, 150, 50, 10, 20, 3, 3),
        (500, 150, 5, 10, 10, 10, 9),
        (150, 60, 18, 1, None, 20, 18),
        (100, 40, 8, 2, 25, 30, 26),
        (200, 64, 15, 5, 25, 20, 19),
        (12, 8, 2, 3, 25, 30, 27),
        (30, 100, 5, 3, 25, 20, 19),
        (6, 40, 6, 3, 25, 10, 10),
        (3, 2, 1, 2, None, 10, 10),
        (1, 5, 1, 1, None, 3, 3),
    ],
)
def test_the_support_is_found(library, n, m, k, j, snr_db, batch, least):
    problem = mmv.make_problem(n, m, k, j, snr_db=snr_db, batch=batch)
    result = library.solve(problem.phi, problem.y)
    assert (result.support == problem.support).all(axis=1).sum() >= least


def test_one_measurement(library):
    result = library.solve(np.array([[0.0, 2.0]]), np.array([3.0]))
    assert_allclose(result.solution, [0, 1.5])


@pytest.mark.parametrize(("n", "m", "j"), [(80, 30, 1), (80, 30, 10), (10, 40, 3), (12, 6, 2)])
def test_pure_noise_gives_no_rows(library, n, m, j):
    random = np.random.default_rng(0)
    result = library.solve(random.standard_normal((m, n)), random.standard_normal((30, m, j)))
    assert result.support.any(axis=1).sum() <= 3
    assert_array_equal(result.status, mmv.Status.CONVERGED)


def test_noise_that_is_filtered_across_the_signals_adds_no_rows(library):
    problem = mmv.make_problem(200, 60, 5, 20, batch=10)
    drift = np.cumsum(np.random.default_rng(0).standard_normal(problem.y.shape), axis=-1)
    result = library.solve(problem.phi, problem.y + 0.01 * drift)
    assert (result.support == problem.support).all(axis=1).sum() >= 9


@pytest.mark.parametrize("k", [4, 50])
def test_an_unknown_count_takes_few_iterations(library, k):
    assert library.solve(*mmv.make_problem(k=k, snr_db=20, batch=4)[:2]).iterations.max() <= 5


@pytest.mark.parametrize("sparsity", [None, 12])
@pytest.mark.parametrize("unit", [1, 1e-6 + 1e-6j])
def test_noise_std_decides_what_counts_as_noise(library, sparsity, unit):
    phi, _, truth = mmv.make_problem(80, 40, 6, 8)
    rows = np.flatnonzero(truth.any(axis=1))
    truth[rows[3:]] *= 0.02
    y = with_noise(np.random.default_rng(0), phi @ truth * unit, 60)
    true_std = np.std(y - phi @ truth * unit)
    result = library.solve(
        phi, np.stack([y] * 3), sparsity, noise_std=np.array([1, 200, 1e4]) * true_std
    )
    assert [np.flatnonzero(one).tolist() for one in result.support] == [[*rows], [*rows[:3]], []]


def test_tol_asks_for_the_fewest_rows_that_are_good_enough(library):
    phi, _, truth = mmv.make_problem(80, 40, 6, 8)
    rows = np.flatnonzero(truth.any(axis=1))
    truth[rows[3:]] *= 1e-4
    result = library.solve(phi, phi @ truth, tol=1e-2)
    assert_array_equal(np.flatnonzero(result.support), rows[:3])
    assert result.status == mmv.Status.CONVERGED
