"""The calls that release 0.3.0 documented give the answers that it promised."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import mmv_gpu as mmv
from mmv_gpu._cli import main

PHI, _, _SIGNED = mmv.make_problem(40, 24, 3, 4, seed=3)
TRUTH = abs(_SIGNED) / abs(_SIGNED).sum(axis=0)  # non-negative, with columns that sum to one
ROWS = np.flatnonzero(TRUTH.any(axis=1))
Y = PHI @ TRUTH
IS_KNOWN = np.arange(Y.size).reshape(Y.shape) % 11 > 0
HOLED = np.where(IS_KNOWN, Y, np.nan)

CALLS = {
    "dominant": lambda: mmv.solve(PHI, Y, "dominant"),
    "false_alarm": lambda: mmv.solve(PHI, Y, false_alarm=0.4),
    "noise_std": lambda: mmv.solve(PHI, Y, 5, noise_std=1e-6),
    "weights of rows": lambda: mmv.solve(PHI, Y, weights=np.linspace(1, 2, 24)),
    "weights of entries": lambda: mmv.solve(PHI, HOLED, weights=IS_KNOWN * 1.0),
    "masked": lambda: mmv.solve(PHI, np.ma.masked_invalid(HOLED)),
    "noise_cov": lambda: mmv.solve(PHI, Y, noise_cov=np.eye(24) + 0.5),
    "diagonal noise_cov": lambda: mmv.solve(PHI, Y, noise_cov=np.linspace(1, 2, 24)),
    "simplex": lambda: mmv.solve(PHI, Y, "dominant", nonnegative=True, sum_to_one=True),
    "include": lambda: mmv.solve(PHI, Y, 3, include=ROWS[:1]),
    "include as a mask": lambda: mmv.solve(PHI, Y, 3, include=np.arange(40) == ROWS[0]),
    "start": lambda: mmv.solve(PHI, Y, 3, start=TRUTH + 0.01),
    "fast": lambda: mmv.solve(PHI, Y, effort="fast"),
    "thorough": lambda: mmv.solve(PHI, Y, effort="thorough"),
    "memory_limit": lambda: mmv.solve(PHI, Y, device="auto", memory_limit=2**24),
    "lists": lambda: mmv.solve(PHI.tolist(), Y.tolist()),
    "sparse": lambda: mmv.solve(scipy.sparse.csr_array(PHI), Y),
    "operator": lambda: mmv.solve(aslinearoperator(PHI), Y),
    "Solver": lambda: mmv.Solver(PHI, device="auto").solve(Y, sparsity=3, probability=True),
    "jsm2": lambda: mmv.solve_jsm2(np.stack([PHI] * 4), Y),
    "jsm2 of operators": lambda: mmv.solve_jsm2([aslinearoperator(PHI)] * 4, Y, 3),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_documented_call_finds_the_rows(name):
    result = CALLS[name]()
    assert_array_equal(result.rows, ROWS)
    assert_allclose(result.values, TRUTH[ROWS], atol=1e-8, strict=True)
    assert_allclose(result.solution, TRUTH, atol=1e-8, strict=True)
    assert isinstance(result.residual, float)
    assert isinstance(result.iterations, int)
    assert result.status is mmv.Status.EXACT


@pytest.mark.parametrize("ridge", [0.01, np.linspace(0.01, 0.02, 40)])
def test_a_ridge_keeps_its_meaning(ridge):
    columns = 5 * PHI[:, ROWS]
    gram = columns.T @ columns + np.diag(25 * np.broadcast_to(ridge, 40)[ROWS])
    result = mmv.solve(5 * PHI, Y, 3, ridge=ridge)
    assert_allclose(result.values, np.linalg.solve(gram, columns.T @ Y), atol=1e-10)


def test_a_batch_pads_its_rows_and_values():
    result = mmv.solve(PHI, np.stack([Y, PHI[:, [7]] * np.ones(4)]), [3, 1], probability=True)
    assert_array_equal(result.rows, [ROWS, [7, -1, -1]])
    assert_allclose(result.values[1], [[1] * 4, [0] * 4, [0] * 4], atol=1e-12)
    assert_allclose(result.probability, result.support * 1.0, atol=0.01, strict=True)


def test_a_path_is_a_batch_with_one_more_row_at_each_entry():
    path = mmv.solve_path(PHI, Y, 3, nonnegative=True)
    assert path.support.sum(axis=1).tolist() == [1, 2, 3]
    assert_allclose(path.solution[2], TRUTH, atol=1e-10)


@pytest.mark.parametrize("more", [{}, {"probability": np.full(40, 0.5)}])
def test_a_program_builds_a_result_of_its_own(more):
    fields = {"residual": 0.0, "iterations": 1, "method": "mine", "device": "cpu"}
    built = mmv.Result(
        solution=TRUTH, support=TRUTH.any(axis=1), status=mmv.Status.EXACT, **fields, **more
    )
    for result in (built, dataclasses.replace(built, method="other")):
        assert_array_equal(result.rows, ROWS)
        assert_array_equal(result.values, TRUTH[ROWS])
        assert result.probability is more.get("probability")
        assert "3 of 40" in str(result)


@pytest.mark.parametrize(
    "flags",
    [
        "--sparsity dominant --nonnegative --sum-to-one",
        "--false-alarm 0.1 --probability --effort fast",
        f"--sparsity 3 --ridge 1e-12 --include {ROWS[0]},{ROWS[1]}",
        "--weights w.csv --weights-header no --weights-index no --weights-columns 1",
        "--noise-cov w.csv --noise-cov-header no --noise-cov-index no --noise-cov-columns 1",
        "--phi-header no --phi-index no --phi-columns 1:40 --keep-order",
        "--y-header no --y-index no --y-columns 1,2,3:",
    ],
)
def test_every_flag_is_still_taken(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"phi": PHI, "y": Y, "w": np.linspace(1, 2, 24) ** 2}.items():
        np.savetxt(f"{name}.csv", table, delimiter=",")
    assert main(["solve", "phi.csv", "y.csv", "-o", "s.npy", *flags.split()]) == 0
    assert_allclose(np.load("s.npy"), TRUTH, atol=1e-8)
