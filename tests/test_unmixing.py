"""`sum_to_one`, and the search where the constraints bind, against SciPy's NNLS."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator

import mmv_gpu as mmv
from mmv_gpu._devices import home_of
from mmv_gpu._linalg.nonnegative import System, active_set
from mmv_gpu._linalg.trial_fits import Candidates, Optimum, trial_fits

SIMPLEX = {"nonnegative": True, "sum_to_one": True}


def image(seed, pixels=30, materials=3, variants=6, bands=24):
    """A library of several spectra of each material, and pixels that none of them matches."""
    random = np.random.default_rng(seed)

    def smooth(*shape):
        return np.cumsum(random.standard_normal((bands, *shape)), axis=0) / bands**0.5

    means = np.exp(smooth(materials, 1))
    library = (means * np.exp(0.1 * smooth(materials, variants))).reshape(bands, -1)
    shares = random.dirichlet(np.full(materials, 0.4), pixels).T
    y = (means * np.exp(0.1 * smooth(materials, pixels)) * shares).sum(axis=1)
    return library, y + 0.003 * random.standard_normal(y.shape)


def fit(columns, y, sum_to_one=False, ridge=0.0):
    """The coefficients. On the simplex the residual is (Φ − y1ᵀ)s, whose least is an NNLS too."""
    penalty = ridge**0.5 * np.diag(np.linalg.norm(columns, axis=0))
    columns, y = np.vstack([columns, penalty]), np.pad(y, ((0, len(penalty)), (0, 0)))
    if not sum_to_one:
        return np.transpose([nnls(columns, one)[0] for one in y.T])
    ones, last = np.ones(len(penalty)), np.eye(len(y) + 1)[-1]
    found = np.transpose([nnls(np.vstack([columns - one[:, None], ones]), last)[0] for one in y.T])
    return found / found.sum(axis=0)


def greedy(phi, y, count, by_correlation=False, sum_to_one=False):
    """The relative residuals of forward selection, at 1 to `count` columns."""

    def residual(rows):
        return y - phi[:, rows] @ fit(phi[:, rows], y, sum_to_one)

    rows, left, found = [], y, []
    for _ in range(count):
        others = [row for row in range(phi.shape[1]) if row not in rows]
        if by_correlation:
            unit = phi[:, others] / np.linalg.norm(phi[:, others], axis=0)
            scores = np.linalg.norm((unit.T @ left).clip(0), axis=1)
        else:
            scores = [-np.linalg.norm(residual([*rows, row])) for row in others]
        rows.append(others[np.argmax(scores)])
        left = residual(rows)
        found.append(np.linalg.norm(left) / np.linalg.norm(y))
    return np.array(found)


def assert_optimal_on_its_rows(phi, y, solution, **model):
    rows = solution.any(axis=1)
    assert rows.any()
    assert solution.min() >= 0
    assert_allclose(solution[rows], fit(phi[:, rows], y, **model), atol=1e-7)
    if model.get("sum_to_one"):
        assert_allclose(solution.sum(axis=0), 1, atol=1e-12)


def system_of(atoms, weights, on):
    """For a sum of one with these `weights`, if any."""
    if weights is None:
        return System(on(atoms @ atoms.mT), None, None, 1e-14)
    gram = atoms @ atoms.mT + weights.mT * weights
    return System(on(gram), on(weights), on(np.ones(len(atoms))), 1e-14)


def weighted_fit(atoms, y, weights):
    """(J, R), for one problem's atoms (R, M), signals (J, M) and weights (1, R) or None."""
    if weights is None:
        return fit(atoms.T, y.T).T
    return fit(atoms.T / weights, y.T, True).T / weights


@pytest.mark.parametrize(
    "form", [active_set, active_set.__wrapped__], ids=["fastest", "definition"]
)
@given(seed=st.integers(0, 2**32), rows=st.integers(1, 9), sums=st.booleans(), cold=st.booleans())
def test_the_active_set_method(library, form, seed, rows, sums, cold):
    random = np.random.default_rng(seed)
    atoms, y = random.random((2, 1, rows, 12)), random.random((2, 1, 4, 12)) - 0.2
    weights = random.uniform(0.2, 3, (2, 1, 1, rows)) if sums else None
    start = random.standard_normal((2, 1, 4, rows)) * (not cold)
    backend, on = home_of(library.array(y)), library.array
    with backend.context():
        given = map(on, (start, (y - start @ atoms) @ atoms.mT, np.full((2, 1, 4), 1e-13)))
        x = library.numpy(form(backend, system_of(atoms, weights, on), *given, rows))
    for at in range(2):
        expected = weighted_fit(atoms[at, 0], y[at, 0], weights[at, 0] if sums else None)
        assert_allclose(x[at, 0], expected, atol=1e-9)


