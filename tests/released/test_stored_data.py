"""What release 0.1.0 stored still opens. It wrote the files in `format1`: never write them anew."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import mmv_gpu as mmv
from mmv_gpu._cli import main

STORED = Path(__file__).parent / "format1"
with np.load(STORED / "problem.npz") as problem:
    PHI, YS = problem["phi"], problem["y"]


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(("name", "y"), [("result", YS[0]), ("batch", YS)])
def test_a_pickled_result(name, y):
    stored, fresh = unpickled(name), mmv.solve(PHI, y, 2)
    assert_allclose(stored.solution, fresh.solution, atol=1e-12)
    assert_allclose(stored.residual, fresh.residual)
    assert_array_equal(stored.support, fresh.support)
    assert_array_equal(stored.status, mmv.Status.CONVERGED)
    assert str(stored).splitlines()[:3] == str(fresh).splitlines()[:3]
    assert stored.history is None or len(stored.history["residual"]) == stored.iterations


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_regressor_predicts_prints_and_fits_again():
    stored = unpickled("regressor")
    predicted = stored.predict(PHI)
    assert repr(stored) == "JointSparseRegressor(sparsity=2)"
    assert_allclose(clone(stored).fit(PHI, YS[0]).predict(PHI), predicted, atol=1e-12)
    assert_allclose(stored.fit(PHI, YS[0]).predict(PHI), predicted, atol=1e-12)


@pytest.mark.parametrize(
    "name", ["npy", "npz:solution", "mat:solution", "csv", "tsv", "txt"], ids=str
)
def test_an_output_file_is_read_whole(name, tmp_path):
    eye, copy = tmp_path / "eye.npy", tmp_path / "copy.npy"
    np.save(eye, np.eye(20))
    assert main(["solve", str(eye), f"{STORED}/output.{name}", "-o", str(copy)]) == 0
    assert_allclose(np.load(copy), unpickled("result").solution, atol=1e-12)
