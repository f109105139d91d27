"""Files that MATLAB itself wrote."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recordings import ABSENT, DATA
from scipy import sparse

from mmv_gpu._cli.files import FileError, read_array

SAMPLES = DATA / "matlab"
pytestmark = pytest.mark.skipif(not SAMPLES.is_dir(), reason=ABSENT)

RANDOM = np.array([[0.0, 6, 0], [8, 0, 1], [0, 0, 9]])
EXPECTED = {
    "array.mat:a1x2": np.array([[1.0, 2]]),
    "array.mat:a2x2": np.array([[1.0, 3], [4, 2]]),
    "array.mat:a2x2x2": np.dstack([[[1.0, 3], [4, 2]], [[1, 2], [3, 4]]]),
    "complex.mat": np.array([[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]]),
    "sparse.mat:sparse_random": RANDOM,
    "sparse.mat:sparse_complex": RANDOM * (1 + 1j),
    "sparse.mat:sparse_logical": np.eye(5, dtype=bool),
    "sparse.mat:sparse_zeros": np.zeros((20, 20)),
}


@pytest.fixture(params=["v6", "v7", "v7.3"])
def prefix(request):
    if request.param == "v7.3":
        pytest.importorskip("h5py")
    return str(SAMPLES / f"matjl_{request.param}_")


@pytest.mark.parametrize("spec", EXPECTED)
def test_every_version_gives_the_same_array(prefix, spec):
    array = read_array(prefix + spec).array
    if spec.startswith("sparse"):
        assert isinstance(array, sparse.sparray)
        array = array.toarray()
    assert_array_equal(array, EXPECTED[spec], strict=True)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("array.mat", r"several arrays: .*a2x1 \(2x1\).*string \(char\)"),
        ("array.mat:string", "not a numeric array"),
        ("array.mat:empty", "the array is empty"),
        ("sparse.mat:sparse_empty", "the array is empty"),
    ],
)
def test_unusable_variables(prefix, spec, message):
    with pytest.raises(FileError, match=message):
        read_array(prefix + spec)


def test_hdf5_behind_an_older_header():
    pytest.importorskip("h5py")
    array = read_array(str(SAMPLES / "scipy_testhdf5_7.4_GLNX86.mat")).array
    assert_allclose(array, [np.arange(9) * np.pi / 4])