@pytest.mark.parametrize("sums", [False, True])
def test_trial_fits_are_exact_and_their_gains_are_sure(library, sums):
    random = np.random.default_rng(0)
    atoms, y = random.random((1, 1, 9, 12)), random.random((1, 1, 5, 12))
    weights = random.uniform(0.5, 2, (1, 1, 1, 9)) if sums else None
    subsets = [[0, 1, 2], [0, 1], [1], [0, 2, 3], [0, 1, 2, 3]]

    def fitted(rows):
        x = np.zeros((1, 1, 5, 9))
        x[..., rows] = weighted_fit(
            atoms[0, 0, rows], y[0, 0], weights[0, 0][:, rows] if sums else None
        )
        return x

    def misfit(rows):
        return np.sum((y - fitted(rows) @ atoms) ** 2)

    backend, on = home_of(library.array(y)), library.array
    own = atoms[:, :, :4]
    system = system_of(own, weights[..., :4] if sums else None, on)
    x = fitted(subsets[0])[..., :4]
    optimum = Optimum(on(x), on((y - x @ own) @ own.mT), on(np.full((1, 1, 5), 1e-13)))
    gram = system_of(atoms, weights, np.asarray).gram
    lengths = np.diagonal(gram, axis1=2, axis2=3)[:, :, None].copy()
    given = map(on, (y @ atoms.mT, gram[:, :, :4], lengths))
    candidates = Candidates(*given, on(weights) if sums else None)
    is_allowed = on(np.array([[np.isin(range(4), rows) for rows in subsets]]))
    with backend.context():
        falls, gains = map(
            library.numpy, trial_fits(backend, system, optimum, is_allowed, candidates)
        )
        defined = trial_fits.__wrapped__(backend, system, optimum, is_allowed, candidates)
        assert_allclose(gains, library.numpy(defined[1]), atol=1e-9)
    assert_allclose(falls[0], [misfit(subsets[0]) - misfit(rows) for rows in subsets], atol=1e-9)
    true = np.array([[misfit(rows) - misfit([*rows, n]) for n in range(4, 9)] for rows in subsets])
    assert (gains[0, :, 4:] <= true + 1e-9).all()
    assert_allclose(np.max(gains[0, :, 4:] / true), 1)  # where the free entries stay the same


@pytest.mark.parametrize("sparsity", [1, 4, None, "dominant"])
@pytest.mark.parametrize(("sum_to_one", "ridge"), [(True, 0), (True, 0.01), (False, 0.01)])
def test_the_fit_is_the_constrained_optimum(sparsity, sum_to_one, ridge):
    phi, y = image(0, pixels=8, variants=3, bands=12)
    phi, y = 50 * phi * np.linspace(0.5, 2, 9), 50 * y
    y[:, 0] = 0
    model = {"sum_to_one": sum_to_one, "ridge": ridge}
    result = mmv.solve(phi, y, sparsity, nonnegative=True, **model)
    assert_optimal_on_its_rows(phi, y, result.solution, **model)
    assert result.residual == pytest.approx(
        np.linalg.norm(y - phi @ result.solution) / np.linalg.norm(y)
    )


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize(("seed", "pixels"), [(1, 1), (2, 12), (3, 40)])
def test_greedy_nnls_is_never_better(sum_to_one, seed, pixels):
    phi, y = image(seed, pixels)
    bar = greedy(phi, y, 8, sum_to_one=sum_to_one)
    bar = bar if sum_to_one else np.minimum(bar, greedy(phi, y, 8, by_correlation=True))
    options = {"nonnegative": True, "sum_to_one": sum_to_one}
    alone = [mmv.solve(phi, y, count, **options).residual for count in range(1, 9)]
    path = mmv.solve_path(phi, y, 8, **options)
    assert (np.maximum(alone, path.residual) <= bar * (1 + 1e-7)).all()
    assert (np.diff(path.residual) <= 0).all()
    assert (path.support.sum(axis=1) <= np.arange(1, 9)).all()
    for solution in path.solution:
        assert_optimal_on_its_rows(phi, y, solution, sum_to_one=sum_to_one)


