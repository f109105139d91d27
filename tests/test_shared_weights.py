"""Columns and problems with equal weights share a copy of Φ, and the answers stay the same."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import mmv_gpu as mmv
from mmv_gpu._call.job import Job


def gaps(m, sizes, seed=0):
    """(m, Σ sizes) weights, with a pattern for each group of columns, in no order."""
    random = np.random.default_rng(seed)
    patterns = np.ones((m, len(sizes)))
    for pattern in patterns.T[1:]:
        pattern[random.choice(m, 3, replace=False)] = 0, 0, 2
    return patterns[:, random.permutation(np.repeat(np.arange(len(sizes)), sizes))]


def one_matrix_each(phi, y, weights, *arguments, **options):
    """The same problem written out as JSM-2, in which no column shares anything."""
    roots = np.sqrt(weights)
    return mmv.solve_jsm2(roots.T[:, :, None] * phi, roots * y, *arguments, **options)


@pytest.fixture
def problems(monkeypatch):
    seen, solve = [], Job._solve
    monkeypatch.setattr(Job, "_solve", lambda *given: seen.append(given[2]) or solve(*given))
    return seen


@pytest.mark.parametrize("m", [24, 70])
@pytest.mark.parametrize("sizes", [(9, 1), (5, 4, 2), (4, 4), (400, 1)])
@pytest.mark.parametrize("sparsity", [3, None])
def test_the_fit_is_weighted_least_squares_on_the_true_rows(library, problems, m, sizes, sparsity):
    phi, y, truth = mmv.make_problem(40, m, 3, sum(sizes), snr_db=25)
    weights = gaps(m, sizes)
    result = library.solve(phi, np.where(weights, y, np.nan), sparsity, weights=weights)
    assert problems[0].y.shape[1] <= 2 * len(sizes) + 1
    rows = np.flatnonzero(truth.any(axis=1))
    assert_array_equal(np.flatnonzero(result.support), rows)
    for column, root in enumerate(np.sqrt(weights).T):
        best = np.linalg.lstsq(root[:, None] * phi[:, rows], root * y[:, column])[0]
        assert_allclose(result.solution[rows, column], best, atol=1e-8)
    misfit = np.sum(weights * (y - phi @ result.solution) ** 2) / np.sum(weights * y**2)
    assert_allclose(result.residual, np.sqrt(misfit))


@pytest.mark.parametrize(
    "options",
    [
        {"sparsity": 3, "nonnegative": True},
        {"sparsity": 3, "nonnegative": True, "sum_to_one": True},
        {"sparsity": 3, "ridge": 0.1},
        {"sparsity": 3, "group_size": 2},
        {"sparsity": 4, "include": [0]},
        {"sparsity": 3, "effort": "greedy"},
        {"sparsity": "dominant"},
        {"noise_std": 0.03},
    ],
    ids=str,
)
def test_options_mean_what_they_do_with_a_matrix_for_each_column(options):
    phi, _, truth = mmv.make_problem(40, 24, 3, 11)
    y = phi @ abs(truth) + 0.02 * np.random.default_rng(0).standard_normal((24, 11))
    weights = gaps(24, (8, 2, 1))
    result = mmv.solve(phi, y, weights=weights, **options)
    assert_allclose(
        result.solution, one_matrix_each(phi, y, weights, **options).solution, atol=1e-8
    )


def test_shrinking_learns_the_same_powers():
    phi, y, _ = mmv.make_problem(40, 24, 3, 11, snr_db=3)
    weights = gaps(24, (10, 1))
    plain = mmv.solve(phi, y, 3, weights=weights).solution
    expected = one_matrix_each(phi, y, weights, 3, shrink=True).solution
    found = mmv.solve(phi, y, 3, weights=weights, shrink=True).solution
    assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(plain - expected)


@pytest.mark.parametrize("form", [csr_array, aslinearoperator])
def test_operators_and_starts(form):
    phi, y, truth = mmv.make_problem(40, 24, 3, 11)
    y = np.ma.masked_array(y, gaps(24, (8, 2, 1)) == 0)
    for start in (None, truth, mmv.solve(phi, y, 2)):
        assert_allclose(mmv.solve(form(phi), y, 3, start=start).solution, truth, atol=1e-8)


@pytest.mark.parametrize("spread", [1, 30])
@pytest.mark.parametrize("noise_std", [None, 1.0])
def test_the_count_is_that_of_a_matrix_for_each_column(spread, noise_std):
    """Rows fade through the threshold, so a wrong statistic would move it."""
    random = np.random.default_rng(3)
    phi = random.standard_normal((40, 60)) / 40**0.5
    weights = gaps(40, (11, 1))
    differences = []
    for _ in range(6):
        values = np.geomspace(6, 0.8, 8)[:, None] * random.standard_normal((8, 12))
        y = phi[:, :8] @ values + random.standard_normal((40, 12))
        if noise_std is None:
            y *= np.geomspace(1, spread, 12)
        ours = mmv.solve(phi, y, weights=weights, noise_std=noise_std)
        theirs = one_matrix_each(phi, y, weights, noise_std=noise_std)
        assert 0 < len(theirs.rows) <= 9
        differences.append(np.sum(ours.support != theirs.support))
    assert sum(differences) <= 1


def test_problems_with_the_same_gaps_share_their_matrices(problems):
    phi, y, truth = mmv.make_problem(200, 60, 3, 4, batch=60)
    mask = np.zeros(y.shape, bool)
    mask[::2, 5] = True  # a row, in half of the problems
    mask[7, 3, 1] = mask[9, 4, 2] = True  # and two entries of their own
    result = mmv.solve(phi, np.ma.masked_array(y, mask), 3)
    assert_allclose(result.solution, truth, atol=1e-9)
    seen = sorted((one.batch, one.sensing.shared, one.y.shape[1]) for one in problems)
    assert seen == [(2, False, 2), (28, True, 1), (30, True, 1)]
