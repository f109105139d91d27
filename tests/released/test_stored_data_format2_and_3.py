"""What releases 0.2.0 and 0.3.0 stored still opens.

They wrote the files in `format2` and `format3`, both for the problem in `format2`. Never write
those files anew.
"""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import mmv_gpu as mmv
from mmv_gpu._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

FOLDER = Path(__file__).parent
PROBLEM = FOLDER / "format2" / "problem.npz"
with np.load(PROBLEM) as problem:
    PHI, YS, TRUTH = problem["phi"], problem["y"], problem["truth"]
    WEIGHTS, SNAPSHOTS = problem["weights"], problem["snapshots"]
SUPPORTS = TRUTH.any(axis=-1)

each_format = pytest.mark.parametrize("folder", ["format2", "format3"])


def unpickled(folder, name):
    return pickle.loads((FOLDER / folder / f"{name}.pickle").read_bytes())


def least_squares(weights=1.0):
    """The fit of each problem on its true rows, (B, N, J)."""
    root, solutions = np.sqrt(weights).reshape(-1, 1), np.zeros_like(TRUTH)
    for solution, y, rows in zip(solutions, YS, SUPPORTS, strict=True):
        solution[rows] = np.linalg.lstsq(root * PHI[:, rows], root * y)[0]
    return solutions


# The files that end in "_read" were pickled after `solution` and `support` had been read.
@pytest.mark.parametrize(
    ("folder", "ending"), [("format2", ""), ("format3", ""), ("format3", "_read")]
)
@pytest.mark.parametrize(
    ("name", "part"), [("result", 0), ("batch", ...), ("vector", np.s_[0, :, 0])]
)
def test_a_pickled_result_opens_whole_and_can_be_stored_again(folder, ending, name, part):
    stored = unpickled(folder, name + ending)
    solution = least_squares()[part]
    y = YS[part]
    axes = (1, 2) if name == "batch" else None
    residual = np.linalg.norm(y - PHI @ solution, axis=axes) / np.linalg.norm(y, axis=axes)
    for result in (stored, pickle.loads(pickle.dumps(stored)), dataclasses.replace(stored)):
        assert_allclose(result.solution, solution, atol=1e-12, strict=True)
        assert_array_equal(result.support, SUPPORTS if axes else SUPPORTS[0], strict=True)
        assert_array_equal(result.rows.ravel(), np.nonzero(result.support)[-1])
        assert_array_equal(result.values.ravel(), result.solution[result.support].ravel())
        assert_allclose(result.residual, residual)
        assert_array_equal(result.status, mmv.Status.CONVERGED)
        assert np.shape(result.iterations) == np.shape(residual)
        assert (result.method, result.device) == ("auto", "cpu")
        assert "2 of 20" in str(result)
        if folder == "format2":
            assert result.probability is None
        else:
            assert_allclose(result.probability, result.support * 1.0, atol=0.01, strict=True)


@pytest.mark.parametrize("name", ["doubtful", "doubtful_read"])
def test_a_pickled_result_keeps_its_doubts(name):
    """Column 20 of its Φ was a copy of column 3."""
    stored = unpickled("format3", name)
    for result in (stored, pickle.loads(pickle.dumps(stored))):
        assert_allclose(result.probability[[3, 11, 20]], [0.5, 1, 0.5], atol=0.01)
        assert "3 (0.50) or 20 (0.50)" in str(result)


@each_format
def test_a_pickled_history(folder):
    result = unpickled(folder, "result")
    assert len(result.history["residual"]) == result.iterations


@pytest.mark.parametrize(
    ("folder", "name"), [("format2", "path"), ("format3", "path"), ("format3", "path_read")]
)
def test_a_pickled_path(folder, name):
    path = unpickled(folder, name)
    assert (path.rows >= 0).sum(axis=1).tolist() == [1, 2, 3]
    assert path.support.sum(axis=1).tolist() == [1, 2, 3]
    assert_allclose(path.solution[1], least_squares()[0], atol=1e-12)
    assert "1 to 3 of 20" in str(path)


