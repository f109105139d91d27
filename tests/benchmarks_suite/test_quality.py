"""The default method keeps to the record of quality, and the record keeps to its rules."""

import numpy as np
import pytest
from mmv_gpu_backends._native import native_module

from benchmarks.problems import KINDS, Case
from benchmarks.quality import cells, record
from benchmarks.quality.__main__ import PATH
from benchmarks.quality.record import Count, Entry


@pytest.mark.skipif(native_module() is None, reason="the record is of the compiled operations")
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind or "Gaussian")
def test_no_cell_has_fallen(kind):
    counts = {
        str(cell): Count(cells.count_solved(cell), cell.case.batch)
        for cell in cells.CELLS
        if cell.case.kind == kind
    }
    assert counts
    assert record.faults(record.read(PATH), counts) == []


def test_the_record_holds_the_cells_and_a_reason_for_each_loss():
    stored = record.read(PATH)
    assert sorted(stored) == sorted(map(str, cells.CELLS))
    for cell, entry in stored.items():
        assert entry.best >= max([entry.today, *entry.releases.values()]), cell
        assert bool(entry.reason) == entry.is_below(entry.today, entry.best), cell


def test_an_answer_must_be_close_sparse_and_of_the_right_sign():
    batch = cells.draw(cells.Cell(Case(30, 12, 2, 1, 5, None, "non-negative"), "sparsity"))
    answers = batch.solve().solution.copy()
    assert batch.count_solved(answers) == 5
    answers[0] *= 1.001
    answers[1] += 1e-20
    answers[2, np.argmin(answers[2])] = -1e-20
    assert batch.count_solved(answers) == 2


def _counts(solved):
    return {"cell": Count(solved, 20)}


def test_a_fall_beyond_the_allowance_is_a_fault():
    stored = {"cell": Entry(20, today=18, best=18)}
    assert not record.faults(stored, _counts(15))
    assert record.faults(stored, _counts(14)) == ["cell: 14 of 20, was 18"]
    assert record.faults(stored, _counts(15), allowance=2)
    assert record.faults({}, _counts(20)) == ["cell: not in the record"]


def test_a_fall_needs_a_reason_which_lasts_as_long_as_the_fall():
    stored = record.with_release({}, _counts(19), "0.1.0")
    with pytest.raises(ValueError, match="cell: 12 of 20, and 19 at best"):
        record.rewritten(stored, _counts(12))
    stored = record.rewritten(stored, _counts(12), "first")
    assert stored == {"cell": Entry(20, 12, 19, {"0.1.0": 19}, "first")}
    assert record.rewritten(stored, _counts(14), "for other cells")["cell"].reason == "first"
    with pytest.raises(ValueError, match="cell: 5 of 20"):
        record.rewritten(stored, _counts(5))
    assert record.rewritten(stored, _counts(5), "second")["cell"].reason == "second"
    assert record.rewritten(stored, _counts(20)) == {"cell": Entry(20, 20, 20, {"0.1.0": 19})}


def test_small_falls_do_not_add_up_unexplained():
    stored = record.rewritten({"cell": Entry(20, today=20, best=20)}, _counts(18))
    with pytest.raises(ValueError, match="20 at best"):
        record.rewritten(stored, _counts(16))
