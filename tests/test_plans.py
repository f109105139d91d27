"""A `Solver` keeps what it has worked out, and the answers are those of a fresh call."""

import gc
import itertools
import sys
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu._call.job import Job

PHI, Y, TRUTH = mmv.make_problem(32, 16, 3, 2)


@pytest.fixture
def problems(monkeypatch):
    seen, solve = [], Job._solve
    monkeypatch.setattr(Job, "_solve", lambda *given: seen.append(given[2]) or solve(*given))
    return seen


def test_like_calls_share_a_plan_and_others_do_not(problems):
    solver = mmv.Solver(PHI)
    unlike = [
        (Y, 3, {}),
        (Y, 2, {}),
        (Y, None, {}),
        (Y[:, :1], 3, {}),
        (Y * 1j, 3, {}),
        (Y, 3, {"tol": 0.1}),
        (Y, 3, {"ridge": np.arange(32)}),
        (Y, 3, {"include": [1]}),
        (Y, 3, {"noise_std": 0.1}),
        (Y, 3, {"start": TRUTH}),
    ]
    for scale in (1, 2):
        for y, sparsity, options in unlike:
            solver.solve(scale * y, sparsity, **options)
    first = [one.plan for one in problems[: len(unlike)]]
    assert len(set(first)) == len(unlike)
    assert [one.plan for one in problems[len(unlike) :]] == first


@pytest.mark.parametrize("options", [{"sparsity": [3]}, {"weights": np.arange(16)}])
def test_no_plan_is_shared_where_its_contents_could_differ(problems, options):
    solver = mmv.Solver(PHI)
    solver.solve(Y, **options)
    solver.solve(Y, **options)
    assert problems[0].plan is not problems[1].plan


@pytest.mark.parametrize(
    ("good", "bad"),
    [({"nonnegative": True}, 1), ({"max_iter": 1}, True), ({"effort": "fast"}, ["fast"])],
)
def test_a_kept_plan_does_not_let_an_equal_but_wrong_value_through(good, bad):
    solver = mmv.Solver(PHI)
    solver.solve(PHI @ abs(TRUTH), 3, **good)
    with pytest.raises((TypeError, ValueError), match=next(iter(good))):
        solver.solve(PHI @ abs(TRUTH), 3, **dict.fromkeys(good, bad))


def test_an_option_that_is_edited_between_calls_is_read_again():
    solver = mmv.Solver(PHI)
    ridge = np.arange(32.0)
    for _ in range(2):
        ridge *= 0.1
        expected = mmv.solve(PHI, Y, 3, ridge=ridge).solution
        assert_allclose(solver.solve(Y, 3, ridge=ridge).solution, expected)


def test_threads_share_a_solver_with_more_signatures_than_it_keeps():
    phi, y, _ = mmv.make_problem(32, 16, 3, 10, snr_db=30)
    solver = mmv.Solver(phi)
    calls = list(itertools.product(range(1, 11), range(1, 5)))
    expected = [mmv.solve(phi, y[:, :j], k).solution for j, k in calls]
    with ThreadPoolExecutor(4) as threads:
        found = threads.map(lambda call: solver.solve(y[:, : call[0]], call[1]), calls * 3)
        for result, solution in zip(found, expected * 3, strict=True):
            assert_allclose(result.solution, solution, atol=1e-10)


def test_a_solver_holds_on_to_no_y():
    solver = mmv.Solver(PHI)
    y = Y.copy()
    solver.solve(y, 3)
    watched = weakref.ref(y)
    del y
    gc.collect()
    assert watched() is None


def test_a_repeated_call_spends_few_function_calls_around_the_method():
    solver = mmv.Solver(PHI)
    solver.solve(Y, 3)
    method = mmv._methods.find_method("auto").solve.__code__
    outside = []
    inside = []

    def note(frame, event, _):
        if frame.f_code is method and event in ("call", "return"):
            inside[:] = [True] if event == "call" else []
        # What the pools cost depends on threadpoolctl's release, and on how many are loaded.
        is_ours = "threadpoolctl" not in frame.f_code.co_filename
        if event in ("call", "c_call") and is_ours and not inside:
            outside.append(event)

    sys.setprofile(note)
    try:
        solver.solve(Y, 3)
    finally:
        sys.setprofile(None)
    assert len(outside) <= 140


