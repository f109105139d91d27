"""The CuPy adapter, on a GPU or on the stand-in for one (`make test-cupy`)."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu._devices import load_adapter

cupy = pytest.importorskip("cupy")
import cupyx  # noqa: E402
from mmv_gpu_backends._cuda import toolkit  # noqa: E402
from mmv_gpu_backends.cupy_backend import CupyBackend  # noqa: E402

GPUS = len(CupyBackend.devices())
needs_a_gpu = pytest.mark.skipif(GPUS < 1, reason="CuPy finds no GPU")
needs_two_gpus = pytest.mark.skipif(GPUS < 2, reason="CuPy does not find two GPUs")
PHI, Y, TRUTH = mmv.make_problem(50, 20, 3, 4)


def raising(error):
    def fail(*args, **options):
        raise error

    return fail


@pytest.mark.parametrize("device", [None, "cuda", "cuda:0"])
@pytest.mark.parametrize(
    ("code", "words"), [(35, "driver version is insufficient"), (100, "no CUDA")]
)
def test_the_drivers_own_error_is_quoted(monkeypatch, device, code, words):
    error = cupy.cuda.runtime.CUDARuntimeError(code)
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", raising(error))
    assert CupyBackend.devices() == []
    with pytest.raises(RuntimeError, match=words):
        CupyBackend.on(device)


@needs_a_gpu
@pytest.mark.parametrize(
    ("part", "error"),
    [
        ("cupy.cuda.compiler._compile_module_with_cache", OSError("libnvrtc.so: no such file")),
        ("cupy_backends.cuda.libs.cusolver.create", ImportError("libcusolver.so: no such file")),
    ],
)
def test_a_gpu_without_the_toolkit_is_passed_over_or_the_cure_is_named(monkeypatch, part, error):
    phi, y, truth = mmv.make_problem(batch=40)
    monkeypatch.setattr(part, raising(error))
    monkeypatch.setattr("mmv_gpu._devices._WORK_FOR_A_THREAD", 0)
    monkeypatch.setattr("mmv_gpu._devices.load_adapter", only_cupy_and_numpy)
    toolkit.check_toolkit.cache_clear()
    cupy.clear_memo()

    def attempts():
        with pytest.raises(RuntimeError, match=r'no such file.*"cupy-cuda1\dx\[ctk\]"'):
            mmv.solve(phi, y, 50, device="cuda")
        return mmv.solve(phi, y, 50, device="auto")

    with ThreadPoolExecutor(1) as pool:  # CuPy keeps its libraries' handles by thread
        result = pool.submit(attempts).result()
    assert result.device == "cpu"
    assert_allclose(result.solution, truth, atol=1e-10)


@needs_a_gpu
def test_libraries_of_a_later_cuda_are_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(cupy, "RawKernel", raising(OSError("libnvrtc.so.12: no such file")))
    monkeypatch.setattr(cupy.cuda.runtime, "runtimeGetVersion", lambda: 12080)
    monkeypatch.setattr(toolkit, "distributions", lambda name: [SimpleNamespace(version="13.0.88")])
    toolkit.check_toolkit.cache_clear()
    with pytest.raises(RuntimeError, match=r"for CUDA 12, but CUDA 13's libraries.*PyTorch"):
        CupyBackend.on("cuda")


def only_cupy_and_numpy(name):
    if name == "torch":
        raise RuntimeError("not installed")
    return load_adapter(name)


@needs_a_gpu
def test_a_cupy_device_names_itself():
    y = cupy.asarray(Y)
    for given in (y, Y):
        result = mmv.solve(PHI, given, 3, device=y.device)
        assert result.device == f"cuda:{y.device.id}"
        assert_allclose(cupy.asnumpy(result.solution), TRUTH, atol=1e-12)


@needs_a_gpu
def test_a_callers_linalg_checks_are_suspended():
    with cupyx.errstate(linalg="raise"):
        with CupyBackend.on("cuda").context():
            assert cupyx.geterr()["linalg"] == "ignore"
        assert cupyx.geterr()["linalg"] == "raise"


@needs_a_gpu
def test_reductions_are_not_compiled_against_cub_until_the_last_solve_ends(request):
    setting, change = cupy._core.get_reduction_accelerators, cupy._core.set_reduction_accelerators
    request.addfinalizer(partial(change, setting()))
    change(["cub"])
    callers = setting()
    first, second = (CupyBackend.on("cuda").context() for _ in range(2))
    with first:
        with second:
            assert setting() == []
        assert setting() == []
    assert setting() == callers != []


@needs_a_gpu
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("scale", [1, 1e-4])
@pytest.mark.parametrize("count", [1, 3])
def test_a_large_inverse_cholesky_isolates_a_failure(dtype, scale, count):
    rows = np.random.default_rng(0).standard_normal((count, 170, 500))
    matrices = (rows @ rows.mT).astype(dtype)
    matrices[0] = scale * np.eye(170)
    matrices[0, -2:, -2:] = scale * np.array([[1, 1], [1, 1 - 1e-6]])  # only just indefinite
    backend = CupyBackend.on("cuda")
    with backend.context():
        inverses = backend.inverse_cholesky(cupy.asarray(matrices)).get()
    assert np.isnan(inverses[0]).all()
    expected = np.linalg.inv(np.linalg.cholesky(matrices[1:]))
    assert_allclose(inverses[1:], expected, atol=20 * np.finfo(dtype).eps)


@needs_a_gpu
def test_only_a_reversed_view_is_copied_on_its_own_gpu():
    backend, array = CupyBackend.on("cuda"), cupy.asarray(np.arange(12.0).reshape(3, 4))
    assert backend.asarray(array[:, ::2]).data.ptr == array.data.ptr
    forwards = backend.asarray(array[::-1])
    assert min(forwards.strides) > 0
    assert_array_equal(forwards.get(), array.get()[::-1])


@needs_a_gpu
@pytest.mark.parametrize("rows", [3, 2200])
def test_an_upload_of_any_layout_arrives(rows):
    values = np.random.default_rng(0).standard_normal((rows, 1000))
    stack = values.reshape(rows, 2, 500)
    for array in (values, values.T, values[::-1, ::2], values.astype(">f8"), stack.T):
        uploaded = CupyBackend.on("cuda").asarray(array)
        assert_array_equal(uploaded.get(), array)
    assert uploaded.flags.c_contiguous


@needs_two_gpus
def test_gpus_are_found_by_name():
    with cupy.cuda.Device(1):
        labels = [CupyBackend.on(name).label for name in (None, "cuda", "cuda:0", "cuda:1")]
    assert labels == ["cuda:1", "cuda:1", "cuda:0", "cuda:1"]
    for name, reason in [("cuda:99", "sees only cuda:0, cuda:1"), ("cpu", "GPU only")]:
        with pytest.raises(RuntimeError, match=reason):
            CupyBackend.on(name)


@needs_two_gpus
def test_the_second_gpu_is_used_and_then_left():
    y = cupy.asarray(Y)
    result = mmv.solve(PHI, y, 3, device="cuda:1")
    assert (result.device, result.solution.device.id, cupy.cuda.Device().id) == ("cuda:1", 0, 0)
    assert_allclose(result.solution.get(), TRUTH, atol=1e-12)


@needs_two_gpus
def test_a_transposed_batch_crosses_between_gpus():
    values = np.arange(24.0).reshape(2, 3, 4)
    moved = CupyBackend.on("cuda:0").asarray(CupyBackend.on("cuda:1").asarray(values).mT)
    assert moved.device.id == 0
    assert_array_equal(moved.get(), values.mT)


@needs_a_gpu
def test_free_memory_counts_the_cache_of_the_pool_in_use(monkeypatch):
    monkeypatch.setattr(cupy.cuda.runtime, "memGetInfo", lambda: (1000, 2**30))
    with cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        cupy.empty(2**20, np.uint8)
        assert CupyBackend.on("cuda").free_memory() == 1000 + 2**20
