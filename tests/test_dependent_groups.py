"""The warning about a group whose coefficients noise has blown up. Other warnings are errors."""

import numpy as np
import pytest

import mmv_gpu as mmv


def dipoles(radial, noise, *, mixed=True, seed=0):
    """Twelve groups of three columns, whose third direction has the gain `radial`; one is on."""
    random = np.random.default_rng(seed)
    groups = random.standard_normal((12, 40, 3)) * [1, 1, radial]
    y = groups[5] @ random.standard_normal((3, 4)) + noise * random.standard_normal((40, 4))
    if mixed:
        groups = groups @ np.linalg.qr(random.standard_normal((12, 3, 3))).Q
    return np.concatenate(groups, axis=1), y


@pytest.mark.parametrize("mixed", [True, False])
def test_a_blown_up_group_is_named(library, mixed):
    phi, y = dipoles(1e-3, 0.2, mixed=mixed)
    with pytest.warns(UserWarning, match="group 5 are nearly dependent.*ridge"):
        result = library.solve(phi, y, 1, group_size=3)
    assert abs(result.solution).max() > 10


def test_one_problem_of_a_weighted_complex_batch_is_enough():
    phi, y = dipoles(1e-3, 0.2)
    phi = phi * np.exp(1j * np.arange(36))
    weights = np.random.default_rng(0).uniform(1, 2, y.shape)
    with pytest.warns(UserWarning, match="a chosen group are nearly dependent"):
        mmv.solve(phi, np.stack([0 * y, y]), 1, group_size=3, weights=weights)
    mmv.solve(phi, y, 1, group_size=3, ridge=0.01)


@pytest.mark.parametrize(("radial", "noise"), [(0, 0), (1e-3, 0), (1e-3, 1e-4), (1, 0.2)])
@pytest.mark.parametrize("seed", range(3))
def test_a_sound_solution_raises_no_warning_in_any_units(radial, noise, seed):
    phi, y = dipoles(radial, noise, seed=seed)
    for units in (1, 10 ** np.random.default_rng(seed).uniform(-4, 4, 36)):
        result = mmv.solve(phi * units, y, 1, group_size=3)
        assert set(np.flatnonzero(result.support)) <= {15, 16, 17}
