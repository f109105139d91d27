"""M-FOCUSS and M-SBL against independent answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from benchmarks.activity import draw_activity

real_and_complex = pytest.mark.parametrize("complex_values", [False, True])


@real_and_complex
@pytest.mark.parametrize("p", [0, 0.8])
def test_mfocuss_is_stationary_for_its_objective(complex_values, p):
    phi, y, _ = mmv.make_problem(60, 25, 5, 3, snr_db=25, complex_values=complex_values)
    result = mmv.solve(phi, y, method="mfocuss", lam=0.1, p=p, tol=1e-11)
    rows = result.solution[result.support]
    assert 4 <= len(rows) <= 5
    assert_allclose(
        phi[:, result.support].conj().T @ (y - phi @ result.solution),
        0.1 * np.linalg.norm(rows, axis=1, keepdims=True) ** (p - 2) * rows,
        atol=1e-8,
    )


def test_mfocuss_follows_a_plain_transcription():
    phi, y, _ = mmv.make_problem(60, 25, 10, 3)
    weights = np.ones(60)
    for _ in range(4):
        signals = weights[:, None] * (np.linalg.pinv(phi * weights) @ y)
        weights = np.linalg.norm(signals, axis=1) ** 0.6
    with pytest.warns(mmv.ConvergenceWarning):
        result = mmv.solve(phi, y, method="mfocuss", max_iter=4, tol=0)
    assert_allclose(result.solution, signals, atol=1e-8)


@real_and_complex
@pytest.mark.parametrize("learns_noise", [False, True])
def test_msbl_reaches_the_answer_of_expectation_maximisation(complex_values, learns_noise):
    n, m = (15, 40) if learns_noise else (40, 20)
    problem = mmv.make_problem(n, m, 4, 5, snr_db=20, complex_values=complex_values, seed=1)
    phi, y, _ = problem
    variances, noise = np.ones(n), 0.05**2
    for _ in range(5000):
        covariance = np.linalg.inv(phi.conj().T @ phi / noise + np.diag(1 / variances))
        mean = covariance @ phi.conj().T @ y / noise
        spread = covariance.diagonal().real
        if learns_noise:
            noise = np.mean(abs(y - phi @ mean) ** 2) + noise * np.sum(1 - spread / variances) / m
        variances = np.mean(abs(mean) ** 2, axis=1) + spread
    result = mmv.solve(phi, y, method="msbl", noise_std=None if learns_noise else 0.05, tol=1e-7)
    assert_array_equal(result.support, problem.support)
    assert_allclose(result.solution[problem.support], mean[problem.support], atol=1e-3)


@pytest.mark.parametrize(("j", "is_complex", "spread_db"), [(32, True, 0), (128, False, 10)])
def test_msbl_keeps_weak_rows_whose_mean_it_shrinks(j, is_complex, spread_db):
    data = draw_activity(200, 40, 20, j, snr_db=0, spread_db=spread_db, is_complex=is_complex)
    result = mmv.solve(data.phi, data.y, method="msbl", noise_std=data.noise_std, tol=1e-3)
    assert result.support[data.is_active].sum() >= 14
    assert result.support[~data.is_active].sum() <= 2


def test_msbl_keeps_twins_that_share_a_row():
    phi, y, solution = mmv.make_problem(60, 30, 3, 2, snr_db=30)
    row = np.flatnonzero(solution[:, 0])[0]
    result = mmv.solve(np.c_[phi, phi[:, row]], y, method="msbl", noise_std=0.03)
    assert_allclose(result.solution[row] + result.solution[60], solution[row], atol=0.1)


def test_msbl_recovers_nearly_as_many_rows_as_measurements():
    phi, y, solution = mmv.make_problem(150, 50, 42, 10, batch=3)
    assert_allclose(mmv.solve(phi, y, method="msbl").solution, solution, atol=1e-9)
