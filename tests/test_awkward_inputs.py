"""Inputs that have broken other sparse solvers. The base case is 20×50, J = 4, three rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv

sparsities = pytest.mark.parametrize("sparsity", [3, None])


@pytest.fixture(params=[0, 1])
def base(request):
    return mmv.make_problem(50, 20, 3, 4, seed=request.param)


def assert_recovered(result, solution, rtol=1e-9):
    assert_array_equal(result.support, solution.any(axis=-1))
    assert_allclose(result.solution, solution, rtol=rtol)
    assert np.all(result.status == mmv.Status.EXACT)


@sparsities
@pytest.mark.parametrize("decades", [3, 150])
def test_scaled_columns(library, base, sparsity, decades):
    scale = np.random.default_rng(0).permutation(np.logspace(-decades, decades, 50))
    result = library.solve(base.phi * scale, base.y, sparsity)
    assert_recovered(result, base.solution / scale[:, None])


@sparsities
@pytest.mark.parametrize("factor", [1e-200, 1e-8, 1e8, 1e200])
def test_scaled_measurements(library, base, sparsity, factor):
    assert_recovered(library.solve(base.phi, base.y * factor, sparsity), base.solution * factor)


@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_extreme_scales_in_single_precision(library, base, factor):
    phi, y = (np.float32(array * factor) for array in (base.phi, base.y))
    assert_recovered(library.solve(phi, y, 3), base.solution, rtol=1e-3)


@sparsities
@pytest.mark.parametrize("method", ["auto", "admm"])
def test_zero_measurements(library, base, sparsity, method):
    result = library.solve(base.phi, 0 * base.y, sparsity, method=method)
    assert_recovered(result, 0 * base.solution)
    assert (result.residual, result.iterations) == (0, 0)


@sparsities
def test_zero_measurements_inside_a_batch(library, base, sparsity):
    weights = np.array([1.0, 0.0, -2.0])[:, None, None]
    result = library.solve(base.phi, weights * base.y, sparsity)
    assert_recovered(result, weights * base.solution)
    assert result.residual[1] == 0


@pytest.mark.parametrize("sparsity", [3, 9, None])
def test_zero_columns_are_never_chosen(library, base, sparsity):
    phi = base.phi.copy()
    zeroed = np.flatnonzero(~base.support)[:40]
    phi[:, zeroed] = 0
    assert_recovered(library.solve(phi, base.y, sparsity), base.solution)
    noisy = base.y + 0.01 * np.random.default_rng(0).standard_normal(base.y.shape)
    assert not library.solve(phi, noisy, sparsity and 9).support[zeroed].any()


def test_a_matrix_of_zeros(library, base):
    result = library.solve(0 * base.phi, base.y)
    assert not result.support.any()
    assert result.residual == pytest.approx(1)


@pytest.mark.parametrize("sparsity", [3, 6, None])
@pytest.mark.parametrize("copies", [1, 4])
def test_active_columns_repeated(library, base, sparsity, copies):
    repeated = np.tile(base.phi[:, base.support][:, :2], copies)
    phi = np.hstack([base.phi, -3 * repeated])
    result = library.solve(phi, base.y, sparsity)
    assert result.status == mmv.Status.EXACT
    assert result.support.sum() == 3
    assert_allclose(phi @ result.solution, base.y, atol=1e-12)


@sparsities
def test_rows_repeated(library, base, sparsity):
    phi, y = np.vstack([base.phi, base.phi]), np.vstack([base.y, base.y])
    assert_recovered(library.solve(phi, y, sparsity), base.solution)


@pytest.mark.parametrize("copies", [1, 2, 3])
def test_sparsity_that_reaches_the_rank_warns(library, base, copies):
    phi, y = np.tile(base.phi, (copies, 1)), np.tile(base.y, (copies, 1))
    with pytest.warns(UserWarning, match=r"reaches the rank of phi \(20\)"):
        result = library.solve(phi, y, 20)
    assert result.status == mmv.Status.EXACT


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.uint8, bool])
def test_integer_and_boolean_matrices(library, base, dtype):
    phi = base.phi > 0
    result = library.solve(phi.astype(dtype), np.float64(phi) @ base.solution, 3)
    assert result.solution.dtype == np.float64
    assert_recovered(result, base.solution)


def test_integers_count_as_double_precision(library):
    phi = np.random.default_rng(0).integers(-5, 6, (20, 50))
    result = library.solve(phi, np.float32(2 * phi[:, 7]), 1)
    assert result.solution.dtype == np.float64
    assert_allclose(result.solution, 2 * np.eye(50)[7])


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        pd.DataFrame,
        lambda array: pd.DataFrame(array).astype("Float64"),
        np.asfortranarray,
        np.ma.asarray,
        lambda array: array.astype(">f8"),
        lambda array: array.astype(np.longdouble),
        lambda array: array[::-1].copy()[::-1],
    ],
)
@pytest.mark.parametrize("backend", [None, "torch"])
def test_other_containers(base, convert, backend):
    result = mmv.solve(convert(base.phi), convert(base.y), 3, backend=backend)
    assert type(result.solution) is np.ndarray
    assert_recovered(result, base.solution)


@sparsities
def test_partial_dft(library, base, sparsity):
    rows = np.random.default_rng(0).choice(50, 20, replace=False)
    phi = np.fft.fft(np.eye(50))[rows]
    assert_recovered(library.solve(phi, phi @ base.solution, sparsity), base.solution)


@sparsities
def test_real_matrix_with_complex_measurements(library, base, sparsity):
    solution = base.solution + 1j * base.solution[:, ::-1]
    assert_recovered(library.solve(base.phi, base.phi @ solution, sparsity), solution)


@sparsities
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_in_and_out(library, base, sparsity, dtype):
    result = library.solve(base.phi.astype(dtype), base.y.astype(dtype), sparsity)
    assert result.solution.dtype == dtype
    assert_recovered(result, base.solution, rtol=1e-3)


def test_half_precision_gives_single(base):
    result = mmv.solve(np.float16(base.phi), np.float16(base.y), 3)
    assert result.solution.dtype == np.float32
    assert_array_equal(result.support, base.support)


@pytest.mark.parametrize("backend", ["numpy", "torch"])
@pytest.mark.parametrize("method", ["auto", "admm"])
def test_read_only_arrays(base, backend, method):
    for array in base:
        array.flags.writeable = False
    result = mmv.solve(base.phi, base.y, 3, start=base.solution, backend=backend, method=method)
    assert_allclose(result.solution, base.solution, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_inputs_are_left_unchanged(library, base, method, dtype):
    originals = [
        (2 * array[..., :1] if i else 2 * array).astype(dtype) for i, array in enumerate(base)
    ]
    phi, y, start = (library.array(array.copy()) for array in originals)
    mmv.solve(phi, y, 3, start=start, method=method, tol=1e-3)
    for array, original in zip((phi, y, start), originals, strict=True):
        assert_array_equal(library.numpy(array), original)


def test_tensors_that_require_grad_or_are_lazily_conjugated(base):
    torch = pytest.importorskip("torch")
    phi = torch.tensor(base.phi, requires_grad=True)
    y = torch.tensor(1j * base.y, requires_grad=True).conj()
    with torch.autocast("cpu"), pytest.warns(UserWarning, match="sparse_code"):
        result = mmv.solve(phi, y, 3)
    assert not result.solution.requires_grad
    assert phi.requires_grad
    assert_allclose(result.solution.numpy(), -1j * base.solution, atol=1e-12)


@pytest.mark.parametrize("sparsity", [4, 8, 15, 19])
def test_sparsity_above_the_true_count(library, base, sparsity):
    assert_recovered(library.solve(base.phi, base.y, sparsity), base.solution)


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_sparsity_zero(library, base, method):
    result = library.solve(base.phi, base.y, 0, method=method)
    assert not result.solution.any()
    assert result.residual == pytest.approx(1)
    assert result.status == mmv.Status.CONVERGED


@pytest.mark.parametrize("sparsity", [-1, 2.5, 21, np.nan, "3", True])
def test_sparsity_out_of_range(library, base, sparsity):
    with pytest.raises(
        ValueError, match=r"sparsity must be a whole number( from 0 to 20|, None or)"
    ):
        library.solve(base.phi, base.y, sparsity)


@pytest.mark.parametrize("name", ["phi", "y", "start"])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_values_that_are_not_finite(library, base, name, value, word):
    arrays = dict(zip(("phi", "y", "start"), base, strict=True))
    arrays[name][7, 2] = arrays[name][9, 1] = value
    with pytest.raises(ValueError, match=rf"^{name} must be finite, but has {word} at \[7, 2\]"):
        library.solve(sparsity=3, **arrays)


def test_a_missing_value_in_a_table_or_under_a_mask(base):
    frame = pd.DataFrame(base.y).astype("Float64")
    frame.iloc[4, 1] = pd.NA
    with pytest.raises(ValueError, match=r"^y .* at \[4, 1\]"):
        mmv.solve(base.phi, frame)
    with pytest.raises(ValueError, match=r"^phi has a masked entry at \[4, 1\]"):
        mmv.solve(np.ma.masked_equal(base.phi, base.phi[4, 1]), base.y)


@pytest.mark.parametrize(
    ("phi", "y", "advice"),
    [
        ((20, 50), (21, 4), "must have 20 rows, not 21$"),
        ((20, 50), (4, 20), "the transpose of y would fit"),
        ((50, 20), (20, 4), "the transpose of phi would fit"),
        ((20, 50), (6, 4, 20), "the transpose of y would fit"),
        ((6, 20, 50), (5, 20, 4), r"must be \(6, 20, J\)"),
        ((6, 20, 50), (6, 20), r"y\[:, :, None\]"),
    ],
)
def test_shapes_that_disagree(library, phi, y, advice):
    with pytest.raises(ValueError, match=advice) as caught:
        library.solve(np.ones(phi), np.ones(y), 3)
    assert str(phi) in str(caught.value)
    assert str(y) in str(caught.value)


def test_no_columns(library, base):
    with pytest.raises(ValueError, match="y has no columns"):
        library.solve(base.phi, base.y[:, :0], 3)


@pytest.mark.parametrize("phi", [(20, 50), (0, 20, 50)])
def test_an_empty_batch(library, phi):
    result = library.solve(np.ones(phi), np.ones((0, 20, 4)), 3, history=True)
    assert result.solution.shape == (0, 50, 4)
    assert result.support.shape == (0, 50)
    assert result.residual.shape == result.iterations.shape == result.status.shape == (0,)


@pytest.mark.parametrize("kind", ["numpy", "torch"])
def test_a_result_too_large_for_memory(base, kind):
    xp = pytest.importorskip(kind)
    y = xp.broadcast_to(xp.asarray(base.y), (10**11, 20, 4))
    with pytest.raises(MemoryError, match=f"{10**11} problems needs at least"):
        mmv.solve(base.phi, y, 3)


@pytest.mark.parametrize("sparsity", [17, None])
def test_one_iteration_on_a_hard_problem(library, sparsity):
    phi, y, _ = mmv.make_problem(50, 20, 17, 2, batch=3)
    with pytest.warns(mmv.ConvergenceWarning, match="3 of 3 problems.*max_iter") as caught:
        result = library.solve(phi, y, sparsity, max_iter=1)
    assert len(caught) == 1
    assert_array_equal(result.status, mmv.Status.MAX_ITER)
    assert_array_equal(result.iterations, 1)
    residual = np.linalg.norm(y - phi @ result.solution, axis=(1, 2)) / np.linalg.norm(
        y, axis=(1, 2)
    )
    assert_allclose(result.residual, residual)
    assert sparsity is None or (residual < 0.6).all()
