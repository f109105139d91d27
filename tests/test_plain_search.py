"""The compiled search of plain problems, against the stages that define it."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import correlated_columns, with_noise
from mmv_gpu_backends import _compiled, _plain, _workspace
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu._call.job import Job

pytestmark = pytest.mark.skipif(not _compiled.host_operations(), reason="nothing is compiled")


def by_the_stages(*arguments, **options):
    with patch.dict(_compiled._OPERATIONS):
        del _compiled._OPERATIONS["plain_search"]
        return mmv.solve(*arguments, **options)


@contextmanager
def left_to_the_stages():
    """Gathers the number of problems in each piece that they are given."""
    sizes, solve = [], Job._solve

    def counted(job, members, problem, *rest):
        sizes.append(problem.batch)
        solve(job, members, problem, *rest)

    with patch.object(Job, "_solve", counted):
        yield sizes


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


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(
        st.integers(30, 90),
        st.integers(13, 130),
        st.integers(1, 4),
        st.integers(1, 13) | st.just(240),
    ),
    batch=st.sampled_from([1, 2, 9]),
    snr_db=st.sampled_from([None, 60, 25, 15]),
    kind=st.sampled_from(["", "complex", "coherent", "own", "nonnegative"]),
    size=st.sampled_from([1, 1, 2, 3]),
    is_told=st.booleans(),
    is_single=st.booleans(),
)
@pytest.mark.filterwarnings("ignore:the columns of")
def test_numpy_finds_what_the_stages_do(seed, shape, batch, snr_db, kind, size, is_told, is_single):
    phi, y = draw(seed, shape, batch, snr_db, kind, size)
    if is_single:
        phi, y = (one.astype("F" if kind == "complex" else "f") for one in (phi, y))
    options = {"group_size": size, "nonnegative": kind == "nonnegative"}
    sparsity, tolerance = shape[2] if is_told else None, 1e-4 if is_single else 1e-11
    ours, theirs = (call(phi, y, sparsity, **options) for call in (mmv.solve, by_the_stages))
    assert_array_equal(ours.support, theirs.support, strict=True)
    assert_array_equal(ours.status, theirs.status, strict=True)
    assert_allclose(ours.solution, theirs.solution, atol=tolerance, strict=True)
    assert_allclose(ours.residual, theirs.residual, atol=tolerance, strict=True)


@pytest.mark.parametrize("is_told", [True, False])
@pytest.mark.parametrize(
    ("shape", "snr_db", "kind", "size"),
    [
        ((40, 120, 9, 1), 20, "", 1),
        ((14, 40, 5, 2), 15, "", 1),
        ((30, 90, 26, 200), None, "", 1),
        ((80, 200, 20, 3), 7, "", 1),
        ((70, 200, 36, 4), None, "", 1),
        ((50, 150, 9, 2), 12, "coherent", 1),
        ((40, 100, 10, 2), 10, "complex", 1),
        ((40, 50, 6, 2), 10, "", 2),
        ((40, 100, 12, 3), 10, "nonnegative", 1),
    ],
)
def test_numpy_doubts_the_same_problems(shape, snr_db, kind, size, is_told):
    """Each further stage adds to the iterations. Near ties may fall either way."""
    phi, y = draw(0, shape, 60, snr_db, kind, size)
    options = {"group_size": size, "nonnegative": kind == "nonnegative"}
    sparsity = shape[2] if is_told else None
    ours, theirs = (call(phi, y, sparsity, **options) for call in (mmv.solve, by_the_stages))
    assert (ours.iterations == theirs.iterations).mean() >= 0.93
    assert (ours.support == theirs.support).all(axis=1).mean() >= 0.93


@pytest.mark.parametrize("shape", [(30, 90, 3, 5), (90, 30, 3, 5), (20, 60, 2, 45)])
@pytest.mark.parametrize("correlation", [0.35, 0.9])
def test_numpy_notices_the_same_coloured_noise(shape, correlation):
    phi, y = draw(0, shape, 60, None)
    mix = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(shape[3])).T
    y += 0.2 * y.std() * np.random.default_rng(1).standard_normal(y.shape) @ mix
    ours, theirs = mmv.solve(phi, y), by_the_stages(phi, y)
    assert (theirs.iterations > 1).any()
    assert (ours.iterations == theirs.iterations).mean() >= 0.9


@pytest.mark.parametrize("kind", ["", "complex", "coherent", "own", "nonnegative"])
@pytest.mark.parametrize("shape", [(60, 150, 4, 5), (150, 40, 4, 5), (40, 100, 4, 200)])
@pytest.mark.parametrize("snr_db", [None, 70, 25])
@pytest.mark.parametrize("sparsity", [4, None])
def test_ordinary_problems_need_no_stage(library, kind, shape, snr_db, sparsity):
    if library.name not in ("numpy", "torch"):
        pytest.skip("it is for arrays on the host")
    with left_to_the_stages() as sizes:
        result = library.solve(
            *draw(0, shape, 8, snr_db, kind), sparsity, nonnegative="non" in kind
        )
    assert not sizes
    assert np.median(result.support.sum(axis=1)) == 4


@pytest.mark.parametrize("kind", ["", "own"])
def test_numpy_leaves_only_the_odd_ones_of_a_batch(kind):
    phi, y = draw(0, (40, 100, 5, 3), 7, None, kind)
    expected = mmv.solve(phi, y, 5).solution
    factors = np.array([1, 0, 1, 1e-200, 1, 1, 1e200])[:, None, None]
    with left_to_the_stages() as sizes:
        result = mmv.solve(phi, y * factors, 5)
    assert sizes == [3]
    assert_allclose(result.solution, expected * factors, rtol=1e-11)
    assert_array_equal(result.support, result.solution.any(axis=-1))


@pytest.mark.parametrize("kind", ["", "own"])
@pytest.mark.parametrize("name", ["phi", "y"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_numpy_names_a_bad_entry_in_a_call_of_a_known_shape(kind, name, value):
    arrays = dict(zip(("phi", "y"), draw(0, (40, 100, 5, 3), 4, None, kind), strict=True))
    mmv.solve(**arrays)
    arrays[name][..., -1, -1].flat[-1] = value
    with pytest.raises(ValueError, match=f"{name} must be finite"):
        mmv.solve(**arrays)


def test_numpy_does_not_take_a_bad_option_for_an_equal_good_one():
    phi, y = draw(0, (40, 100, 1, 3), 1, None)
    mmv.solve(phi, y, 1, nonnegative=False)
    with pytest.raises(ValueError, match="sparsity must be"):
        mmv.solve(phi, y, True, nonnegative=False)
    with pytest.raises(TypeError, match="nonnegative must be"):
        mmv.solve(phi, y, 1, nonnegative=0)


@pytest.mark.parametrize("batch", [1, 40])
def test_numpy_takes_any_layout_and_leaves_the_inputs(batch):
    phi, y = draw(0, (40, 100, 5, 3), batch, 20)
    expected, turned = mmv.solve(phi, y).solution, np.asfortranarray(y[:, ::-1])
    for array in (phi, turned):
        array.flags.writeable = False
    assert_allclose(mmv.solve(phi[::-1], turned).solution, expected, atol=1e-12)
    assert_allclose(mmv.solve(phi.astype(">f8"), y.astype(">f8")).solution, expected, atol=1e-12)


def test_a_numpy_solver_surveys_once_and_keeps_that_from_other_solves():
    (phi, y), (other, other_y) = (draw(seed, (40, 100, 5, 3), 3, 30) for seed in (0, 1))
    expected, solver = mmv.solve(phi, y, 5).solution, mmv.Solver(phi)
    solver.solve(y[0], 5)
    mmv.solve(other, other_y, 5)
    with patch.object(_plain, "_surveyed", side_effect=AssertionError):
        for one, solution in zip(y, expected, strict=True):
            assert_allclose(solver.solve(one, 5).solution, solution, atol=1e-12)


@pytest.mark.parametrize("kind", ["", "complex", "own", "nonnegative"])
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("byte", [0xFF, 0x7E])  # NaN and −1; huge numbers
def test_numpy_reads_nothing_that_was_left_in_the_workspace(kind, size, byte):
    phi, y = draw(0, (43, 37, 3, 3), 5, 12, kind, size)
    options = {"group_size": size, "nonnegative": kind == "nonnegative"}
    for _ in range(2):
        expected = mmv.solve(phi, y, **options).solution
    _workspace._kept[0][:] = byte
    assert_array_equal(mmv.solve(phi, y, **options).solution, expected)


def test_numpy_solves_side_by_side_share_no_workspace():
    problems = [draw(seed, (40 + seed, 100, 5, 3), 50, 20) for seed in range(12)]
    expected = [mmv.solve(*one).solution for one in problems]
    with ThreadPoolExecutor(4) as callers:
        found = list(callers.map(lambda one: mmv.solve(*one).solution, problems))
    assert_array_equal(found, expected)


def test_numpy_falls_back_on_the_stages_under_a_small_memory_limit():
    phi, y = draw(0, (40, 100, 5, 3), 6, 20)
    with left_to_the_stages() as sizes:
        result = mmv.solve(phi, y, 5, memory_limit=10_000)
    assert sum(sizes) == 6
    assert_allclose(result.solution, mmv.solve(phi, y, 5).solution, atol=1e-12)


@pytest.mark.parametrize(
    ("stored", "tol"),
    [(np.asarray, None), (np.float32, None), (lambda y: y.round(6), None), (np.asarray, 0.05)],
)
def test_noise_within_the_range_of_a_tall_phi_is_not_fitted(library, stored, tol):
    random = np.random.default_rng(0)
    phi, truth = random.standard_normal((100, 30)), 0.02 * random.standard_normal((30, 4))
    truth[:3] += random.standard_normal((3, 4))
    result = library.solve(phi, stored(phi @ truth), tol=tol)
    assert result.support[:3].all()
    assert result.support.sum() <= 4


def test_numpy_finds_all_groups_when_they_nearly_fill_the_rank():
    random = np.random.default_rng(0)
    phi = random.standard_normal((40, 16)) @ random.standard_normal((16, 60))
    strengths = np.repeat(np.logspace(0, -3, 6), 2)[:, None]
    y = with_noise(random, phi[:, :12] @ (strengths * random.standard_normal((40, 12, 5))), 60)
    assert_array_equal(mmv.solve(phi, y, 7, group_size=2).support.sum(axis=1), 14)
