"""Fits on chosen rows, against NumPy's least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmv_gpu._core.fit import fit_rows, leading_fit
from mmv_gpu._core.problem import Problem
from mmv_gpu._devices import home_of
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu._sensing.unit import UnitSensing


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("counts", [[4, 4], [2, 5], [6, 6]])
def test_a_fit_cut_to_its_leading_slots(library, imaginary, size, counts):
    random = np.random.default_rng(0)
    phi = random.standard_normal((20, 30, 2)) @ [1, imaginary]
    phi /= np.linalg.norm(phi, axis=0)
    y = random.standard_normal((2, 1, 3, 20, 2)) @ [1, imaginary]
    groups = np.array([random.permutation(15)[:6] for _ in counts])
    backend, zeros = home_of(library.array(phi)), library.array(np.zeros(2))
    with backend.context():
        unit = UnitSensing.of(DenseSensing(backend, library.array(phi[None, None])))
        problem = Problem(
            unit, unit, library.array(y), zeros + 1, zeros, 20, 1e-12, np.arange(2), group_size=size
        )
        wide = fit_rows(problem, library.array(groups), library.array(groups >= 0))
        fit = leading_fit(problem, wide, np.array(counts))

    assert_array_equal(library.numpy(fit.used).sum(axis=1), counts)
    for at, count in enumerate(counts):
        rows = (groups[at, :count, None] * size + np.arange(size)).ravel()
        expected, misfits, *_ = np.linalg.lstsq(phi[:, rows], y[at, 0].T)
        answer = library.numpy(fit.answer)[at, 0].T
        assert_allclose(answer[: len(rows)], expected, atol=1e-10)
        assert not answer[len(rows) :].any()
        assert library.numpy(fit.misfit)[at] == pytest.approx(misfits.sum())
        basis = library.numpy(fit.whitener @ fit.atoms)[at, 0, : len(rows)]
        assert_allclose(basis @ basis.conj().T, np.eye(len(rows)), atol=1e-10)
