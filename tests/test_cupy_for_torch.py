"""CUDA tensors are solved by CuPy, on PyTorch's stream and in its memory.

The stand-in's GPUs have the host's memory, so PyTorch's CPU tensors can pass for CUDA tensors.
"""

import ctypes
import gc
import weakref
from dataclasses import replace
from types import SimpleNamespace

import cuda_stand_in
import pytest
from numpy.testing import assert_allclose

import mmv_gpu as mmv
from mmv_gpu._devices import load_adapter

pytestmark = pytest.mark.skipif(not cuda_stand_in.is_installed(), reason="run by make test-cupy")
torch = pytest.importorskip("torch")
cupy = pytest.importorskip("cupy")
from mmv_gpu_backends._cuda import hot_operations  # noqa: E402

PHI, Y, TRUTH = mmv.make_problem(60, 30, 4, 3, batch=4)
CPU, CUDA = 1, 2  # DLPack's device types
capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def relabelled(capsule, device_type):
    ctypes.c_int.from_address(capsule_pointer(capsule, b"dltensor") + 8).value = device_type
    return capsule


@pytest.fixture
def cuda(monkeypatch):
    """Puts every tensor on cuda:0. It holds PyTorch's `stream`, and those `asked` for in DLPack."""
    state = SimpleNamespace(stream=7000, asked=set())

    def export(tensor, stream, **_):
        state.asked.add(stream)
        return relabelled(torch.to_dlpack(tensor), CUDA)

    def borrow(array):
        return torch.from_dlpack(relabelled(array.__dlpack__(stream=state.stream or 1), CPU))

    adapter = load_adapter("torch")
    monkeypatch.setattr(adapter, "label", "cuda:0")
    monkeypatch.setattr(adapter.on("cpu").xp, "from_dlpack", borrow)
    monkeypatch.setattr(torch.Tensor, "__dlpack__", export)
    monkeypatch.setattr(torch.Tensor, "__dlpack_device__", lambda _: (CUDA, 0))
    monkeypatch.setattr(
        torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=state.stream)
    )
    return state


def checked(solve):
    """What CuPy did in a second `solve`, whose answer must be right and a tensor."""
    solve()
    with cuda_stand_in.count_activity() as activity:
        result = solve()
    assert result.device == "cuda:0"
    for name in ("solution", "support", "rows", "values", "residual", "status"):
        assert isinstance(getattr(result, name), torch.Tensor)
    assert_allclose(result.solution.numpy(), TRUTH, atol=1e-5)
    return activity


@pytest.mark.parametrize("device", [None, "auto", "cuda", "cuda:0", torch.device("cpu")])
@pytest.mark.parametrize("method", ["auto", "admm"])
def test_tensors_are_borrowed_for_our_kernels_on_pytorchs_stream(cuda, device, method):
    phi, y = torch.tensor(PHI, requires_grad=True), torch.tensor(Y)
    with torch.no_grad():
        activity = checked(lambda: mmv.solve(phi, y, 4, device=device, method=method))
    assert {"stepwise<float>", "top<double>"} & set(activity.kernels)
    assert set(activity.streams) == cuda.asked == {7000}
    assert activity.bytes_moved["download"] < Y.nbytes
    assert cupy.cuda.get_current_stream().ptr == 0


@pytest.mark.parametrize("phi", [PHI, torch.tensor(PHI)], ids=["array", "tensor"])
def test_a_solver_follows_the_stream_of_each_call(cuda, phi):
    solver = mmv.Solver(phi, device="cuda")
    for cuda.stream in (8000, 0, 9000):
        assert set(checked(lambda: solver.solve(torch.tensor(Y), 4)).streams) == {cuda.stream}


def test_pytorch_does_the_work_if_asked_to_or_if_cupy_cannot(cuda, monkeypatch):
    def unusable(device):
        raise RuntimeError("no NVRTC")

    phi, y = torch.tensor(PHI), torch.tensor(Y)
    assert checked(lambda: mmv.solve(phi, y, 4, backend="torch")).launches == 0
    monkeypatch.setattr(load_adapter("cupy"), "on", unusable)
    assert checked(lambda: mmv.solve(phi, y, 4)).launches == 0


