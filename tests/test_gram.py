"""`solve_gram`, against `solve` on the data behind the sums and against formulas written out."""

import re
from pathlib import Path

import numpy as np
import pytest

import mmv_gpu as mmv

N = 40


def data(m, *, complex_=False, noise=0.05, signals=3, seed=0):
    """Φ with columns in very different units, and Y from five of them."""
    random = np.random.default_rng(seed)

    def normal(*shape):
        return random.normal(size=shape) + (1j * random.normal(size=shape) if complex_ else 0)

    phi = normal(m, N) + 0.3 * normal(m, 1)
    values = normal(5, signals)
    y = phi[:, [2, 3, 11, 20, 33]] @ (values + np.sign(values)) + noise * normal(m, signals)
    return phi * 10 ** random.uniform(-4, 4, N), y


def sums(phi, y):
    over = None if y.ndim < 3 else (-2, -1)
    known = {"energy": np.sum(abs(y) ** 2, axis=over), "samples": len(phi)}
    return phi.conj().T @ phi, phi.conj().T @ y, known


def assert_same(found, expected, phi, numpy=np.asarray, tolerance=1e-7):
    np.testing.assert_array_equal(numpy(found.rows), expected.rows)
    error = numpy(found.solution) - expected.solution
    assert np.linalg.norm(phi @ error) <= tolerance * np.linalg.norm(phi @ expected.solution)
    residual = found.residual if isinstance(found.residual, float) else numpy(found.residual)
    np.testing.assert_allclose(residual, expected.residual, atol=tolerance)


@pytest.mark.parametrize("sparsity", [5, None])
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("m", [25, 300])
def test_the_answer_is_that_of_the_data(library, m, complex_, sparsity):
    phi, y = data(m, complex_=complex_)
    gram, correlations, known = sums(phi, y)
    correlations = library.array(correlations)
    found = mmv.solve_gram(library.array(gram), correlations, sparsity, **known)
    assert type(found.values) is type(correlations)
    assert_same(found, mmv.solve(phi, y, sparsity), phi, library.numpy, tolerance=1e-4)


@pytest.mark.parametrize("shape", [(), (1,), (4, 3), (2, 2, 3)])
@pytest.mark.parametrize("sparsity", [5, None])
def test_vectors_and_batches(shape, sparsity):
    phi, y = data(100, signals=int(np.prod(shape)))
    y = y[:, 0] if shape == () else np.moveaxis(y.reshape(100, *shape), 0, -2)
    gram, correlations, known = sums(phi, y)
    found = mmv.solve_gram(gram, correlations, sparsity, **known)
    assert found.solution.shape == correlations.shape
    assert_same(found, mmv.solve(phi, y, sparsity), phi)


def test_pieces_of_a_batch_keep_their_own_energies(library):
    phi, y = data(100, signals=6)
    y = y.T[:, :, None] * np.array([1, 1e-8, 0, 1e8, 3, 1])[:, None, None]
    gram, correlations, known = sums(phi, y)
    known["energy"] = library.array(known["energy"])
    found = mmv.solve_gram(gram, library.array(correlations), **known, memory_limit=2**17)
    assert_same(found, mmv.solve(phi, y), phi, library.numpy, tolerance=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"sparsity": 4, "group_size": 2},
        {"sparsity": 6, "include": [0]},
        {"sparsity": 5, "ridge": 0.1},
        {"sparsity": 5, "nonnegative": True},
        {"sparsity": 5, "method": "somp"},
        {"sparsity": 5, "effort": "greedy", "backend": "torch"},
        {"sparsity": "dominant"},
        {"noise_std": 0.05},
        {"tol": 0.4},
        {"sparsity": 8, "shrink": True},
        {"ridge": 0.01},
        {"probability": True},
        {"sparsity": 5, "start": np.ones((N, 3))},
    ],
    ids=str,
)
def test_options_mean_what_they_do_in_solve(options):
    if "backend" in options:
        pytest.importorskip(options["backend"])
    phi, y = data(100)
    gram, correlations, known = sums(phi, y)
    found = mmv.solve_gram(gram, correlations, **known, **options)
    assert_same(found, mmv.solve(phi, y, **options), phi)


@pytest.mark.parametrize("sparsity", [5, None])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_zero_and_dependent_columns(dtype, sparsity):
    phi, y = data(100)
    phi[:, [0, 17]] = 0
    phi[:, 5] = 3 * phi[:, 6]
    gram, correlations, known = sums(phi.astype(dtype), y.astype(dtype))
    found = mmv.solve_gram(gram, correlations, sparsity, **known)
    assert found.values.dtype == dtype
    assert_same(found, mmv.solve(phi, y, sparsity), phi, tolerance=1e-4)


@pytest.mark.parametrize("m", [25, 300])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exact_data_gets_no_row_for_its_rounding(m, dtype):
    for seed in range(5):
        phi, y = data(m, noise=0, seed=seed)
        gram, correlations, known = sums(phi.astype(dtype), y.astype(dtype))
        found = mmv.solve_gram(gram, correlations, **known)
        assert found.rows.tolist() == [2, 3, 11, 20, 33]
        assert found.status == mmv.Status.EXACT


