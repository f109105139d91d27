"""A native task refuses a field of the wrong name, type, dtype or layout, on the CPU and CuPy."""

import cProfile
import pstats

import numpy as np
import pytest
from mmv_gpu_backends import _compiled, _native, _tasks
from numpy.testing import assert_array_equal

import mmv_gpu as mmv
from mmv_gpu._devices import load_adapter

DOUBLE = np.dtype(np.float64)
needs_compiled_code = pytest.mark.skipif(not _native.native_module(), reason="nothing is compiled")


def run_on_host(name, fields):
    _native.run(load_adapter("numpy").on(None), name, DOUBLE, fields)


def run_on_cupy(name, fields):
    from mmv_gpu_backends._cuda.blocks import BlockKernel, launch_blocks

    launch_blocks(BlockKernel(name), (DOUBLE,), fields, 0, 1)


@pytest.fixture
def xp(library):
    return pytest.importorskip("cupy") if library.name == "cupy" else np


@pytest.fixture
def runner(library):
    if library.name == "cupy":
        return run_on_cupy
    if library.name != "numpy" or not _native.native_module():
        pytest.skip("it has no tasks of its own")
    return run_on_host


def restoring(xp):
    answer = xp.asarray([[[[1.0, 2.0], [3.0, 4.0]]]])
    scale = xp.asarray([[[[1.0, 10.0, 100.0]]]])
    return _tasks.restore_rows_task(xp, DOUBLE, xp.asarray([[2, 0]]), answer, scale, xp.ones(1))


def test_an_input_may_have_any_layout(runner, xp):
    fields, (rows, values) = restoring(xp)
    fields["coefficients"] = fields["coefficients"].mT
    runner("restore_rows", fields)
    assert_array_equal(rows.tolist(), [[0, 2]])
    assert_array_equal(values.tolist(), [[[3, 4], [100, 200]]])


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("width", float, "width must be an int"),
        ("size", bool, "size must be an int"),
        ("groups", lambda array: array.astype(np.int32), "groups must be an array of int64"),
        ("groups", lambda array: array.astype(np.float64), "groups must be an array of int64"),
        ("y_scale", lambda _: None, "y_scale must be an array"),
        ("y_scale", lambda _: np.float64(1), "y_scale must be an array"),
        ("y_scale", lambda _: np.ones(1, DOUBLE.newbyteorder()), "y_scale must be an array"),
        ("values", lambda array: array.astype(np.complex64), "values must be .* of float64"),
        ("values", lambda array: array.mT, "values must be a writable contiguous array"),
    ],
)
def test_a_wrong_value_is_refused(runner, xp, name, change, message):
    fields, _ = restoring(xp)
    fields[name] = change(fields[name])
    with pytest.raises(TypeError, match=f"RestoreRowsTask.{message}"):
        runner("restore_rows", fields)


def test_a_wrong_name_is_refused(runner, xp):
    fields, _ = restoring(xp)
    with pytest.raises(TypeError, match="no field 'breadth'"):
        runner("restore_rows", {**fields, "breadth": 2})
    fields["breadth"] = fields.pop("width")
    with pytest.raises(TypeError, match="'width' is missing"):
        runner("restore_rows", fields)


@pytest.mark.parametrize(("name", "wanted"), [("damping", "a float"), ("learns_rate", "a bool")])
def test_an_int_is_neither_a_float_nor_a_bool(runner, xp, name, wanted):
    from mmv_gpu._core.soft_projection import Belief, Model

    v = xp.ones((1, 1, 1, 1))
    model = Model(0.5, 1, False, True, 1.0)
    fields, _ = _tasks.soft_projection_task(xp, DOUBLE, v, Belief(*[v] * 7), model)
    with pytest.raises(TypeError, match=f"{name} must be {wanted}"):
        runner("soft_projection", {**fields, name: 1})


@needs_compiled_code
def test_numpy_runs_the_tasks_of_a_tiny_solve_in_few_calls(monkeypatch):
    phi, y, _ = mmv.make_problem(64, 24, 3, 2, seed=0)
    solver = mmv.Solver(phi)
    for _ in range(40):  # until it keeps what repays keeping
        solver.solve(y, 3)
    profile = cProfile.Profile()
    for name in ("stepwise", "least_squares", "restore_rows"):
        compiled = _compiled._OPERATIONS[name]
        monkeypatch.setitem(
            _compiled._OPERATIONS, name, lambda *given, f=compiled: profile.runcall(f, *given)
        )
    solver.solve(y, 3)
    assert 0 < pstats.Stats(profile).total_calls < 70
