"""SOMP, RA-ORMP and SNIHT against independent answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import orth
from sklearn.linear_model import orthogonal_mp

import mmv_gpu as mmv

real_and_complex = pytest.mark.parametrize("complex_values", [False, True])


def plain_pursuit(phi, y, sparsity, rank_aware):
    """The rows chosen, and the relative residual after each, with a fresh projection each time."""
    rows, residuals, residual, atoms = [], [], y, phi
    for _ in range(sparsity):
        scores = np.linalg.norm(
            atoms.conj().T @ (orth(residual) if rank_aware else residual), axis=1
        )
        scores[rows] = 0
        if rank_aware:
            scores /= np.maximum(np.linalg.norm(atoms, axis=0), 1e-9)
        rows.append(scores.argmax())
        basis = orth(phi[:, rows])
        residual, atoms = (one - basis @ (basis.conj().T @ one) for one in (y, phi))
        residuals.append(np.linalg.norm(residual) / np.linalg.norm(y))
    return sorted(rows), residuals


@pytest.mark.parametrize("seed", range(3))
def test_somp_with_one_signal_is_scikit_learns_omp(seed):
    phi, y, _ = mmv.make_problem(100, 40, 18, 1, snr_db=15, seed=seed)
    result = mmv.solve(phi, y[:, 0], 15, method="somp")
    assert_allclose(result.solution, orthogonal_mp(phi, y[:, 0], n_nonzero_coefs=15), atol=1e-10)


@real_and_complex
@pytest.mark.parametrize("method", ["somp", "raormp"])
def test_pursuit_follows_a_plain_transcription(method, complex_values):
    phi, y, _ = mmv.make_problem(80, 30, 20, 3, snr_db=10, complex_values=complex_values)
    rows, residuals = plain_pursuit(phi, y, 14, rank_aware=method == "raormp")
    result = mmv.solve(phi, y, 14, method=method, history=True)
    assert_array_equal(np.flatnonzero(result.support), rows)
    assert_allclose(result.history["residual"], residuals)


def test_somp_recovers_75_rows():
    phi, y, solution = mmv.make_problem(500, 150, 75, 10, batch=5)
    assert_allclose(mmv.solve(phi, y, 75, method="somp").solution, solution, atol=1e-10)


def test_somp_stops_at_the_first_residual_within_tol():
    phi, y, _ = mmv.make_problem(80, 30, 12, 3)
    result = mmv.solve(phi, y, 12, method="somp", tol=0.4, history=True)
    assert result.history["residual"][-2] > 0.4 >= result.residual


def test_raormp_recovers_all_but_one_of_m_rows_at_full_rank():
    phi, y, solution = mmv.make_problem(60, 20, 19, 19, batch=4)
    assert_allclose(mmv.solve(phi, y, 19, method="raormp").solution, solution, atol=1e-8)


def test_raormp_sees_through_noise_that_fills_every_direction():
    problem = mmv.make_problem(60, 20, 8, 100, snr_db=20)
    result = mmv.solve(problem.phi, problem.y, 8, method="raormp")
    assert_array_equal(result.support, problem.support)


@real_and_complex
def test_sniht_follows_a_plain_transcription(complex_values):
    phi, y, _ = mmv.make_problem(120, 60, 10, 4, complex_values=complex_values)

    def threshold(signals):
        norms = np.linalg.norm(signals, axis=1, keepdims=True)
        return signals * (norms >= np.sort(norms, axis=0)[-10])

    signals, residuals = threshold(phi.conj().T @ y), []
    for _ in range(8):
        descent = phi.conj().T @ (y - phi @ signals)
        within = descent * signals.any(axis=1, keepdims=True)
        length = (np.linalg.norm(within) / np.linalg.norm(phi @ within)) ** 2
        signals = threshold(signals + length * descent)
        residuals.append(np.linalg.norm(y - phi @ signals) / np.linalg.norm(y))
    result = mmv.solve(phi, y, 10, method="sniht", history=True)
    assert_allclose(result.history["residual"][:8], residuals)


def test_sniht_descends_and_stops_where_it_cannot_recover():
    phi, y, _ = mmv.make_problem(80, 20, 15, 2, batch=20, snr_db=10)
    result = mmv.solve(phi, y, 12, method="sniht", history=True)
    assert np.nanmax(np.diff(result.history["residual"])) < 1e-12
    assert np.all(result.status == mmv.Status.CONVERGED)
