"""The stand-in for CUDA does what its page says, and the solver's counts on it are in bounds."""

from contextlib import nullcontext

import cuda_stand_in
import numpy as np
import pytest
from cuda_stand_in import count_activity
from cuda_stand_in.activity import BlockShape
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu._devices import load_adapter

cupy = pytest.importorskip("cupy")
pytestmark = pytest.mark.skipif(not cuda_stand_in.is_installed(), reason="run by make test-cupy")

SOURCE = """
template <class T, bool wait> __global__ void mirror(T* values) {
  extern __shared__ T copy[];
  T* own = values + blockIdx.y * blockDim.x + threadIdx.x;
  copy[threadIdx.x] = *own;
  if (wait) __syncthreads();
  *own = copy[blockDim.x - 1 - threadIdx.x];
}
template <class T> __global__ void warp_sums(T* values) {
  T sum = values[threadIdx.x];
  for (int by = 16; by > 0; by /= 2) sum += __shfl_xor_sync(~0u, sum, by);
  values[threadIdx.x] = sum;
}
enum { SAME_PLACE, NEXT_BLOCK, SHUFFLE, WARP_BARRIER, OTHER_WARP, ATOMIC, ATOMIC_AND_READ };
template <int how> __global__ void meet(float* values) {
  __shared__ float passed[64];
  const int t = threadIdx.x;
  float* own = values + blockIdx.x * 64 + t;
  if (how == SAME_PLACE) values[blockIdx.x] = t;
  if (how == NEXT_BLOCK) *own = values[(1 - blockIdx.x) * 64 + t];
  if (how == ATOMIC || how == ATOMIC_AND_READ) atomicAdd(values, 1);
  if (how == ATOMIC_AND_READ && t == 5) own[1] = *values;
  if (how == SHUFFLE || how == WARP_BARRIER || how == OTHER_WARP) {
    passed[t] = *own;
    if (how == SHUFFLE) __shfl_xor_sync(~0u, t, 1); else __syncwarp();
    *own = passed[t ^ (how == OTHER_WARP ? 32 : 1)];
  }
}
"""
MEETINGS = {
    "meet<SAME_PLACE>": "global",
    "meet<NEXT_BLOCK>": "global",
    "meet<SHUFFLE>": "shared",
    "meet<WARP_BARRIER>": None,
    "meet<OTHER_WARP>": "shared",
    "meet<ATOMIC>": None,
    "meet<ATOMIC_AND_READ>": "global",
}
INSTANCES = ["mirror<float, true>", "mirror<float, false>", "warp_sums<double>", *MEETINGS]
VALUES = np.arange(128, dtype=np.float32).reshape(2, 64)


def run(instance, values, *launch, **options):
    values = cupy.asarray(values)
    module = cupy.RawModule(code=SOURCE, name_expressions=INSTANCES)
    module.get_function(instance)(*launch, (values,), **options)
    return values.get()


@pytest.mark.parametrize(("reverse", "unset"), [(False, np.s_[:32]), (True, np.s_[32:])])
def test_a_missing_barrier_shows_differently_in_each_order(reverse, unset):
    with cuda_stand_in.threads_reversed(reverse):
        sound, racy = (run(one, VALUES, (1, 2), (64,), shared_mem=256) for one in INSTANCES[:2])
    expected = VALUES[:, ::-1].copy()
    assert_array_equal(sound, expected)
    expected[:, unset] = np.nan
    assert_array_equal(racy, expected)


def test_barriers_and_global_bytes_are_counted_and_a_missing_barrier_is_a_race():
    sound, racy = INSTANCES[:2]
    with cuda_stand_in.traced():
        with count_activity() as activity:
            run(sound, VALUES, (1, 2), (64,), shared_mem=256)
        with pytest.raises(cuda_stand_in.Race, match="shared memory"), count_activity():
            run(racy, VALUES, (1, 2), (64,), shared_mem=256)
    assert activity.barriers == {sound: 2}
    assert activity.global_bytes == {sound: 2 * VALUES.nbytes}


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("instance", "memory"), MEETINGS.items())
def test_a_race_is_found_in_either_order(instance, memory, reverse):
    fault = pytest.raises(cuda_stand_in.Race, match=f"{memory} memory") if memory else nullcontext()
    with fault, cuda_stand_in.traced(), cuda_stand_in.threads_reversed(reverse), count_activity():
        run(instance, VALUES, (2,), (64,))


def test_registers_and_spills_are_the_compilers():
    source = """
    template <int count> __global__ void __launch_bounds__(1024, 2) hold(float* values, int turns) {
      float held[count];
      for (int a = 0; a < count; ++a) held[a] = values[a];
      for (int turn = 0; turn < turns; ++turn)
        _Pragma("unroll") for (int a = 0; a < count; ++a) held[a] *= held[(a + 1) % count];
      for (int a = 0; a < count; ++a) values[a] = held[a];
    }"""
    few, many = "hold<4>", "hold<48>"
    cupy.RawModule(code=source, name_expressions=[few, many]).compile()
    assert cuda_stand_in.resources(few).spilled_bytes == 0
    assert cuda_stand_in.resources(many).registers == 2**16 // 2048
    assert cuda_stand_in.resources(many).spilled_bytes >= 4 * (48 - 32)
    ampere = cuda_stand_in.MULTIPROCESSORS[0]
    assert cuda_stand_in.occupancy(many, BlockShape(1024, 0), ampere) == 1
    assert cuda_stand_in.occupancy(few, BlockShape(32, 40 * 2**10), ampere) == 4 / 64