def test_cupys_own_pool_is_left_alone(cuda):
    pool = cupy.cuda.MemoryPool()
    with cupy.cuda.using_allocator(pool.malloc):
        checked(lambda: mmv.Solver(torch.tensor(PHI)).solve(torch.tensor(Y), 4))
        assert pool.total_bytes() == 0
        assert cupy.cuda.get_allocator() == pool.malloc


@pytest.mark.parametrize("y", [Y, Y[0], Y[0, :, 0] * 1j], ids=["batch", "one", "complex"])
def test_a_result_is_on_pytorchs_own_storage_as_record_stream_needs(cuda, y):
    result = mmv.solve(torch.tensor(PHI), torch.tensor(y), 4)
    assert result.values.untyped_storage().resizable()  # a storage from DLPack has no allocator
    assert_allclose(result.values.numpy(), mmv.solve(PHI, y, 4).values, atol=1e-9)


def test_pieces_are_planned_by_pytorchs_cache(cuda, monkeypatch):
    def pieces(cached):
        monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 2**20 + cached)
        activity = checked(lambda: mmv.solve(torch.tensor(PHI), torch.tensor(Y), 4))
        return activity.kernels["restore_rows<double>"]

    monkeypatch.setattr(cupy.cuda.runtime, "memGetInfo", lambda: (1000, 2**30))
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 2**20)
    cupy.empty(2**24, "uint8")  # CuPy's own cache is of no use to this solve
    assert pieces(cached=0) == len(Y)
    assert pieces(cached=2**24) == 1


def test_a_solvers_scales_outlive_it_until_the_stream_has_read_them(cuda, monkeypatch):
    def noting(groups, answer, column_scale, *others):
        scales.append(weakref.ref(column_scale.data.mem))
        return restoring.launch(groups, answer, column_scale, *others)

    scales = []
    restoring = hot_operations.RESTORE_ROWS
    solver = mmv.Solver(torch.tensor(PHI))
    solver.solve(torch.tensor(Y), 4)
    monkeypatch.setattr(hot_operations, "RESTORE_ROWS", replace(restoring, launch=noting))
    cuda.stream = 8000
    with cuda_stand_in.events_pending():
        solver.solve(torch.tensor(Y), 4)
        del solver
        gc.collect()
        assert scales[0]() is not None
    mmv.solve(torch.tensor(PHI), torch.tensor(Y), 4)
    assert scales[0]() is None


def test_a_batch_is_cut_when_pytorchs_pool_is_full(cuda, monkeypatch):
    phi, y, truth = mmv.make_problem(60, 30, 4, 3, batch=64)
    phi, y = torch.tensor(phi), torch.tensor(y)
    mmv.solve(phi, y, 4, method="admm")  # checks the kernels
    empty, refused = torch.empty, []

    def scarce(size, **options):
        if options.get("dtype") == torch.uint8 and size > truth.nbytes // 2:
            refused.append(size)
            raise torch.OutOfMemoryError("CUDA out of memory")
        return empty(size, **options)

    monkeypatch.setattr(torch, "empty", scarce)
    assert_allclose(mmv.solve(phi, y, 4, method="admm").solution.numpy(), truth, atol=1e-5)
    assert refused


@pytest.mark.parametrize("options", [{}, {"ridge": 0.1, "include": [3]}, {"group_size": 2}])
def test_sparse_codes_are_chosen_by_our_kernels_without_a_wait(cuda, options):
    from mmv_gpu.torch import sparse_code

    phi, y = torch.tensor(PHI).float(), torch.tensor(Y).float()
    sparse_code(phi, y, 4, **options)  # checks the kernels
    with cuda_stand_in.count_activity() as activity:
        rows, values = sparse_code(phi, y, 4, **options)
    expected = mmv.solve(PHI, Y, 4, effort="greedy", **options)
    assert_allclose(values[:, : expected.rows.shape[1]], expected.values, atol=1e-4)
    assert (rows[:, : expected.rows.shape[1]].numpy() == expected.rows).all()
    assert any(name.startswith(("forward_selection", "stepwise")) for name in activity.kernels)
    assert set(activity.streams) == {7000}
    assert activity.waits == 0
