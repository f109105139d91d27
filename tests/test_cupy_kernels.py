"""Our CUDA kernels: their answers, and the check that guards them. Most also run on a GPU."""

import dataclasses
import importlib
import pkgutil

import cuda_stand_in
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu._core.fit import Terms

cupy = pytest.importorskip("cupy")
from mmv_gpu_backends import _cuda  # noqa: E402
from mmv_gpu_backends._cuda import hot_operations, kernel, operations, selection  # noqa: E402
from mmv_gpu_backends._cuda.fused import Fused, _convert  # noqa: E402
from mmv_gpu_backends._cuda.operations import draw  # noqa: E402
from mmv_gpu_backends.cupy_backend import CupyBackend  # noqa: E402

pytestmark = pytest.mark.skipif(not CupyBackend.devices(), reason="CuPy finds no GPU")

REAL = ["float32", "float64"]
FLOATING = [*REAL, "complex64", "complex128"]
# The types that each operation is compiled for here. A new one fails until it is listed.
VARIANTS = {
    "take_along": [("bool", "int32"), ("float64", "int64"), ("complex64", "int64")],
    "sum_squares": [(one,) for one in FLOATING],
    "top_mask": [(one,) for one in REAL],
    "top_indices": [(one,) for one in REAL],
    "inverse_cholesky": [(one,) for one in FLOATING],
    "admm_split": [(one,) for one in FLOATING],
    "forward_selection": [
        ("float32", selection.Registers(columns=1, signals=16, rows=60)),
        ("float64", selection.Registers(columns=4, signals=1, rows=8)),
        ("complex64", selection.Registers(columns=2, signals=2, rows=16)),
        ("complex128", selection.Registers(columns=1, signals=4, rows=12)),
    ],
    "norms": [(one,) for one in FLOATING],
    "stepwise": [(one,) for one in FLOATING],
    "soft_projection": [(one,) for one in FLOATING],
    "least_squares": [("float64",), ("complex128",)],
    "restore_rows": [(one,) for one in FLOATING],
}


def all_of(kind):
    names = (one.name for one in pkgutil.iter_modules(_cuda.__path__, f"{_cuda.__name__}."))
    members = (one for name in names for one in vars(importlib.import_module(name)).values())
    return list(dict.fromkeys(one for one in members if isinstance(one, kind)))


def typed(variant):
    return tuple(np.dtype(one) if isinstance(one, str) else one for one in variant)


every_variant = pytest.mark.parametrize(
    ("fused", "dtypes"),
    [
        pytest.param(fused, typed(names), id="-".join([fused.name, *map(str, names)]))
        for fused in all_of(Fused)
        for names in VARIANTS[fused.name]
    ],
)


@pytest.fixture(params=[False, True], ids=["forwards", "backwards"])
def backend(request):
    backend = CupyBackend.on("cuda")
    with backend.context(), cuda_stand_in.threads_reversed(request.param):
        yield backend


@every_variant
def test_nvrtc_compiles_it(fused, dtypes, monkeypatch):
    for one in all_of(kernel.Kernel):
        monkeypatch.setattr(one, "_instances", {})
    cupy.clear_memo()
    with cuda_stand_in.real_nvrtc():
        assert fused.find_fault(*dtypes) is None


@every_variant
def test_the_order_of_threads_changes_no_bit(fused, dtypes):
    answers = []

    def keeping(*arguments):
        answer = fused.launch(*arguments)
        _convert(lambda part: answers[-1].append(cupy.asnumpy(part).tobytes()), answer)
        return answer

    for reverse in (False, True):
        answers.append([])
        with cuda_stand_in.threads_reversed(reverse):
            assert dataclasses.replace(fused, launch=keeping).find_fault(*dtypes) is None
    assert answers[0] == answers[1] != []


@pytest.mark.skipif(not cuda_stand_in.is_installed(), reason="run by make test-cupy")
@pytest.mark.parametrize("fused", all_of(Fused), ids=lambda fused: fused.name)
def test_no_threads_race(fused):
    with cuda_stand_in.traced(), cuda_stand_in.count_activity() as activity:
        assert fused.find_fault(*typed(VARIANTS[fused.name][0])) is None
    assert activity.global_bytes.total() > 0


def not_compiling(scores, count):
    cupy.RawKernel('extern "C" __global__ void broken() { undeclared; }', "broken").compile()


