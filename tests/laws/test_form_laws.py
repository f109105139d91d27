"""Laws of the true optimum: the form of Φ does not matter, and neither does the limit of 256 rows.

Each Φ here has similar columns, and too many rows for a Gram matrix unless it is dense.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import mmv_gpu as mmv
from mmv_gpu._core.conjugate_fit import MANY_ROWS

K = 270


def band(n, width, turn=0.0):
    offsets = np.arange(-int(4 * width), int(4 * width) + 1)
    taps = np.exp(-0.5 * (offsets / width) ** 2)
    if turn:
        taps = taps * np.exp(1j * turn * offsets)
    return sp.diags_array(taps, offsets=offsets, shape=(n, n)).tocsr()


def blur(random, turn=0.0):
    """Φ, and the rows that may be true."""
    return band(2400, 1.6, turn), np.arange(4, 2396, 8)


def blur_in_two_dimensions(random):
    lines = np.arange(2, 88, 5)
    return sp.kron(band(90, 1.1), band(90, 1.1)).tocsr(), (90 * lines[:, None] + lines).ravel()


def twins(random, m=2100, n=2700, pairs=500):
    rows = random.integers(m, size=(n, 10))
    values = random.standard_normal((n, 10))
    rows[:pairs] = rows[-pairs:]
    values[:pairs] = values[-pairs:] + 0.15 * random.standard_normal((pairs, 10))
    phi = sp.csr_array((values.ravel(), (rows.ravel(), np.arange(n).repeat(10))), shape=(m, n))
    return phi, np.arange(pairs, n)


KINDS = {
    "blur": blur,
    "complex blur": lambda random: blur(random, turn=0.7),
    "2-D blur": blur_in_two_dimensions,
    "twins": twins,
}


class Planted(NamedTuple):
    phi: sp.csr_array
    y: np.ndarray
    rows: np.ndarray
    values: np.ndarray  # by least squares on the true rows
    residual: float


@cache
def planted(kind, k=K, noise=0.003, seed=0):
    random = np.random.default_rng(seed)
    phi, places = KINDS[kind](random)
    rows = np.sort(random.choice(places, k, replace=False))
    columns = phi[:, rows].toarray()
    y = columns @ (random.uniform(0.5, 2, (k, 2)) * random.choice([-1, 1], (k, 2)))
    parts = [1, 1j] if np.iscomplexobj(y) else [1]
    y = y + noise * y.std() * random.standard_normal((*y.shape, len(parts))) @ parts
    values = np.linalg.solve(columns.conj().T @ columns, columns.conj().T @ y)
    return Planted(phi, y, rows, values, np.linalg.norm(y - columns @ values) / np.linalg.norm(y))


def assert_is_the_fit_on_the_true_rows(result, truth, to_numpy=np.asarray):
    assert_array_equal(to_numpy(result.rows), truth.rows)
    assert_allclose(to_numpy(result.values), truth.values, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "sparsity"), [*product(KINDS, [K, K + 30]), ("blur", None), ("twins", None)]
)
def test_exact_data_gives_the_true_rows_whatever_the_count(kind, sparsity):
    truth = planted(kind, noise=0)
    result = mmv.solve(truth.phi, truth.y, sparsity)
    assert result.status == mmv.Status.EXACT
    assert_is_the_fit_on_the_true_rows(result, truth)


@pytest.mark.parametrize("kind", ["blur", "twins"])
@pytest.mark.parametrize("form", [sp.csr_array.toarray, sp.csr_array, aslinearoperator])
def test_the_form_of_phi_does_not_matter(kind, form):
    truth = planted(kind)
    assert_is_the_fit_on_the_true_rows(mmv.solve(form(truth.phi), truth.y, K), truth)


@pytest.mark.parametrize("kind", ["blur", "twins"])
def test_crossing_the_limit_of_rows_changes_little(kind):
    truth = planted(kind, k=MANY_ROWS - 6, seed=1)
    below, above = (mmv.solve(truth.phi, truth.y, k) for k in (MANY_ROWS, MANY_ROWS + 1))
    assert above.residual == pytest.approx(below.residual, rel=0.01)
    assert above.residual < truth.residual
    assert np.isin(truth.rows, above.rows).all()


def test_the_greedy_effort_takes_one_column_of_each_peak():
    truth = planted("blur")
    assert_is_the_fit_on_the_true_rows(mmv.solve(truth.phi, truth.y, K, effort="greedy"), truth)


def test_an_unknown_count_is_found_in_noise():
    truth = planted("twins")
    assert_is_the_fit_on_the_true_rows(mmv.solve(truth.phi, truth.y), truth)


def test_a_batch_among_similar_columns_is_its_problems(library):
    if library.name == "strict":
        pytest.skip("it has no sparse matrices")
    truth = planted("twins")
    y = library.array(np.stack([truth.y, np.zeros_like(truth.y), -truth.y]))
    solution = library.numpy(mmv.solve(truth.phi, y, K).solution)
    assert_allclose(solution[:, truth.rows], [truth.values * at for at in (1, 0, -1)], atol=1e-5)


def test_a_right_start_with_neighbouring_rows_is_kept():
    truth = planted("blur", noise=0)
    start = np.zeros((truth.phi.shape[1], 2))
    start[truth.rows] = truth.values
    start[truth.rows[:40] + 1] = 1
    result = mmv.solve(truth.phi, truth.phi @ start, K + 40, start=start)
    assert_allclose(result.solution, start, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [{"nonnegative": True}, {"include": [0, 1]}, {"ridge": 1e-7}, {"noise_std": 1e-6}],
    ids=str,
)
def test_the_options_hold_among_similar_columns(options):
    phi, _, rows, values, _ = planted("twins", noise=0)
    solution = np.zeros((phi.shape[1], 2))
    solution[rows] = abs(values)
    result = mmv.solve(phi, phi @ solution, K + len(options.get("include", [])), **options)
    assert_allclose(result.solution, solution, atol=1e-4)


def test_groups_of_similar_columns():
    random = np.random.default_rng(0)
    phi = band(2400, 1.6)
    solution = np.zeros((1200, 2, 2))
    solution[np.arange(4, 1196, 8)] = random.uniform(0.5, 2, (149, 2, 2))
    solution = solution.reshape(2400, 2)
    result = mmv.solve(phi, phi @ solution, 149, group_size=2)
    assert_allclose(result.solution, solution, atol=1e-8)


@pytest.mark.parametrize("max_iter", [1, 20])
def test_a_small_budget_still_keeps_the_count(max_iter):
    truth = planted("twins")
    with pytest.warns(mmv.ConvergenceWarning):
        result = mmv.solve(truth.phi, truth.y, K, max_iter=max_iter)
    misfit = np.linalg.norm(truth.y - truth.phi @ result.solution) / np.linalg.norm(truth.y)
    assert result.residual == pytest.approx(misfit)
    assert len(result.rows) <= K
    assert misfit < 0.9
