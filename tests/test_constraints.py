"""`nonnegative` and `group_size`."""

from itertools import combinations

import numpy as np
import pytest
from matrices import least_squares_residual, with_noise
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import mmv_gpu as mmv


@pytest.mark.parametrize("sparsity", [6, None])
@pytest.mark.parametrize("j", [1, 5, 40])
def test_the_nonnegative_fit_is_that_of_nnls(library, sparsity, j):
    random = np.random.default_rng(0)
    phi = random.random((25, 40)) * np.logspace(-1, 1, 40)
    truth = mmv.make_problem(40, 25, 6, j, batch=3).solution
    y = with_noise(random, phi @ np.where(truth < 0, -0.05 * truth**2, truth), 25)
    result = library.solve(phi, y, sparsity, nonnegative=True)
    assert result.solution.min() == 0
    assert result.support.any()
    assert_array_equal(result.support, result.solution.any(axis=-1))
    for solution, rows, signals in zip(result.solution, result.support, y, strict=True):
        expected = [nnls(phi[:, rows], signal)[0] for signal in signals.T if rows.any()]
        assert_allclose(solution[rows].T.ravel(), np.ravel(expected), atol=1e-8)


def test_the_sign_steers_the_choice_of_rows(library):
    phi = mmv.make_problem(30, 15, 0, 1).phi
    y = -10 * phi[:, 3] + phi[:, 8]
    best = min(nnls(phi[:, [row]], y)[1] for row in range(30)) / np.linalg.norm(y)
    assert library.solve(phi, y, 1, nonnegative=True).residual == pytest.approx(best)


def test_nonnegativity_recovers_more(library):
    phi, _, truth = mmv.make_problem(100, 40, 21, 1, batch=10)
    y = phi @ np.abs(truth)
    free, constrained = (
        (library.solve(phi, y, 21, nonnegative=flag).status == mmv.Status.EXACT).sum()
        for flag in (False, True)
    )
    assert free < constrained >= 9


@pytest.mark.parametrize("sparsity", [4, 9, None])
def test_nonnegative_rows_with_zero_entries_are_exact(library, sparsity):
    phi, _, truth = mmv.make_problem(50, 20, 4, 8)
    truth = truth.clip(0)
    result = library.solve(phi, phi @ truth, sparsity, nonnegative=True)
    assert result.solution.min() == 0
    assert_array_equal(result.support, truth.any(axis=1))
    assert_allclose(result.solution, truth, atol=1e-11)


def test_nothing_nonnegative_fits(library):
    phi = np.random.default_rng(0).random((10, 20))
    result = library.solve(phi, -phi[:, :3], 2, nonnegative=True)
    assert not result.support.any()
    assert result.residual == pytest.approx(1)


def grouped(groups, m, k, j, size, **options):
    phi = mmv.make_problem(groups * size, m, 0, 1, complex_values="complex_values" in options).phi
    truth = mmv.make_problem(groups, m, k, j * size, **options).solution
    return phi, truth.reshape(*truth.shape[:-2], groups * size, j)


@pytest.mark.parametrize("sparsity", [4, None])
@pytest.mark.parametrize("options", [{}, {"complex_values": True}])
def test_groups_enter_together(library, sparsity, options):
    phi, truth = grouped(40, 40, 4, 2, 3, batch=4, **options)
    support = truth.any(axis=-1)
    truth[:, ::3] = 0  # an orientation may be silent, and is still part of its group
    y = with_noise(np.random.default_rng(0), phi @ truth, 30)
    assert_array_equal(library.solve(phi, y, sparsity, group_size=3).support, support)


def test_groups_recover_what_single_rows_cannot(library):
    phi, truth = grouped(50, 60, 10, 1, 4, batch=4)
    assert (library.solve(phi, phi @ truth, 40).status == mmv.Status.EXACT).sum() <= 1
    assert_allclose(library.solve(phi, phi @ truth, 10, group_size=4).solution, truth, atol=1e-10)


def test_groups_reach_the_optimum_of_small_problems(library):
    phi, _ = grouped(9, 12, 0, 1, 2, complex_values=True)
    y = np.random.default_rng(0).standard_normal((6, 12, 3))
    rows = np.arange(18).reshape(9, 2)
    supports = [rows[list(pair)].ravel() for pair in combinations(range(9), 2)]
    best = [min(least_squares_residual(phi, one, each) for each in supports) for one in y]
    assert_allclose(library.solve(phi, y, 2, group_size=2).residual, best)


@pytest.mark.parametrize("sparsity", [3, None])
def test_a_group_may_hold_dependent_columns(library, sparsity):
    phi, truth = grouped(30, 30, 3, 4, 3)
    phi[:, 2::3] = phi[:, 0::3] - 2 * phi[:, 1::3]  # as a radial dipole is silent in MEG
    result = library.solve(phi, phi @ truth, sparsity, group_size=3)
    assert_array_equal(result.support, truth.any(axis=-1))
    assert_allclose(phi @ result.solution, phi @ truth, atol=1e-10)


def test_nonnegative_groups(library):
    phi, truth = grouped(30, 30, 3, 4, 2)
    y = with_noise(np.random.default_rng(0), phi @ np.abs(truth), 20)
    result = library.solve(phi, y, 3, group_size=2, nonnegative=True)
    assert_array_equal(result.support, truth.any(axis=-1))
    assert result.solution.min() == 0