def test_nor_where_random_columns_only_fit_noise():
    random = np.random.default_rng(0)
    phi = random.standard_normal((20, 30))
    y = phi[:, :2] @ random.random((2, 24)) + 0.1 * random.standard_normal((20, 24))
    assert mmv.solve(phi, y, 6, nonnegative=True).residual <= greedy(phi, y, 6)[-1] * (1 + 1e-7)


def test_a_large_image_keeps_a_material_that_one_pixel_has():
    phi, y = image(4, pixels=700, variants=2)
    phi = np.column_stack([phi, np.eye(24)[5]])
    y[:, 1] = 30 * phi[:, -1]
    result = mmv.solve(phi, y, 5, nonnegative=True)
    assert result.support[-1]
    assert result.residual <= greedy(phi, y, 5)[-1] * (1 + 1e-7)


@pytest.mark.parametrize("sum_to_one", [False, True])
def test_the_dominant_spectra_are_of_every_material(sum_to_one):
    phi, y = image(5, pixels=300, variants=10, bands=50)
    result = mmv.solve(phi, y, "dominant", nonnegative=True, sum_to_one=sum_to_one)
    assert result.support.sum() <= 5
    assert result.support.reshape(3, 10).any(axis=1).all()


@pytest.mark.parametrize("sparsity", [4, 7, None, "dominant"])
def test_exact_abundances(sparsity):
    random = np.random.default_rng(0)
    phi, truth = random.random((30, 50)) * np.logspace(-1, 1, 50), np.zeros((50, 6))
    truth[[3, 17, 30, 44]] = random.dirichlet(np.ones(4), 6).T
    result = mmv.solve(phi, phi @ truth, sparsity, **SIMPLEX)
    assert_allclose(result.solution, truth, atol=1e-11)
    assert_array_equal(result.support, truth.any(axis=1))
    assert result.status == mmv.Status.EXACT


@pytest.mark.parametrize("sparsity", [[2, 3, 4], None, "dominant"])
def test_a_batch_with_a_zero_image_is_solved_as_its_members(library, sparsity):
    if library.name == "strict" and sparsity == "dominant":
        pytest.skip("a path is slow uncompiled, and makes the same moves")
    phi, y = image(6, pixels=6, variants=2, bands=12)
    batch = np.stack([y[:, :3], 0 * y[:, :3], 1e3 * y[:, 3:]])
    result = library.solve(phi, batch, sparsity, effort="fast", **SIMPLEX)
    for at, one in enumerate(batch):
        assert_optimal_on_its_rows(phi, one, result.solution[at], sum_to_one=True)
        alone = mmv.solve(
            phi,
            one,
            sparsity[at] if isinstance(sparsity, list) else sparsity,
            effort="fast",
            **SIMPLEX,
        )
        assert_allclose(result.solution[at], alone.solution, atol=1e-8)


def test_shade_and_multiples_of_a_spectrum_count_on_the_simplex(library):
    phi = np.random.default_rng(0).random((10, 6))
    phi[:, 4], phi[:, 5] = 0, 3 * phi[:, 1]
    y = np.column_stack([0.4 * phi[:, 1], 2 * phi[:, 1]])
    result = library.solve(phi, y, 2, **SIMPLEX)
    assert_array_equal(np.flatnonzero(result.support), [4, 5])
    assert_allclose(phi @ result.solution, y, atol=1e-12)


@pytest.mark.parametrize("sparsity", [2, 3, None])
@pytest.mark.parametrize("options", [{"include": [1, 7]}, {"group_size": 2}])
def test_the_simplex_with_included_rows_or_groups(sparsity, options):
    phi, y = image(7, pixels=6, variants=4, bands=16)
    result = mmv.solve(phi, y, sparsity, **SIMPLEX, **options)
    rows = result.support
    assert rows[options.get("include", [])].all()
    assert sparsity is None or rows.sum() <= sparsity * options.get("group_size", 1)
    assert_allclose(result.solution[rows], fit(phi[:, rows], y, True), atol=1e-7)


