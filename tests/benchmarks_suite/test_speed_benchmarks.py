"""The real cells, the choice of BLAS kernels, and the published tables. Nothing is timed."""

import numpy as np
import pytest

from benchmarks import publish
from benchmarks.records import save
from benchmarks.speed import blas, race, real, tiny
from benchmarks.speed.real_cases import REAL_CELLS


def test_a_real_cell_reports_the_residual_of_its_answer():
    case = REAL_CELLS["grey patches, 8×8"]._replace(k=1, batch=30)
    phi, y = case.draw(0)
    explained = np.max((y[:, :, 0] @ phi) ** 2, axis=1).sum()
    expected = np.sqrt(1 - explained / np.sum(y**2))
    assert race._warm_up("mmv-gpu", case, 0)["residual"] == pytest.approx(expected)


def test_a_real_cell_without_its_data_is_skipped_with_the_reason(monkeypatch, tmp_path):
    found = {
        "mmv-gpu": {"ms": 4.0, "residual": 0.1},
        "mmv-gpu, greedy": {"ms": 1.0, "residual": 0.2},
        "SPAMS": {"ms": 2.0, "residual": 0.2},
    }
    monkeypatch.setenv("MMV_GPU_DATA", str(tmp_path))
    monkeypatch.setattr(real, "race", lambda *_: found)
    monkeypatch.setattr(real, "processes_for", lambda _: race.processes_for([]))
    rows = {row.pop("cell"): row for row in real.measure(quick=True, seed=0)}
    assert "attention_keys.npz is absent" in rows["attention keys"]["skipped"]
    assert list(rows["geometric mean"].values()) == pytest.approx([0.5, 0.5, 2, 1])


def test_the_fastest_kernel_with_right_answers_is_chosen(monkeypatch):
    outcomes = {
        "mmv-gpu": [("right", 1.0), ("right", 0.95), ("right", 2.0)],
        "SPAMS": [("right", 3.0), ("right", 2.0), ("wrong", 1.0)],
    }

    def tried(name, setting, seed):
        answers, ms = outcomes[name].pop(0)
        return {"contestant": name, "setting": setting, "answers": answers, "ms": ms}

    monkeypatch.setattr(blas, "_FORCED", ("first", "second"))
    monkeypatch.setattr(blas, "_try", tried)
    chosen = [row["setting"] for row in blas.measure(quick=True, seed=0) if row["chosen"]]
    assert chosen == ["its own choice", "first"]


def test_function_calls_are_counted():
    def idle():
        pass

    assert tiny.function_calls(lambda: (idle(), len(""))) - tiny.function_calls(idle) == 2


def test_only_marked_tables_are_rewritten(monkeypatch, tmp_path):
    monkeypatch.setattr(publish, "ROOT", tmp_path)
    monkeypatch.setattr(publish, "RESULTS", tmp_path)
    save(tmp_path / "speed" / "tiny.json", {"rows": [{"call": "new", "µs": 12.345}]})
    old = "\n| call |\n| --- |\n| old |\n"
    rest = f"\nText.\n{old}\n<!-- table: cliffs -->\n{old}"
    new = "\n| call | µs |\n| --- | --- |\n| new | 12.3 |\n"
    marker = "<!-- table: tiny -->\n"
    assert publish.rewritten(marker + old + rest) == marker + new + rest
    assert publish.rewritten(marker + rest) == marker + new + rest


def test_the_published_tables_are_those_of_the_stored_results():
    for path in [publish.ROOT / "README.md", *publish.ROOT.glob("docs/*.md")]:
        page = path.read_text(encoding="utf-8")
        assert publish.rewritten(page) == page, "run python -m benchmarks.publish"
