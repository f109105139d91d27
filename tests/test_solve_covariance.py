"""`solve_covariance`, against planted powers, coordinate descent and coarray MUSIC."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import mmv_gpu as mmv
from benchmarks.activity import coordinate_descent, draw_activity, sample_covariance
from benchmarks.nested_array import coarray_music, draw_scene, steering


def planted(is_complex=True, batch=2, k=24, noise=0.2):
    """Φ (16, 80) with columns of any length, the exact covariances and their powers."""
    random = np.random.default_rng(0)
    phi = draw_activity(80, 16, 1, 1, snr_db=0, is_complex=is_complex).phi
    powers = (random.random((batch, 80)).argsort(axis=1) < k) * random.uniform(0.3, 3, (batch, 80))
    covariance = (phi * powers[:, None, :]) @ phi.conj().T + noise * np.eye(16)
    lengths = np.logspace(-2, 2, 80)
    return phi * lengths, covariance, powers / lengths**2


@pytest.mark.parametrize(("sparsity", "noise_std"), [(24, 0.2**0.5), (None, None)])
@pytest.mark.parametrize("dtype", ["f", "D"])
def test_more_rows_than_measurements_on_every_library(library, dtype, sparsity, noise_std):
    phi, covariance, powers = planted(dtype == "D")
    given = library.array(covariance.astype(dtype))
    result = mmv.solve_covariance(
        library.array(phi.astype(dtype)), given, sparsity, snapshots=10**5, noise_std=noise_std
    )
    assert type(result.solution) is type(result.residual) is type(given)
    solution = library.numpy(result.solution)
    assert solution.dtype == np.finfo(dtype).dtype
    assert_allclose(solution, powers, rtol=1e-3)
    assert library.numpy(result.residual).max() < 1e-4


@pytest.mark.parametrize("noise_std", [0, None])
@pytest.mark.parametrize("sparsity", [5, None])
def test_no_noise_and_rows_60_decibels_apart(noise_std, sparsity):
    phi = planted()[0]
    powers = np.zeros(80)
    powers[30:35] = np.logspace(0, -6, 5)
    covariance = (phi * powers) @ phi.conj().T
    result = mmv.solve_covariance(phi, covariance, sparsity, snapshots=1000, noise_std=noise_std)
    assert_allclose(result.solution, powers, rtol=1e-2)


def test_the_rows_and_powers_are_the_likeliest_of_all():
    phi, y, *_ = draw_activity(8, 5, 2, 20, snr_db=10, is_complex=False)
    covariance = sample_covariance(y[0])

    def cost(logs, rows):
        model = (phi[:, rows] * np.exp(logs[1:])) @ phi[:, rows].T + np.exp(logs[0]) * np.eye(5)
        return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, covariance))

    fits = {rows: minimize(cost, np.zeros(3), (rows,)) for rows in combinations(range(8), 2)}
    best = min(fits, key=lambda rows: fits[rows].fun)
    result = mmv.solve_covariance(phi, covariance, 2, snapshots=20)
    assert_array_equal(result.rows, best)
    noise, *powers = np.exp(fits[best].x)
    assert_allclose(result.values, powers, rtol=1e-2)
    model = (phi[:, best] * powers) @ phi[:, best].T + noise * np.eye(5)
    distance = np.linalg.norm(covariance - model) / np.linalg.norm(covariance)
    assert result.residual == pytest.approx(distance, rel=0.02)


@pytest.mark.parametrize("spread_db", [0, 20])
def test_it_misses_about_as_few_devices_as_coordinate_descent(spread_db):
    data = draw_activity(200, 30, 40, 40, snr_db=10, spread_db=spread_db, batch=10)
    covariance = sample_covariance(data.y)
    theirs = np.array([coordinate_descent(data.phi, one, data.noise_std**2) for one in covariance])
    theirs = (-theirs).argsort(axis=1).argsort(axis=1) < 40
    ours = mmv.solve_covariance(data.phi, covariance, 40, snapshots=40, noise_std=data.noise_std)
    assert ours.support[data.is_active].mean() >= theirs[data.is_active].mean() - 0.01


@pytest.mark.parametrize(("sparsity", "noise_std"), [(12, 1), (None, None)])
def test_twelve_sources_on_eight_sensors(library, sparsity, noise_std):
    if library.name == "strict" and sparsity:
        pytest.skip("PyTorch runs the same definitions, and faster")
    grid = np.arange(-70, 70, 0.25)
    bearings, covariance = draw_scene(12, 500, 0, 6 if library.name == "numpy" else 1)
    given = library.array(steering(grid)), library.array(covariance)
    result = mmv.solve_covariance(*given, sparsity, snapshots=500, noise_std=noise_std)
    errors = grid[library.numpy(result.rows)] - bearings
    assert abs(errors).max() < 1.5
    if library.name == "numpy":
        music = [coarray_music(one, grid, 12) for one in covariance]
        assert np.linalg.norm(errors) < np.linalg.norm(music - bearings)


@pytest.mark.parametrize("sparsity", [3, None])
def test_a_fine_grid_for_a_large_array(library, sparsity):
    phi = steering(np.arange(-60.0, 60), np.arange(16))
    powers = np.zeros((2, 120))
    powers[0, [20, 24, 90]] = 1, 2, 0.5
    powers[1, [5, 60, 63]] = 3, 1, 1
    covariance = (phi * powers[:, None, :]) @ phi.conj().T + np.eye(16)
    given = library.array(phi), library.array(covariance)
    result = mmv.solve_covariance(*given, sparsity, snapshots=10**4)
    assert_allclose(library.numpy(result.solution), powers, rtol=1e-3)


@pytest.mark.parametrize("is_complex", [False, True])
def test_pure_noise_gets_a_row_as_often_as_false_alarm_says(is_complex):
    data = draw_activity(40, 12, 1, 30, snr_db=-80, batch=200, is_complex=is_complex)
    covariance = sample_covariance(data.y)
    for level, least, most in [(None, 0, 0.04), (0.3, 0.12, 0.4)]:
        result = mmv.solve_covariance(data.phi, covariance, snapshots=30, false_alarm=level)
        assert least <= result.support.any(axis=1).mean() <= most


def test_few_snapshots_do_not_fill_the_count_with_noise():
    data = draw_activity(100, 20, 5, 4, snr_db=10, batch=20, is_complex=False)
    support = mmv.solve_covariance(data.phi, sample_covariance(data.y), snapshots=4).support
    assert support[data.is_active].mean() > 0.8
    assert support[~data.is_active].sum() <= 20


def test_a_repeated_column_keeps_its_power():
    phi, y, is_active, _, solution = draw_activity(200, 30, 5, 10, snr_db=20)
    row = np.flatnonzero(is_active)[0]
    found = mmv.solve_covariance(np.c_[phi, phi[:, row]], sample_covariance(y[0]), snapshots=10)
    power = np.mean(abs(solution[0, row]) ** 2)
    assert found.solution[row] + found.solution[200] == pytest.approx(power, rel=0.1)


def test_a_batch_is_its_problems_in_any_shape_pieces_and_units():
    phi, y, *_ = draw_activity(80, 16, 10, 50, snr_db=10, batch=4)
    covariance = sample_covariance(y)
    covariance[3] = 0
    counts = np.array([10, 0, 4, 3])
    alone = [
        mmv.solve_covariance(phi, one, k, snapshots=50).solution
        for one, k in zip(covariance, counts, strict=True)
    ]
    assert_array_equal(np.count_nonzero(alone, axis=1), [10, 0, 4, 0])
    for given, scale, options in [
        (phi, 1, {"memory_limit": 1}),
        (csr_array(phi), 1e-20, {}),
        (np.stack([phi] * 4), 1e20, {}),
    ]:
        result = mmv.solve_covariance(given, scale * covariance, counts, snapshots=50, **options)
        assert_allclose(result.solution / scale, alone, rtol=1e-3)
    result = mmv.solve_covariance(
        np.stack([phi] * 2),
        covariance.reshape(2, 2, 16, 16),
        counts.reshape(2, 2),
        snapshots=[50, 50],
    )
    assert_allclose(result.solution, np.reshape(alone, (2, 2, 80)), rtol=1e-3)
    assert result.residual[1, 1] == 0
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert mmv.solve_covariance(phi, covariance[:0], snapshots=50).solution.shape == (0, 80)
    assert "rows       0 of 80" in str(mmv.solve_covariance(phi, covariance[3], snapshots=50))


def test_coloured_noise():
    phi, covariance, powers = planted()
    mix = np.eye(16) + 0.8 * np.eye(16, k=-1)
    given = mix @ phi, mix @ covariance @ mix.T
    result = mmv.solve_covariance(*given, snapshots=10**5, noise_cov=mix @ mix.T)
    assert_allclose(result.solution, powers, rtol=1e-3)


def test_too_few_iterations_are_reported():
    phi, covariance, _ = planted()
    with pytest.warns(mmv.ConvergenceWarning, match="1 of 1"):
        result = mmv.solve_covariance(phi, covariance[0], 3, snapshots=100, max_iter=2)
    assert result.iterations == 2
    assert result.status is mmv.Status.MAX_ITER


PHI, COVARIANCES, _ = planted()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariance": np.ones((16, 40))}, "for snapshots y, pass"),
        ({"phi": PHI.T}, "the transpose of phi would fit"),
        ({"phi": PHI[0]}, r"phi must have shape \(M, N\)"),
        ({"phi": np.stack([PHI] * 3)}, "do not broadcast"),
        ({"phi": aslinearoperator(PHI)}, "not an operator"),
        ({"covariance": PHI @ PHI.T}, "covariance is not Hermitian"),
        ({"covariance": COVARIANCES * [[[1]], [[-1]]]}, "problem 1 is not positive semidefinite"),
        ({"covariance": COVARIANCES * np.nan}, "covariance must be finite"),
        ({"snapshots": 0}, "snapshots must be"),
        ({"snapshots": None}, "snapshots must be"),
        ({"snapshots": [9, 9, 9]}, "one per problem"),
        ({"sparsity": 81}, "from 0 to 80"),
        ({"sparsity": "dominant"}, "sparsity must be a whole number"),
        ({"noise_std": -1}, "noise_std must be"),
        ({"false_alarm": 1}, "below 1"),
        ({"ridge": 1}, "ridge"),
    ],
)
def test_wrong_input_is_named(changes, message):
    given = {"phi": PHI, "covariance": COVARIANCES, "snapshots": 100} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        mmv.solve_covariance(**given)


def test_solve_names_it_where_the_rows_may_outnumber_the_measurements():
    phi, (y, *_), *_ = draw_activity(200, 30, 45, 64, snr_db=10)
    with pytest.raises(ValueError, match="solve_covariance"):
        mmv.solve(phi, y, 45)
    with pytest.warns(UserWarning, match="solve_covariance"):
        mmv.solve(phi, y, 30)
    assert "solve_covariance" in str(mmv.solve(phi, y, noise_std=0.4))
    assert "solve_covariance" in str(mmv.solve(phi, np.stack([y, y]), noise_std=0.4))
    phi, (y, *_), *_ = draw_activity(200, 30, 8, 64, snr_db=10)
    assert "solve_covariance" not in str(mmv.solve(phi, y))
