"""cuBLAS and cuSOLVER's Cholesky routines, on pointers, by NumPy and SciPy.

The parameters are NVIDIA's, in order; matrices are column-major, with leading dimension `ld`.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike, NDArray

from .activity import note_library_call

_DTYPES = {"s": "f", "d": "d", "c": "F", "z": "D"}
_CUDA_DTYPES = {0: "f", 1: "d", 4: "F", 5: "D"}
_CONSTANTS = {
    **{"OP_N": 0, "OP_T": 1, "OP_C": 2, "FILL_MODE_LOWER": 0, "FILL_MODE_UPPER": 1},
    **{"DIAG_NON_UNIT": 0, "DIAG_UNIT": 1, "SIDE_LEFT": 0},
    **{"GEMM_DEFAULT": -1, "GEMM_DEFAULT_TENSOR_OP": 99, "COMPUTE_32F_FAST_TF32": 77},
    **{"COMPUTE_32F": 68, "COMPUTE_32F_PEDANTIC": 69},
    **{"COMPUTE_64F": 70, "COMPUTE_64F_PEDANTIC": 71},
}


def replace_libraries() -> None:
    from cupy_backends.cuda import libs

    cublas: dict[str, Any] = {f"CUBLAS_{name}": value for name, value in _CONSTANTS.items()}
    cublas |= {"gemmEx": _gemm_ex, "gemmStridedBatchedEx": _gemm_strided}
    cusolver: dict[str, Any] = {}
    for letter, dtype in _DTYPES.items():
        cublas[f"{letter}geam"] = partial(_geam, dtype)
        cublas[f"{letter}gemmBatched"] = partial(_gemm_batched, dtype)
        cublas[f"{letter}trsm"] = partial(_trsm, dtype)
        cublas[f"{letter}trsmBatched"] = partial(_trsm, dtype)
        cusolver[f"{letter}potrf"] = partial(_potrf, dtype)
        cusolver[f"{letter}potrf_bufferSize"] = lambda *_: 1
        cusolver[f"{letter}potrfBatched"] = partial(_potrf_batched, dtype)
    handles = {"create": lambda: 1, "destroy": lambda _: None}
    for name, members in {"cublas": cublas, "cusolver": cusolver}.items():
        add_module(libs, name, members | handles)


def add_module(package: ModuleType, name: str, members: dict[str, Any]) -> None:
    module = ModuleType(f"{package.__name__}.{name}")
    vars(module).update(members)
    sys.modules[module.__name__] = module
    setattr(package, name, module)


def memory(address: int, count: int, dtype: DTypeLike) -> NDArray[Any]:
    """The device's memory itself."""
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer(memoryview((ctypes.c_char * size).from_address(address)), dtype)


def _matrices(
    dtype: str, address: int, rows: int, columns: int, ld: int, op: int = 0, *stack: int
) -> NDArray[Any]:
    """(count, rows, columns) after the transposition `op`; `stack` is a stride and a count."""
    stride, count = stack or (0, 1)
    if op:
        stored = _matrices(dtype, address, columns, rows, ld, 0, stride, count).mT
        return stored.conj() if op == _CONSTANTS["OP_C"] else stored
    if ld < max(rows, 1):
        raise ValueError(f"cuBLAS would refuse a leading dimension of {ld} for {rows} rows")
    flat = memory(address, stride * (count - 1) + ld * (columns - 1) + rows, dtype)
    strides = [step * flat.itemsize for step in (stride, 1, ld)]
    return np.lib.stride_tricks.as_strided(flat, (count, rows, columns), strides)


def _pointers(address: int, count: int) -> list[int]:
    return list(map(int, memory(address, count, np.uintp)))


def _quietly(routine: Callable[..., None]) -> Callable[..., None]:
    """A GPU does not warn of overflow or NaN."""
    return np.errstate(all="ignore")(routine)


@_quietly
def _multiply(alpha: int, a: NDArray[Any], b: NDArray[Any], beta: int, c: NDArray[Any]) -> None:
    if [memory(at, 1, c.dtype)[0] for at in (alpha, beta)] != [1, 0]:
        raise NotImplementedError("the stand-in's gemm takes alpha = 1 and beta = 0")
    np.matmul(b.mT, a.mT, out=c.mT)


