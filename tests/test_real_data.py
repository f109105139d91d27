import numpy as np
import pytest
from matrices import exhaustive_residual
from numpy.testing import assert_array_equal


@pytest.mark.parametrize("options", [{"sparsity": 5}, {}, {"sparsity": 5, "nonnegative": True}])
def test_five_minerals(library, real_data, options):
    data = real_data("usgs_semisynthetic")
    result = library.solve(data["Phi"], data["Y"], **options)
    assert_array_equal(np.flatnonzero(result.support), data["support"])
    assert (result.solution.min() >= 0) == ("nonnegative" in options)


@pytest.mark.parametrize(("sparsity", "most"), [(120, 0.23), (None, 0.21)])
def test_ecg(library, real_data, sparsity, most):
    data = real_data("ecg_ptb")
    result = library.solve(data["Phi"], data["Y"], sparsity)
    assert np.linalg.norm(result.solution - data["S_true"]) < most * np.linalg.norm(data["S_true"])


def test_two_talkers_are_the_best_of_every_pair(library, real_data):
    data = real_data("doa_respeaker")
    result = library.solve(data["Phi"], data["Y"], 2)
    assert result.residual <= 0.5113
    assert result.residual == pytest.approx(exhaustive_residual(data["Phi"], data["Y"], 2))
