"""The compiled operations against their definitions, on inputs of every layout and scale."""

from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import correlated_columns, with_noise
from mmv_gpu_backends import _compiled, _workspace
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv

pytestmark = pytest.mark.skipif(not _compiled.host_operations(), reason="nothing is compiled")


def draw(seed, shape, batch, snr_db, kind="", size=1):
    random, (m, groups, k, j) = np.random.default_rng(seed), shape
    options = {"batch": batch, "complex_values": kind == "complex", "seed": random}
    phi = mmv.make_problem(groups * size, m, 0, 1, **options).phi
    truth = mmv.make_problem(groups, 1, k, size * j, **options).solution.reshape(batch, -1, j)
    if kind == "coherent":
        phi = correlated_columns(random, *phi.shape, 0.9)
    if kind == "own":
        phi = random.standard_normal((batch, *phi.shape))
    truth = abs(truth) if kind == "nonnegative" else truth
    y, units = phi @ truth, 10 ** random.uniform(-0.2, 0.2, phi.shape[-1])
    return phi * units, y if snr_db is None else with_noise(random, y, snr_db)


@settings(max_examples=100)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(
        st.integers(30, 90),
        st.integers(13, 130),
        st.integers(1, 4),
        st.integers(1, 13) | st.just(240),
    ),
    batch=st.sampled_from([1, 2, 9]),
    snr_db=st.sampled_from([None, 60, 25]),
    kind=st.sampled_from(["", "complex", "coherent", "own", "nonnegative"]),
    size=st.sampled_from([1, 1, 2, 3]),
    is_told=st.booleans(),
    is_single=st.booleans(),
)
@pytest.mark.filterwarnings("ignore:the columns of")
def test_numpy_finds_what_the_definitions_do(
    seed, shape, batch, snr_db, kind, size, is_told, is_single
):
    phi, y = draw(seed, shape, batch, snr_db, kind, size)
    if is_single:
        phi, y = (one.astype("F" if kind == "complex" else "f") for one in (phi, y))
    options = {"group_size": size, "nonnegative": kind == "nonnegative"}
    sparsity, tolerance = shape[2] if is_told else None, 1e-4 if is_single else 1e-9
    ours = mmv.solve(phi, y, sparsity, **options)
    with patch.dict(_compiled._OPERATIONS, clear=True):
        theirs = mmv.solve(phi, y, sparsity, **options)
    assert_array_equal(ours.support, theirs.support, strict=True)
    assert_array_equal(ours.status, theirs.status, strict=True)
    assert_allclose(ours.solution, theirs.solution, atol=tolerance, strict=True)
    assert_allclose(ours.residual, theirs.residual, atol=tolerance, strict=True)


@pytest.mark.parametrize("kind", ["", "own"])
def test_numpy_takes_a_batch_of_very_different_scales(kind):
    phi, y = draw(0, (40, 100, 5, 3), 7, None, kind)
    factors = np.array([1, 0, 1, 1e-200, 1, 1, 1e200])[:, None, None]
    result = mmv.solve(phi, y * factors, 5)
    assert_allclose(result.solution, mmv.solve(phi, y, 5).solution * factors, rtol=1e-11)
    assert_array_equal(result.support, result.solution.any(axis=-1))


@pytest.mark.parametrize("kind", ["", "own"])
@pytest.mark.parametrize("name", ["phi", "y"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_numpy_names_a_bad_last_entry(kind, name, value):
    arrays = dict(zip(("phi", "y"), draw(0, (40, 100, 5, 3), 4, None, kind), strict=True))
    arrays[name][..., -1, -1].flat[-1] = value
    with pytest.raises(ValueError, match=f"{name} must be finite"):
        mmv.solve(**arrays)


@pytest.mark.parametrize("batch", [1, 40])
def test_numpy_takes_any_layout_and_leaves_the_inputs(batch):
    phi, y = draw(0, (40, 100, 5, 3), batch, 20)
    expected, turned = mmv.solve(phi, y).solution, np.asfortranarray(y[:, ::-1])
    for array in (phi, turned):
        array.flags.writeable = False
    assert_allclose(mmv.solve(phi[::-1], turned).solution, expected, atol=1e-12)
    assert_allclose(mmv.solve(phi.astype(">f8"), y.astype(">f8")).solution, expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["", "complex", "own", "nonnegative"])
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("byte", [0xFF, 0x7E])  # NaN and −1; huge numbers
def test_numpy_reads_nothing_that_was_left_in_the_workspace(kind, size, byte):
    phi, y = draw(0, (43, 37, 3, 3), 5, 12, kind, size)
    options = {"group_size": size, "nonnegative": kind == "nonnegative"}
    for _ in range(2):
        expected = mmv.solve(phi, y, **options).solution
    _workspace.kept[0][:] = byte
    assert_array_equal(mmv.solve(phi, y, **options).solution, expected)


def test_numpy_solves_side_by_side_share_no_workspace():
    problems = [draw(seed, (40 + seed, 100, 5, 3), 50, 20) for seed in range(12)]
    expected = [mmv.solve(*one).solution for one in problems]
    with ThreadPoolExecutor(4) as callers:
        found = list(callers.map(lambda one: mmv.solve(*one).solution, problems))
    assert_array_equal(found, expected)