@pytest.mark.parametrize("stored", [np.float32, np.float64])
def test_a_long_sum_in_single_precision_is_ordinary(stored):
    phi, y = data(20_000)
    phi[:, 25:30] = phi[:, 4:9] / 3 + phi[:, 5:10] * (phi[0, 4:9] / phi[0, 5:10])
    gram = np.zeros((N, N), np.float32)
    for row in phi.astype(np.float32):
        gram += np.outer(row, row)
    _, correlations, known = sums(phi / 7**0.5, y / 7**0.5)
    found = mmv.solve_gram(gram.astype(stored) / 7, correlations.astype(stored), 5, **known)
    assert_same(found, mmv.solve(phi, y, 5), phi, tolerance=1e-3)


@pytest.mark.parametrize("m", [25, 300])
def test_without_energy_the_residual_is_unknown(m):
    phi, y = data(m)
    gram, correlations, _ = sums(phi, y)
    expected = mmv.solve(phi, y, 5)
    for given in (correlations, correlations[None]):
        found = mmv.solve_gram(gram, given, 5)
        np.testing.assert_allclose(np.squeeze(found.solution), expected.solution, rtol=1e-6)
        assert np.isnan(found.residual).all()
        assert np.all(found.status == mmv.Status.CONVERGED)
        assert "unknown; give solve_gram the energy" in str(found)


@pytest.mark.parametrize("mixture", [np.diag([20.0] + [1] * 7), np.ones((8, 8)) + np.eye(8)])
def test_the_count_in_noise_that_differs_between_the_signals(mixture):
    for seed in range(8):
        phi, y = data(300, noise=0, signals=8, seed=seed)
        y += 0.1 * np.random.default_rng(100 + seed).normal(size=y.shape) @ mixture
        gram, correlations, known = sums(phi, y)
        assert_same(mmv.solve_gram(gram, correlations, **known), mmv.solve(phi, y), phi)


def test_a_full_fit_without_energy_is_not_called_exact():
    gram, correlations, _ = sums(*data(300))
    found = mmv.solve_gram(gram, correlations, N)
    np.testing.assert_allclose(found.solution, np.linalg.solve(gram, correlations), rtol=1e-5)
    assert found.status == mmv.Status.CONVERGED


def test_more_rows_than_the_rank_are_a_warning():
    gram, correlations, _ = sums(*data(25))
    with pytest.warns(UserWarning, match=r"rank of phi \(25\)"):
        mmv.solve_gram(gram, correlations, 30)


def test_sums_of_nothing():
    found = mmv.solve_gram(np.zeros((4, 4)), np.zeros(4), energy=2.0, samples=9)
    assert found.rows.size == 0
    assert found.residual == 1


def test_the_manuals_example(capsys):
    page = (Path(__file__).parents[1] / "docs" / "gram.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(code, {})
    assert code.endswith(f"# {capsys.readouterr().out}")


def changed(matrix, at, factor):
    matrix = matrix.copy()
    matrix[at] *= factor
    return matrix


GRAM, CORRELATIONS, KNOWN = sums(*data(100))
SINGULAR = sums(*data(25))[0]
BOTH_SIDES = ([1, 2], [2, 1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"gram": GRAM[:, :-1]}, "square"),
        ({"gram": GRAM[None]}, "square"),
        ({"gram": np.triu(GRAM)}, "not symmetric"),
        ({"gram": GRAM * (1 + 0.1j)}, "not Hermitian"),
        ({"gram": changed(GRAM, (3, 3), -1)}, r"semidefinite.* at \[3, 3\]"),
        ({"gram": changed(GRAM, (3, 3), 0)}, r"semidefinite.* at \[3, 3\]"),
        ({"gram": changed(GRAM, BOTH_SIDES, 1e3)}, "semidefinite.*eigenvalue"),
        ({"gram": changed(SINGULAR, np.diag_indices(N), 0.998)}, "semidefinite.*eigenvalue"),
        ({"gram": changed(GRAM, (3, 4), np.nan)}, r"gram must be finite.*\[3, 4\]"),
        ({"gram": SINGULAR}, "do not belong"),
        ({"correlations": CORRELATIONS.T}, "transpose"),
        ({"correlations": changed(CORRELATIONS, (3, 1), np.inf)}, "correlations must be finite"),
        ({"energy": KNOWN["energy"] ** 0.5}, "at least"),
        ({"energy": -1.0}, "at least 0"),
        ({"energy": np.ones(3)}, "one number"),
        ({"samples": 10}, "rank 40"),
        ({"samples": 100.5}, "whole number"),
        ({"sparsity": None, "energy": None}, "needs energy, which is ‖Y‖²;"),
        ({"sparsity": None, "samples": None}, "needs samples"),
        ({"sparsity": "dominant", "energy": None, "samples": None}, "energy.*and samples"),
        ({"noise_std": 0.1, "samples": None}, "needs samples"),
        ({"probability": True, "energy": None}, "needs energy"),
        ({"tol": 0.1, "energy": None}, "needs energy"),
        ({"history": True, "energy": None}, "needs energy"),
        ({"weights": np.ones(N)}, "no 'weights'"),
        ({"noise_cov": np.ones(N)}, "no 'noise_cov'"),
    ],
)
def test_bad_input_is_named(changes, words):
    arguments = {"gram": GRAM, "correlations": CORRELATIONS, "sparsity": 5, **KNOWN}
    with pytest.raises((ValueError, TypeError), match=words):
        mmv.solve_gram(**arguments | changes)