def _gemm_ex(*arguments: int) -> None:
    _, op_a, op_b, m, n, k, alpha, a, kind, lda, b, _, ldb, beta, c, _, ldc, _, _ = arguments
    dtype = _CUDA_DTYPES[kind]
    note_library_call("gemm", dtype, 2 * m * n * k)
    left, right = _matrices(dtype, a, m, k, lda, op_a), _matrices(dtype, b, k, n, ldb, op_b)
    _multiply(alpha, left, right, beta, _matrices(dtype, c, m, n, ldc))


def _gemm_strided(*arguments: int) -> None:
    _, op_a, op_b, m, n, k, alpha, a, kind, lda, stride_a, b, _, ldb, stride_b = arguments[:15]
    beta, c, _, ldc, stride_c, count, _, _ = arguments[15:]
    dtype = _CUDA_DTYPES[kind]
    note_library_call("gemmStridedBatched", dtype, 2 * m * n * k * count)
    left = _matrices(dtype, a, m, k, lda, op_a, stride_a, count)
    right = _matrices(dtype, b, k, n, ldb, op_b, stride_b, count)
    _multiply(alpha, left, right, beta, _matrices(dtype, c, m, n, ldc, 0, stride_c, count))


def _gemm_batched(dtype: str, *arguments: int) -> None:
    _, op_a, op_b, m, n, k, alpha, all_a, lda, all_b, ldb, beta, all_c, ldc, count = arguments
    note_library_call("gemmBatched", dtype, 2 * m * n * k * count)
    for a, b, c in zip(*(_pointers(one, count) for one in (all_a, all_b, all_c)), strict=True):
        left, right = _matrices(dtype, a, m, k, lda, op_a), _matrices(dtype, b, k, n, ldb, op_b)
        _multiply(alpha, left, right, beta, _matrices(dtype, c, m, n, ldc))


def _geam(dtype: str, *arguments: int) -> None:
    _, op_a, _, m, n, alpha, a, lda, beta, _, _, c, ldc = arguments
    if [memory(at, 1, dtype)[0] for at in (alpha, beta)] != [1, 0]:
        raise NotImplementedError("the stand-in's geam only transposes")
    note_library_call("geam", dtype, 0)
    _matrices(dtype, c, m, n, ldc)[...] = _matrices(dtype, a, m, n, lda, op_a)


def _trsm(dtype: str, *arguments: int) -> None:
    _, side, upper, op, unit, m, n, alpha, a, lda, b, ldb, *batch = arguments
    pairs = (
        list(zip(_pointers(a, *batch), _pointers(b, *batch), strict=True)) if batch else [(a, b)]
    )
    note_library_call("trsmBatched" if batch else "trsm", dtype, m * m * n * len(pairs))
    solve = scipy.linalg.get_blas_funcs("trsm", dtype=dtype)
    options = {"side": side, "lower": not upper, "trans_a": op, "diag": unit}
    for a, b in pairs:
        triangle, right = _matrices(dtype, a, m, m, lda)[0], _matrices(dtype, b, m, n, ldb)[0]
        right[...] = solve(memory(alpha, 1, dtype)[0], triangle, right, **options)


def _potrf(dtype: str, *arguments: int) -> None:
    _, upper, n, a, lda, _, _, info = arguments
    note_library_call("potrf", dtype, n**3 / 3)
    memory(info, 1, np.int32)[0] = _factor(dtype, upper, n, a, lda)


def _potrf_batched(dtype: str, *arguments: int) -> None:
    _, upper, n, all_a, lda, info, count = arguments
    note_library_call("potrfBatched", dtype, count * n**3 / 3)
    flags = [_factor(dtype, upper, n, a, lda) for a in _pointers(all_a, count)]
    memory(info, count, np.int32)[:] = flags


def _factor(dtype: str, upper: int, n: int, a: int, lda: int) -> int:
    """In place. As in cuSOLVER, a failure raises nothing and may leave finite numbers."""
    matrix = _matrices(dtype, a, n, n, lda)[0]
    potrf = scipy.linalg.get_lapack_funcs("potrf", dtype=dtype)
    matrix[...], failed = potrf(matrix, lower=not upper, clean=False)
    return int(failed)