@pytest.mark.parametrize(
    ("launch", "reason"),
    [
        (not_compiling, "undeclared"),
        (lambda scores, count: operations._top_mask(scores, count - 1), "answer differs"),
    ],
)
def test_a_faulty_kernel_is_replaced_with_one_warning(monkeypatch, launch, reason):
    faulty = dataclasses.replace(operations.TOP_MASK, launch=launch, _verdicts={})
    monkeypatch.setattr(operations, "TOP_MASK", faulty)
    backend, scores = CupyBackend.on("cuda"), cupy.asarray([[3.0, 1, 4, 2]])
    with pytest.warns(RuntimeWarning, match=f"(?s)top_mask kernel.*{reason}") as caught:
        masks = [backend.top_mask(scores, 2).get().tolist() for _ in range(2)]
    assert len(caught) == 1
    assert masks == [[[True, False, True, False]]] * 2


def test_a_solve_needs_none_of_our_kernels(monkeypatch):
    monkeypatch.setattr(Fused, "works", lambda *_: False)
    phi, y, truth = mmv.make_problem(50, 20, 3, 4)
    for sparsity in (3, None):
        assert_allclose(mmv.solve(phi, y, sparsity, device="cuda").solution, truth, atol=1e-12)


def test_a_faulty_exchange_is_replaced_with_a_warning(monkeypatch):
    def without_swaps(columns, start, rules, *others):
        return sound.launch(columns, start, rules._replace(swaps=0), *others)

    sound = selection.STEPWISE
    faulty = dataclasses.replace(sound, launch=without_swaps, _verdicts={})
    monkeypatch.setattr(selection, "STEPWISE", faulty)
    phi, y, truth = mmv.make_problem(20, 20, 3, 4)  # a square Φ begins with the exchange
    with pytest.warns(RuntimeWarning, match="stepwise kernel.*answer differs"):
        assert_allclose(mmv.solve(phi, y, 3, device="cuda").solution, truth, atol=1e-12)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("distance", [1, 0.3, 1e-2, 1e-5])
def test_a_fit_is_as_accurate_as_its_columns_allow(backend, dtype, distance):
    columns, values = draw(dtype, 1, 1, 30, 60), draw(dtype, 1, 1, 4, 30)
    columns[..., 1::2, :] = (1 - distance) * columns[..., ::2, :] + distance * columns[..., 1::2, :]
    columns /= np.linalg.norm(columns, axis=-1, keepdims=True)
    sizes = np.array([[1], [1e-60], [1e60], [0]])  # beyond single precision's range
    table, y, groups = map(cupy.asarray, (columns, sizes * values @ columns, np.arange(30)[None]))
    terms = Terms(cupy.zeros(1), None, 1, 0, 1e-14, False)
    fit, _ = hot_operations.LEAST_SQUARES.launch(table, True, y, groups, terms)
    groups, coefficients, residual = map(cupy.asnumpy, fit[:3])
    assert (groups >= 0).all()
    assert (abs(coefficients - sizes * values) <= sizes * 1e-13 / distance).all()
    assert (abs(residual) <= sizes * 1e-13).all()


def test_only_a_real_compilation_is_announced(monkeypatch, tmp_path, caplog):
    cache = cupy.cuda.compiler._kernel_cache_backend
    monkeypatch.setattr(cache, "_cache_dir", str(tmp_path))
    for expected in (1, 0):
        caplog.clear()
        cupy.clear_memo()
        kernel._announce_compilation.cache_clear()
        with cuda_stand_in.real_nvrtc():
            kernel.Kernel("sum_squares").compile("float32")
        assert caplog.text.count("compiling GPU kernels") == expected


@pytest.mark.parametrize("dtype", REAL)
@pytest.mark.parametrize(
    ("length", "count"),
    [(1, 1), (40, 4), (40, 39), (40, 40), (60000, 300), (70000, 1), (70000, 300), (70001, 40000)],
)
def test_top_selection_takes_the_first_of_a_tie_and_nan_last(backend, dtype, length, count):
    scores = draw(dtype, 7, length)
    scores[1] = scores[1].round()  # with zeros of both signs
    scores[2] = 0
    scores[3, ::7], scores[3, 1::5] = np.inf, -np.inf
    scores[4, ::3] = np.nan
    scores[5] = np.nan
    scores[6] = -1 + np.finfo(dtype).eps * scores[6].round()
    expected = np.argsort(-scores, kind="stable")[:, :count]
    given = cupy.asarray(scores, order="F")
    assert_array_equal(backend.top_indices(given, count).get(), expected)
    assert_array_equal(backend.top_mask(given, count).get().nonzero()[1], np.sort(expected).ravel())


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("shape", [(1, 1), (300, 3), (2, 1, 3, 5000), (2, 2, 1, 2, 90, 40), (0, 4)])
@pytest.mark.parametrize("axis", [-1, -2])
def test_sum_squares_in_any_layout(backend, dtype, shape, axis):
    values = draw(dtype, *shape)
    for view in (lambda a: a, lambda a: a.mT, lambda a: a[..., ::-2]):
        sums = backend.sum_squares(view(cupy.asarray(values)), axis).get()
        assert sums.dtype == values.real.dtype
        assert_allclose(sums, np.sum(abs(view(values)) ** 2, axis), rtol=1e-5)


