"""What holds for the true optimum under `nonnegative` and `sum_to_one`, against SciPy's NNLS."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator

import mmv_gpu as mmv
from mmv_gpu._core import subset
from mmv_gpu._methods.auto import route


def decays(random, m, n):
    return np.exp(-10.0 * np.arange(1, m + 1)[:, None] / np.geomspace(10, 2000, n))


def spectra(random, m, n):
    walks = np.cumsum(random.standard_normal((m, n + 3)), axis=0) / np.sqrt(m)
    return np.exp(walks[:, np.arange(n) % 3] + 0.1 * walks[:, 3:])


def peaks(random, m, n):
    return np.exp(-0.5 * ((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / 0.05) ** 2)


def uneven(random, m, n):
    return 1e4 * random.random((m, n)) * np.logspace(-1.5, 1.5, n)


def repeated(random, m, n):
    return random.random((m, n))[:, np.arange(n) % (n - 3)]


def gaussian(random, m, n):
    return random.standard_normal((m, n))


KINDS = pytest.mark.parametrize("kind", [decays, spectra, peaks, uneven, repeated])
SUMS = pytest.mark.parametrize("sum_to_one", [False, True])


def draw(kind, m, n, signals, batch=(), noise=0.01, seed=0):
    """Φ, and Y (*batch, M, J) from three columns in shares that sum to one."""
    random = np.random.default_rng(seed)
    phi = kind(random, m, n)
    shares = random.dirichlet(np.ones(3), (*batch, signals)).swapaxes(-1, -2)
    y = phi[:, [n // 8, n // 3, n - 2]] @ shares
    return phi, y + noise * y.std() * random.standard_normal(y.shape)


def optimum(phi, y, sum_to_one, ridge=0.0):
    """(N, J). On the simplex the residual is (Φ − y1ᵀ)s, whose least is an NNLS too."""
    if ridge:
        phi = np.vstack([phi, np.sqrt(ridge) * np.diag(np.linalg.norm(phi, axis=0))])
        y = np.pad(y, ((0, phi.shape[1]), (0, 0)))
    steps = 100 * phi.shape[1]
    if not sum_to_one:
        return np.transpose([nnls(phi, signal, maxiter=steps)[0] for signal in y.T])
    ones = np.full(phi.shape[1], np.abs(y).max())
    last = np.eye(len(phi) + 1)[-1]
    systems = [np.vstack([phi - signal[:, None], ones]) for signal in y.T]
    found = np.transpose([nnls(system, last, maxiter=steps)[0] for system in systems])
    return found / found.sum(axis=0)


def relative(phi, y, solution):
    return np.linalg.norm(y - phi @ solution, axis=(-2, -1)) / np.linalg.norm(y, axis=(-2, -1))


def count_of(solution):
    return int(solution.any(axis=-1).sum(axis=-1).max())


def assert_is_convex_optimum(result, phi, y, best, sum_to_one, rtol=1e-7):
    assert result.solution.min() >= 0
    assert_allclose(result.residual, relative(phi, y, best), rtol=rtol)
    assert_allclose(result.residual, relative(phi, y, result.solution), rtol=rtol)
    if sum_to_one:
        assert_allclose(result.solution.sum(axis=-2), 1)


# Where the count does not bind, the fit is the convex optimum


@KINDS
@SUMS
@pytest.mark.parametrize(
    ("m", "n", "signals"), [(32, 40, 1), (48, 60, 2), (40, 12, 1), (40, 12, 9)]
)
def test_the_convex_optimum_with_the_largest_count_and_the_least(kind, sum_to_one, m, n, signals):
    phi, y = draw(kind, m, n, signals, (12,))
    best = np.array([optimum(phi, one, sum_to_one) for one in y])
    for count in (min(m, n), best.any(axis=-1).sum(axis=-1)):
        result = mmv.solve(phi, y, count, nonnegative=True, sum_to_one=sum_to_one)
        assert_is_convex_optimum(result, phi, y, best, sum_to_one)


@SUMS
@pytest.mark.parametrize(("kind", "m", "n"), [(decays, 16, 20), (gaussian, 20, 6)])
def test_the_convex_optimum_on_every_library(library, sum_to_one, kind, m, n):
    phi, y = draw(kind, m, n, 2, (4,))
    best = np.array([optimum(phi, one, sum_to_one) for one in y])
    result = library.solve(phi, y, min(m, n), nonnegative=True, sum_to_one=sum_to_one)
    assert_is_convex_optimum(result, phi, y, best, sum_to_one)


@SUMS
@pytest.mark.parametrize("noise", [1e-4, 1e-6, 1e-8])
def test_the_convex_optimum_in_faint_noise(sum_to_one, noise):
    phi, y = draw(decays, 32, 40, 1, (20,), noise)
    best = np.array([optimum(phi, one, sum_to_one) for one in y])
    result = mmv.solve(phi, y, 32, nonnegative=True, sum_to_one=sum_to_one)
    assert_is_convex_optimum(result, phi, y, best, sum_to_one, rtol=1e-4)


@SUMS
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("kind", "m", "n"), [(spectra, 30, 40), (uneven, 30, 12), (decays, 32, 12)]
)
def test_an_exact_optimum_holds_no_idle_row(sum_to_one, dtype, kind, m, n):
    phi, y = (array.astype(dtype) for array in draw(kind, m, n, 2, (5,), noise=0))
    result = mmv.solve(phi, y, min(m, n), nonnegative=True, sum_to_one=sum_to_one)
    assert_array_equal(result.status, mmv.Status.EXACT)
    assert_array_equal(result.support.sum(axis=1), 3)


@SUMS
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("n", [route.FEW_COLUMNS, route.FEW_COLUMNS + 1])
@pytest.mark.parametrize("kind", [decays, peaks])
def test_the_convex_optimum_with_and_without_a_gram_matrix(sum_to_one, form, n, kind):
    phi, y = draw(kind, 40, n, 1)
    result = mmv.solve(form(phi), y, 30, nonnegative=True, sum_to_one=sum_to_one)
    assert_is_convex_optimum(result, phi, y, optimum(phi, y, sum_to_one), sum_to_one, rtol=1e-6)


@SUMS
def test_the_convex_optimum_with_more_rows_than_are_moved(sum_to_one):
    random = np.random.default_rng(0)
    phi = sp.random_array((700, 800), density=0.01, rng=random).toarray()
    y = phi[:, :150] @ random.dirichlet(np.ones(150), 1).T - 1e-4
    best = optimum(phi, y, sum_to_one)
    assert route.MOST_MOVED < count_of(best) < 199
    result = mmv.solve(phi, y, 199, nonnegative=True, sum_to_one=sum_to_one)
    assert_is_convex_optimum(result, phi, y, best, sum_to_one)


@SUMS
@pytest.mark.parametrize(
    "options", [{"ridge": 1e-3}, {"include": [0, 5]}, {"group_size": 2}, {"effort": "fast"}]
)
def test_the_convex_optimum_with_other_options(sum_to_one, options):
    phi, y = draw(spectra, 40, 36, 2)
    best = optimum(phi, y, sum_to_one, options.get("ridge", 0))
    count = 36 // options.get("group_size", 1)
    result = mmv.solve(phi, y, count, nonnegative=True, sum_to_one=sum_to_one, **options)
    assert_allclose(result.solution, best, atol=1e-8)
    assert result.support[options.get("include", [])].all()


@SUMS
def test_a_stack_of_matrices_of_which_only_some_bind(sum_to_one):
    phi, y = map(np.array, zip(*(draw(spectra, 24, 30, 9, seed=s) for s in range(6)), strict=True))
    best = np.array([optimum(*pair, sum_to_one) for pair in zip(phi, y, strict=True)])
    counts = np.where(np.arange(6) % 2, 3, best.any(axis=-1).sum(axis=-1).clip(max=24))
    options = {"nonnegative": True, "sum_to_one": sum_to_one}
    alone = [mmv.solve(*one, **options).solution for one in zip(phi, y, counts, strict=True)]
    assert_allclose(mmv.solve(phi, y, counts, **options).solution, alone, atol=1e-8)


def test_a_stack_of_which_one_problem_outlasts_the_first_sample_of_signals():
    random = np.random.default_rng(0)
    phi = random.standard_normal((3, 16, 6))
    truth = random.uniform(1, 2, (3, 6, 3))
    truth[1, 2:] = 0
    result = mmv.solve(phi, phi @ truth, 2, nonnegative=True)
    assert_allclose(result.solution[1], truth[1], atol=1e-9)


def test_an_exact_fit_takes_in_no_column_for_rounding_alone(monkeypatch):
    """Among dependent columns such a fit would grow until it overflowed."""
    largest = []
    original = subset.active_set

    def watched(*arguments):
        x = original(*arguments)
        largest.append(np.abs(x).max())
        return x

    monkeypatch.setattr(subset, "active_set", watched)
    random = np.random.default_rng(6)
    phi = random.standard_normal((10, 30))
    phi[:, 0] = phi[:, -1]
    y = random.standard_normal((10, 20))
    mmv.solve(phi, y, 1, nonnegative=True, weights=random.uniform(0.2, 2, y.shape))
    assert np.max(largest) < 1e6


def test_no_search_is_paid_for_where_the_count_does_not_bind(monkeypatch):
    monkeypatch.delattr("mmv_gpu._methods.auto.search.find_rows")
    phi, y = draw(decays, 32, 40, 1, (50,))
    assert mmv.solve(phi, y, 12, nonnegative=True).support.any(axis=1).all()


# Allowing more rows never fits worse, and a path is as good as a solve


@SUMS
@pytest.mark.parametrize(
    ("kind", "signals"),
    [
        *product([decays, spectra, peaks, uneven, repeated], [1, 20]),
        (decays, 2 * route.SAMPLED_SIGNALS),
        (spectra, 2 * route.SAMPLED_SIGNALS + 1),
    ],
)
def test_more_rows_never_fit_worse_and_a_path_keeps_up(kind, sum_to_one, signals):
    phi, y = draw(kind, 24, 30, signals, seed=signals)
    options = {"nonnegative": True, "sum_to_one": sum_to_one}
    results = [mmv.solve(phi, y, count, **options) for count in range(1, 7)]
    residuals = np.array([result.residual for result in results])
    assert_allclose(residuals, [relative(phi, y, result.solution) for result in results])
    assert (residuals[1:] <= 1.002 * residuals[:-1]).all()
    path = mmv.solve_path(phi, y, 6, **options)
    assert_allclose(path.residual, relative(phi, y, path.solution))
    assert (path.residual <= 1.002 * residuals).all()


@pytest.mark.parametrize("signals", [route._SIGNED_SIGNALS, route._SIGNED_SIGNALS + 1])
@pytest.mark.parametrize("seed", range(3))
def test_rows_that_the_signs_cost_are_made_good(seed, signals):
    random = np.random.default_rng(seed)
    phi = decays(random, 32, 60)
    shares = random.random((3, signals)) * (random.random((3, signals)) < [[1], [1], [0.3]])
    y = np.abs(phi[:, [4, 20, 55]] @ shares + 0.01 * random.standard_normal((32, signals)))
    residuals = np.array([mmv.solve(phi, y, k, nonnegative=True).residual for k in (3, 4, 5)])
    assert (residuals[1:] <= 1.002 * residuals[:-1]).all()


@SUMS
@pytest.mark.parametrize("kind", [decays, spectra])
def test_greedy_fits_and_their_path_meet_the_constraints(kind, sum_to_one):
    phi, y = draw(kind, 32, 60, 2)
    options = {"nonnegative": True, "sum_to_one": sum_to_one, "effort": "greedy"}
    path = mmv.solve_path(phi, y, 6, **options)
    assert (path.support.sum(axis=1) <= np.arange(1, 7)).all()
    alone = [relative(phi[:, [n]], y, optimum(phi[:, [n]], y, sum_to_one)) for n in range(60)]
    assert path.residual[0] == pytest.approx(min(alone))
    for solution in [*path.solution, mmv.solve(phi, y, 6, **options).solution]:
        rows = solution.any(axis=1)
        assert_allclose(solution[rows], optimum(phi[:, rows], y, sum_to_one), atol=1e-7)


@SUMS
@pytest.mark.parametrize("kind", [decays, spectra])
def test_more_rows_seldom_fit_worse_in_a_batch(kind, sum_to_one):
    phi, y = draw(kind, 32, 60, 1, (200,))
    options = {"nonnegative": True, "sum_to_one": sum_to_one}
    residuals = np.array([mmv.solve(phi, y, count, **options).residual for count in range(1, 7)])
    assert np.mean(residuals[1:] > 1.002 * residuals[:-1]) <= 0.002


@pytest.mark.parametrize("limit", [route.MOST_SWAPPED, route.MOST_MOVED])
def test_more_rows_fit_better_across_a_limit(limit):
    random = np.random.default_rng(limit)
    phi = random.random((2 * limit, 3 * limit))
    y = phi @ random.random((3 * limit, 2))
    counts = [limit - limit // 16, limit, limit + limit // 16]
    residuals = [mmv.solve(phi, y, count, nonnegative=True).residual for count in counts]
    assert residuals[2] <= residuals[1] <= residuals[0]


# Including rows that the answer has anyway changes nothing


@KINDS
@SUMS
@pytest.mark.parametrize("count", [3, 24, None])
def test_including_rows_of_the_answer_changes_nothing(kind, sum_to_one, count):
    phi, y = draw(kind, 24, 30, 3)
    options = {"nonnegative": True, "sum_to_one": sum_to_one}
    result = mmv.solve(phi, y, count, **options)
    for rows in (result.rows[:1], result.rows):
        included = mmv.solve(phi, y, count, include=rows, **options)
        assert included.residual <= result.residual * (1.002 if len(rows) == 1 else 1 + 1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("signals", [1, 30])
@pytest.mark.parametrize(
    "options",
    [
        {"sparsity": 4, "include": range(4)},
        {"sparsity": 4},
        {"include": range(4)},
        {"include": [3]},
        {},
    ],
)
def test_shade_takes_its_share(unit, signals, options):
    random = np.random.default_rng(signals)
    phi = unit * np.column_stack([random.random((50, 3)), np.zeros(50)])
    shares = random.dirichlet(np.full(4, 3), signals).T
    result = mmv.solve(phi, phi @ shares, nonnegative=True, sum_to_one=True, **options)
    assert_allclose(result.solution, shares, atol=1e-9)


@pytest.mark.parametrize("spectra", [8, 80])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_shade_is_counted_among_many_spectra(spectra, noise):
    random = np.random.default_rng(spectra)
    phi = np.column_stack([random.random((50, spectra)), np.zeros(50)])
    y = phi[:, -4:] @ random.dirichlet(np.full(4, 3), 5).T + noise * random.standard_normal((50, 5))
    result = mmv.solve(phi, y, nonnegative=True, sum_to_one=True)
    assert_array_equal(result.rows, np.arange(spectra - 3, spectra + 1))