@pytest.mark.filterwarnings("ignore::mmv_gpu.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("form", ["vector", "matrix", "batch"])
def test_a_result_starts_a_solve_as_its_solution_does(library, method, form):
    phi, y, _ = mmv.make_problem(32, 16, 3, 2, batch=3, snr_db=30)
    y = {"vector": y[0, :, 0], "matrix": y[0], "batch": y}[form]
    earlier = mmv.solve(phi, y, [3, 1, 2] if form == "batch" else 3)
    options = {"method": method, "max_iter": 5}
    found = mmv.solve(library.array(phi), library.array(y), 3, start=earlier, **options)
    assert "solution" not in vars(earlier)
    expected = mmv.solve(phi, y, 3, start=earlier.solution, **options)
    assert_allclose(library.numpy(found.solution), expected.solution, atol=1e-8)
    again = mmv.solve(phi, y, 3, start=found, **options)
    assert_array_equal(again.support, expected.support)


@pytest.mark.parametrize("count", [0, 2, 7])
@pytest.mark.parametrize("options", [{}, {"group_size": 2}, {"include": [0]}, {"effort": "greedy"}])
def test_an_earlier_result_may_have_any_number_of_rows(count, options):
    earlier = mmv.solve(PHI, Y + 1e-3, count)
    result = mmv.solve(PHI, Y, 3 + len(options.get("include", ())), start=earlier, **options)
    assert_allclose(result.solution, TRUTH, atol=1e-9)


def test_the_search_begins_at_the_results_rows():
    """One signal of so many rows is not found from nothing."""
    phi, y, truth = mmv.make_problem(60, 20, 14, 1)
    earlier = mmv.solve(phi, y, 14, include=np.flatnonzero(truth))
    assert mmv.solve(phi, y, 14, effort="fast").residual > 1e-6
    assert_allclose(mmv.solve(phi, y, 14, effort="fast", start=earlier).solution, truth, atol=1e-9)


def test_a_result_as_a_start_is_never_dense():
    phi, y, _ = mmv.make_problem(4000, 20, 2, 10, batch=100)
    solver = mmv.Solver(phi)
    earlier = solver.solve(y, 2)
    tracemalloc.start()
    solver.solve(y, 2, start=earlier)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 4000 * 10 * 8 / 2


def test_a_result_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"solution's shape \(32, 1\), not \(32, 2\)"):
        mmv.solve(PHI, Y[:, :1], 3, start=mmv.solve(PHI, Y, 3))


@pytest.mark.parametrize("name", ["numpy", "torch"])
def test_a_large_phi_that_is_changed_in_place_is_prepared_again(monkeypatch, name):
    monkeypatch.setattr("mmv_gpu._call.matrices.BLOCK_ENTRIES", 100)
    convert = pytest.importorskip(name).asarray
    phi = convert(PHI.copy())
    solver = mmv.Solver(phi)
    solver.solve(convert(Y), 3)
    phi[:, TRUTH.any(axis=1).argmax()] *= 2
    with pytest.warns(match="changed in place") as caught:
        result = solver.solve(convert(Y), 3)
    assert caught[0].filename == __file__
    assert_allclose(phi @ result.solution, Y, atol=1e-10)
    solver.solve(convert(Y), 3)  # and says so once


@pytest.mark.parametrize(("most_copied", "outcome"), [(100, "afresh"), (10**6, "the copy")])
def test_a_change_through_a_tensors_data_is_seen(monkeypatch, most_copied, outcome):
    torch = pytest.importorskip("torch")
    monkeypatch.setattr("mmv_gpu._call.matrices.BLOCK_ENTRIES", most_copied)
    phi = torch.asarray(PHI.copy())
    solver = mmv.Solver(phi)
    phi.data.mul_(2)
    with pytest.warns(match=outcome):
        solution = solver.solve(Y, 3).solution
    assert_allclose(solution, TRUTH / 2 if outcome == "afresh" else TRUTH, atol=1e-10)


def test_a_change_beside_a_small_tensor_is_no_change_to_it():
    torch = pytest.importorskip("torch")
    both = torch.asarray(np.stack([PHI, PHI]))
    solver = mmv.Solver(both[0])
    both[1] *= 2
    assert_allclose(solver.solve(Y, 3).solution, TRUTH, atol=1e-10)
    with torch.inference_mode():
        assert_allclose(mmv.Solver(both[0] * 1).solve(Y, 3).solution, TRUTH, atol=1e-10)