def entries_for_a_block(call, array):
    """The answer, and the most entries of `array` that a launch of ours gave to each block."""
    given = cupy.asarray(array)
    call(given[..., :300])  # a first use checks the kernel
    with cuda_stand_in.count_activity() as activity:
        answer = call(given)
    ours = [name for name in activity.kernels if "<" in name]
    assert activity.waits == activity.sorts == 0
    shares = [array.size * activity.kernels[name] / activity.blocks[name] for name in ours]
    return answer.get(), max(shares, default=0)


def test_the_top_of_millions_is_spread_over_blocks(backend):
    scores = draw("float32", 1, 2**21 + 5).round(2)
    order = np.argsort(-scores[0], kind="stable")
    mask, most = entries_for_a_block(lambda a: backend.top_mask(a, a.size // 50), scores)
    assert_array_equal(np.flatnonzero(mask), np.sort(order[: scores.size // 50]))
    assert most <= 100_000
    indices, most = entries_for_a_block(lambda a: backend.top_indices(a, 200), scores)
    assert_array_equal(indices[0], order[:200])
    assert most <= 100_000


@pytest.mark.parametrize("shape", [(2**21 + 5,), (3, 100_001), (9001, 40), (200_000, 2)])
@pytest.mark.parametrize("transposed", [False, True])
def test_long_sums_of_squares_are_spread_over_blocks(backend, shape, transposed):
    values, axis = draw("float32", *shape), -2 if transposed and len(shape) > 1 else -1
    sums, most = entries_for_a_block(lambda a: backend.sum_squares(a, axis), values)
    assert_allclose(sums, np.sum(values.astype(float) ** 2, axis), rtol=1e-5)
    assert most <= 100_000


@pytest.mark.parametrize("name", ["sum", "max", "all", "count_nonzero"])
@pytest.mark.parametrize(
    ("shape", "axis"),
    [((2**17,), None), ((2, 100_001), -1), ((70_000, 2), 0), ((2, 3, 30_000), (1, 2))],
)
def test_other_long_reductions_take_two_stages(name, shape, axis):
    reduce, array = getattr(CupyBackend.on("cuda").xp, name), draw("float64", *shape).round()
    for keepdims in (False, True):
        found = reduce(cupy.asarray(array), axis=axis, keepdims=keepdims).get()
        expected = getattr(np, name)(array, axis=axis, keepdims=keepdims)
        assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("leading", [(1, 1), (3, 1), (3, 4)])
@pytest.mark.parametrize("width", [0, 1, 300])
def test_take_along_stretches_its_indices(backend, leading, width):
    values, indices = draw("float64", 3, 9, 4), draw("int64", *leading, width) % 9
    taken = backend.take_along(cupy.asarray(values).mT, cupy.asarray(indices))
    assert_array_equal(taken.get(), np.take_along_axis(values.mT, indices, -1))


@pytest.mark.parametrize("dtype", FLOATING)
@pytest.mark.parametrize(("shape", "order"), [((), 1), ((2, 3), 33), ((1, 1), 160)])
def test_inverse_cholesky_reads_the_lower_triangle(backend, dtype, shape, order):
    rows = draw(dtype, *shape, order, 3 * order)
    matrices = rows @ rows.conj().mT
    inverses = backend.inverse_cholesky(cupy.asarray(np.tril(matrices), order="F")).get()
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    assert_allclose(inverses, expected, atol=20 * np.finfo(dtype).eps * abs(expected).max())


@pytest.mark.parametrize("last", [1 - 1e-9, 1, np.nan, np.inf])
def test_inverse_cholesky_isolates_a_failure(backend, last):
    matrices = np.array([[[1, 1], [1, last]], [[4, 0], [0, 16]]], float)
    inverses = backend.inverse_cholesky(cupy.asarray(matrices)).get()
    assert_array_equal(inverses, [np.full((2, 2), np.nan), [[0.5, 0], [0, 0.25]]])