def test_the_simplex_with_what_is_known_of_the_noise():
    (phi, y), random = image(8, pixels=5), np.random.default_rng(0)
    weights = random.uniform(0.1, 3, y.shape) * (random.random(y.shape) > 0.2)
    mix = np.eye(24) + 0.2 * random.standard_normal((24, 24))
    masked = np.ma.masked_array(y, weights == 0)
    cases = [
        (mmv.solve(phi, y, 4, weights=weights, **SIMPLEX), map(np.diag, weights.T**0.5)),
        (mmv.solve(phi, masked, 4, **SIMPLEX), map(np.diag, weights.T > 0)),
        (mmv.solve(phi, y, 4, noise_cov=mix @ mix.T, **SIMPLEX), [np.linalg.inv(mix)] * 5),
    ]
    for result, whiteners in cases:
        for at, whitener in enumerate(whiteners):
            expected = fit(whitener @ phi[:, result.support], whitener @ y[:, [at]], True)
            assert_allclose(result.solution[result.support, at], expected[:, 0], atol=1e-7)


def test_the_simplex_with_a_matrix_for_each_signal(library):
    phi, y = image(9, pixels=4)
    phis = phi * np.random.default_rng(0).uniform(0.9, 1.1, (4, 1, 18))
    result = library.solve_jsm2(phis, y, 4, **SIMPLEX)
    for at, one in enumerate(phis):
        expected = fit(one[:, result.support], y[:, [at]], True)
        assert_allclose(result.solution[result.support, at], expected[:, 0], atol=1e-7)


@pytest.mark.parametrize("sparsity", [4, None])
def test_the_simplex_with_an_operator(sparsity):
    phi, y = image(10, pixels=6, variants=10)
    result = mmv.solve(aslinearoperator(phi), y, sparsity, **SIMPLEX)
    assert_optimal_on_its_rows(phi, y, result.solution, sum_to_one=True)
    assert result.residual <= 1.2 * mmv.solve(phi, y, int(result.support.sum()), **SIMPLEX).residual


def mixtures(bands, spectra, materials, pixels, seed=0):
    random = np.random.default_rng(seed)
    phi, truth = random.random((bands, spectra)), np.zeros((spectra, pixels))
    truth[:materials] = random.dirichlet(np.ones(materials), pixels).T
    return phi, phi @ truth, truth


@pytest.mark.parametrize(("bands", "pixels"), [(4, 1), (4, 20), (4, 400), (1, 3), (9, 3)])
def test_the_sum_settles_one_material_more_than_there_are_bands(library, bands, pixels):
    phi, y, truth = mixtures(bands, bands + 1, bands + 1, pixels)
    assert_allclose(library.solve(phi, y, bands + 1, **SIMPLEX).solution, truth, atol=1e-8)


def test_the_sum_is_one_more_equation_for_a_path_a_batch_and_missing_bands():
    phi, y, truth = mixtures(4, 5, 5, 20)
    assert_allclose(mmv.solve_path(phi, y, 5, **SIMPLEX).solution[-1], truth, atol=1e-9)
    batch = mmv.solve(phi, y.T[:, :, None], 5, **SIMPLEX)
    assert_allclose(batch.solution[..., 0].T, truth, atol=1e-9)
    longer = (np.pad(one, ((0, 2), (0, 0)), constant_values=np.nan) for one in (phi, y))
    result = mmv.solve(*longer, 5, weights=np.arange(6) < 4, **SIMPLEX)
    assert_allclose(result.solution, truth, atol=1e-9)


def test_the_sum_moves_the_limit_and_the_warning_by_one():
    phi, y, truth = mixtures(4, 7, 4, 20)
    assert_allclose(mmv.solve(phi, y, 4, **SIMPLEX).solution, truth, atol=1e-9)
    with pytest.warns(UserWarning, match="reaches the rank"):
        mmv.solve(phi, y, 5, **SIMPLEX)
    with pytest.raises(ValueError, match="from 0 to 5, not 6"):
        mmv.solve(phi, y, 6, **SIMPLEX)


@pytest.mark.parametrize("materials", [2, 3, 4])
@pytest.mark.parametrize("options", [{}, {"noise_std": 1e-3}, {"sparsity": "dominant"}])
def test_the_count_may_reach_the_number_of_bands(materials, options):
    for seed in range(4):
        phi, y, truth = mixtures(4, 6, materials, 50, seed)
        y = y + 1e-3 * np.random.default_rng(seed).standard_normal(y.shape)
        assert_array_equal(mmv.solve(phi, y, **options, **SIMPLEX).support, truth.any(axis=1))