def test_a_kernels_arithmetic_is_counted_as_it_runs():
    with count_activity() as activity:
        sums = run("warp_sums<double>", np.arange(64.0), (1,), (64,))
    assert_array_equal(sums, np.repeat([496, 1520], 32))
    assert +activity.flops == {"float64": 64 * 5}


@pytest.mark.parametrize(
    ("threads", "shared", "fault"),
    [(64, 252, "wrote past"), (64, 50_000, "would refuse"), (1025, 8000, "would refuse")],
)
def test_a_launch_beyond_a_gpus_limits_is_reported(threads, shared, fault):
    run(INSTANCES[0], VALUES, (1,), (threads,), shared_mem=shared)
    with pytest.raises((ValueError, IndexError), match=fault):
        cuda_stand_in.raise_pending_fault()


def test_nvrtc_refuses_what_only_gcc_accepts():
    source = 'extern "C" __global__ void call(int* a) { *a = strlen("no C library"); }'
    with cuda_stand_in.real_nvrtc(), pytest.raises(cupy.cuda.compiler.CompileException):
        cupy.RawKernel(source, "call").compile()
    cupy.RawKernel(source, "call").compile()


def test_each_kind_of_activity_is_counted():
    cupy.get_default_pinned_memory_pool().free_all_blocks()
    with count_activity() as activity:
        single = cupy.asarray(np.ones((20, 30), np.float32))
        product = single @ single.T
        product.sort()
        double = cupy.zeros(100)
        double = (double * double).get()
    assert (activity.kernels.total(), activity.sorts, activity.fills) == (1, 1, 1)
    assert (activity.library_calls, activity.launches, activity.waits) == ({"gemm": 1}, 4, 1)
    assert activity.bytes_moved == {"upload": 2400, "download": 800}
    assert activity.pinned_bytes == 4096
    assert activity.flops == {"float32": 2 * 20 * 20 * 30, "float64": 100}
    assert activity.float64_share == 100 / 24100


# What the solver asks of a GPU


def counted(function, *args, **options):
    """The answer and activity of a second call, when our kernels have had their checks."""
    function(*args, **options)
    with count_activity() as activity:
        return function(*args, **options), activity


def test_each_fused_operation_is_one_launch_and_no_wait():
    backend = load_adapter("cupy").on("cuda")
    matrices = cupy.asarray(np.tile(np.eye(9), (5, 1, 1))).mT
    for name, arguments in {
        "sum_squares": (matrices, -2),
        "take_along": (matrices, cupy.asarray([[[4, 2]]])),
        "top_mask": (matrices[0], 3),
        "top_indices": (matrices[0], 3),
        "inverse_cholesky": (matrices,),
    }.items():
        _, activity = counted(getattr(backend, name), *arguments)
        assert (name, activity.launches, activity.waits, activity.copies) == (name, 1, 0, {})


def test_a_large_upload_pins_nothing():
    cupy.get_default_pinned_memory_pool().free_all_blocks()
    values = np.ones(2**21 + 1)
    with count_activity() as activity:
        load_adapter("cupy").on("cuda").asarray(values)
    assert (activity.pinned_bytes, activity.bytes_moved) == (0, {"upload": values.nbytes})


@pytest.mark.filterwarnings("ignore::mmv_gpu.ConvergenceWarning")
@pytest.mark.parametrize("signals", [4, 50])
@pytest.mark.parametrize(("method", "sparsity"), [("raormp", 3), ("admm", None)])
def test_no_decomposition_loops_over_a_batch(method, sparsity, signals):
    calls = []
    for batch in (2, 12):
        phi, y, _ = mmv.make_problem(60, 40, 3, signals, batch=batch)
        with count_activity() as activity:
            mmv.solve(phi, y, sparsity, method=method, max_iter=3, device="cuda")
        calls.append(activity.library_calls)
    assert calls[0] == calls[1]


@pytest.mark.parametrize("batch", [1, 3])
def test_a_product_does_not_copy_the_large_matrices_of_jsm2(monkeypatch, batch):
    from mmv_gpu._sensing.base import DenseSensing

    monkeypatch.setattr("mmv_gpu._sensing.base.BLOCK_ENTRIES", 1000)
    random = np.random.default_rng(0).standard_normal
    phis, signals = random((1, 2, 40, 90)), random((batch, 2, 1, 90))
    sensing = DenseSensing(load_adapter("cupy").on("cuda"), cupy.asarray(phis))
    with count_activity() as activity:
        back = sensing.adjoint(sensing.forward(cupy.asarray(signals)))
    assert_allclose(back.get(), signals @ phis.mT @ phis)
    assert activity.threads.total() < phis.size / 2