@pytest.mark.parametrize(
    "path",
    sorted(FOLDER.glob("format[23]/solver_*")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_pickled_solver_solves_with_and_without_options(path):
    solver = pickle.loads(path.read_bytes())
    assert_allclose(solver.solve(YS, 2).solution, least_squares(), atol=1e-7)
    assert_array_equal(solver.solve(YS[0]).support, SUPPORTS[0])
    weighted = solver.solve(YS, 2, weights=WEIGHTS)
    assert_allclose(weighted.solution, least_squares(WEIGHTS), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "ridge", "printed"),
    [
        ("regressor", 0, "JointSparseRegressor(include=[3], nonnegative=True, sparsity=2)"),
        ("regressor_cv", 0.001, "JointSparseRegressorCV(cv=4, max_sparsity=4)"),
    ],
)
@each_format
def test_a_pickled_regressor_predicts_prints_and_fits_again(folder, name, ridge, printed):
    stored = unpickled(folder, name)
    assert repr(stored) == printed
    centred = (PHI - PHI.mean(axis=0))[:, SUPPORTS[0]]
    gram = centred.T @ centred * (1 + ridge * np.eye(2))
    expected = YS[0].mean(axis=0) + centred @ np.linalg.solve(gram, centred.T @ YS[0])
    assert_allclose(stored.predict(PHI), expected, atol=1e-10)
    assert_array_equal(stored.coef_.any(axis=0), SUPPORTS[0])
    # Cross-validation may now choose another ridge, so a new fit agrees to within the noise.
    for regressor in (clone(stored), stored):
        assert_allclose(regressor.fit(PHI, YS[0]).predict(PHI), expected, atol=0.03)


@each_format
def test_a_pickled_cross_validation_keeps_its_choice_and_scores(folder):
    stored = unpickled(folder, "regressor_cv")
    assert (stored.sparsity_, stored.ridge_) == (2, 0.001)
    assert len({len(column) for column in stored.cv_results_.values()}) == 1


@each_format
def test_a_pickled_continuous_result(folder):
    stored = unpickled(folder, "continuous")
    assert_allclose(stored.parameters, [-0.31, 0.42], atol=1e-7)
    atoms = np.exp(1j * np.pi * np.outer(np.arange(8), stored.parameters))
    assert_allclose(atoms @ stored.solution, SNAPSHOTS, atol=1e-6)
    assert dataclasses.replace(stored).residual < 1e-6
    assert "parameters" in repr(stored)


@pytest.mark.parametrize("name", ["npy", "npz:solution", "mat:solution", "csv", "tsv", "txt"])
@each_format
def test_an_output_file_is_read_whole(folder, name, tmp_path):
    eye, copy = tmp_path / "eye.npy", tmp_path / "copy.npy"
    np.save(eye, np.eye(20))
    assert main(["solve", str(eye), f"{FOLDER / folder}/output.{name}", "-o", str(copy)]) == 0
    assert_allclose(np.load(copy), least_squares()[0], atol=1e-12)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    ("folder", "name", "flags"),
    [
        ("format2", "output", "--sparsity 2"),
        ("format2", "batch", "--sparsity 2"),
        ("format3", "output", "--sparsity 2 --probability"),
        ("format3", "batch", "--sparsity 2 --probability"),
        ("format3", "path", "--path 3"),
    ],
)
def test_an_archive_written_today_has_the_stored_names_shapes_and_types(
    folder, name, flags, suffix, tmp_path
):
    y = tmp_path / "y.npy"
    np.save(y, YS if name == "batch" else YS[0])
    output = tmp_path / f"{name}.{suffix}"
    assert main(["solve", f"{PROBLEM}:phi", str(y), *flags.split(), "-o", str(output)]) == 0
    load = scipy.io.loadmat if suffix == "mat" else lambda path: dict(np.load(path))
    stored = load(FOLDER / folder / output.name)
    fresh = load(output)
    for field in ("solution", "support", "residual", "status"):
        assert_allclose(fresh[field], stored[field], atol=1e-12, strict=True)
    assert fresh["iterations"].shape == stored["iterations"].shape
    if "--probability" in flags:
        assert_allclose(fresh["probability"], stored["probability"], atol=0.05, strict=True)
