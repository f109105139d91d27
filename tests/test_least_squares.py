"""Fits on chosen rows in each form, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmv_gpu._core.fit import least_squares
from mmv_gpu._devices import home_of
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu._sensing.unit import UnitSensing


@pytest.mark.parametrize(
    "form", [least_squares, least_squares.__wrapped__], ids=["fastest", "definition"]
)
@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize(
    ("batch", "channels", "size", "ridge", "repeats"),
    [(2, 1, 1, 0, True), (20, 1, 1, 0, False), (20, 1, 2, 0.1, False), (3, 2, 3, 0, True)],
)
def test_a_fit(library, form, imaginary, batch, channels, size, ridge, repeats):
    random = np.random.default_rng(0)
    phi = random.standard_normal((channels, 41, 60, 2)) @ [1, imaginary]
    phi /= np.linalg.norm(phi, axis=1, keepdims=True)
    y = random.standard_normal((batch, channels, 3, 41, 2)) @ [1, imaginary]
    groups = np.array([random.permutation(20)[:7] for _ in range(batch)])
    used = random.random(groups.shape) < 0.8
    independent = used.copy()
    if repeats:
        groups[0, 5], used[0, [1, 5]], independent[0, [1, 5]] = groups[0, 1], True, (True, False)
    rows = (groups[..., None] * size + np.arange(size)).reshape(batch, -1)
    backend = home_of(library.array(phi))
    with backend.context():
        unit = UnitSensing.of(DenseSensing(backend, library.array(phi[None])))
        found = form(backend, unit, *map(library.array, (y, rows, used)), ridge, 1e-13)
    coefficients, residual, blocks, kept = map(library.numpy, found)

    assert_array_equal(kept, independent)
    for at, channel in np.ndindex(batch, channels):
        live = np.repeat(independent[at], size)
        columns, signals = phi[channel][:, rows[at, live]], y[at, channel].T
        inverse = np.linalg.inv(columns.conj().T @ columns + ridge * np.eye(live.sum()))
        expected = inverse @ columns.conj().T @ signals
        assert_allclose(coefficients[at, channel].T[live], expected, atol=1e-12)
        assert not coefficients[at, channel].T[~live].any()
        assert_allclose(residual[at, channel].T, signals - columns @ expected, atol=1e-12)
        first = blocks[at, channel, independent[at]][0]
        assert_allclose(first, inverse[:size, :size].T, atol=1e-4)
