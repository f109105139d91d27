"""`effort="greedy"` against forward selection written out with least squares."""

import numpy as np
import pytest
from matrices import correlated_columns
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import mmv_gpu as mmv


def misfit_on(phi, y, rows, ridge):
    columns = phi[:, rows]
    stacked = np.vstack([columns, np.diag(ridge**0.5 * np.linalg.norm(columns, axis=0))])
    targets = np.vstack([y, np.zeros((len(rows), y.shape[1]))])
    return np.linalg.norm(targets - stacked @ np.linalg.lstsq(stacked, targets)[0])


def plain_forward_selection(phi, y, count, group_size=1, ridge=0.0, include=()):
    def rows_of(groups):
        return [group * group_size + within for group in groups for within in range(group_size)]

    chosen = list(include)
    while len(chosen) < count:
        others = [group for group in range(phi.shape[1] // group_size) if group not in chosen]
        chosen.append(
            min(others, key=lambda one: misfit_on(phi, y, rows_of([*chosen, one]), ridge))
        )
    return sorted(rows_of(chosen))


def signals_that_are_not_sparse(seed, m=20, n=42, j=2, dtype=float):
    random = np.random.default_rng(seed)
    phi = correlated_columns(random, m, n, 0.7) * np.logspace(-2, 2, n)
    y = random.standard_normal((4, m, j))
    if dtype is complex:
        phi = phi * np.exp(1j * random.standard_normal(phi.shape))
        y = y + 1j * random.standard_normal(y.shape)
    return phi, y


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({}, {}),
        ({"j": 1}, {}),
        ({"m": 60}, {}),
        ({"dtype": complex}, {}),
        ({"dtype": complex}, {"group_size": 3}),
        ({}, {"ridge": 0.3}),
        ({}, {"include": [5, 30]}),
    ],
    ids=str,
)
def test_it_is_forward_selection_and_its_fit(library, shape, options):
    phi, y = signals_that_are_not_sparse(0, **shape)
    result = library.solve(phi, y, 5, effort="greedy", **options)
    for one, support in zip(y, result.support, strict=True):
        assert_array_equal(np.flatnonzero(support), plain_forward_selection(phi, one, 5, **options))
    left = np.linalg.norm(y - phi @ result.solution, axis=(1, 2))
    assert_allclose(result.residual, left / np.linalg.norm(y, axis=(1, 2)))
    assert (result.status == mmv.Status.CONVERGED).all()


@pytest.mark.parametrize("form", [csr_array, aslinearoperator])
def test_the_form_of_phi_does_not_matter(form):
    phi, y = signals_that_are_not_sparse(1)
    dense = mmv.solve(phi, y, 6, effort="greedy")
    assert_array_equal(mmv.solve(form(phi), y, 6, effort="greedy").rows, dense.rows)


def test_each_problem_stops_at_its_own_count(library):
    phi, y = signals_that_are_not_sparse(2)
    counts = np.array([3, 0, 7, 1])
    result = library.solve(phi, y, counts, effort="greedy")
    for one, count, support in zip(y, counts, result.support, strict=True):
        assert_array_equal(np.flatnonzero(support), plain_forward_selection(phi, one, count))


def test_it_stops_at_the_first_row_within_tol(library):
    phi, y = signals_that_are_not_sparse(3)
    result = library.solve(phi, y, 15, tol=0.5, effort="greedy")
    counts = result.support.sum(axis=1)
    assert (result.residual <= 0.5).all()
    assert (library.solve(phi, y, counts - 1, effort="greedy").residual > 0.5).all()


@pytest.mark.parametrize("told", [{}, {"noise_std": 0.01}, {"noise_std": 0.01, "sparsity": 20}])
def test_it_finds_the_count_in_noise(library, told):
    phi, y, truth = mmv.make_problem(200, 80, 6, 5, batch=5)
    y = y + 0.01 * np.random.default_rng(0).standard_normal(y.shape)
    assert_array_equal(library.solve(phi, y, effort="greedy", **told).support, truth.any(axis=2))


@pytest.mark.parametrize("sparsity", [12, None])
def test_rows_far_below_single_precision_are_found_and_none_beyond(library, sparsity):
    phi, _, truth = mmv.make_problem(200, 80, 5, 4)
    truth[truth.any(axis=1)] *= np.logspace(0, -9, 5)[:, None]
    result = library.solve(phi, phi @ truth, sparsity, effort="greedy")
    assert_array_equal(result.support, truth.any(axis=1))
    assert result.status == mmv.Status.EXACT


def test_a_path_holds_the_first_rows_of_one_selection():
    phi, y = signals_that_are_not_sparse(4)
    path = mmv.solve_path(phi, y[0], 6, effort="greedy")
    for count, support in enumerate(path.support, 1):
        assert_array_equal(np.flatnonzero(support), plain_forward_selection(phi, y[0], count))
