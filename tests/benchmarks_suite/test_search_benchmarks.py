"""The benchmarks of the search's parts and options, on their smallest inputs."""

import numpy as np
import pytest

from benchmarks import ablation
from benchmarks.quality import cells
from benchmarks.records import load
from benchmarks.speed import options, patches, real_cases
from mmv_gpu._methods.auto import search


def test_the_ablation_shows_what_a_stage_is_worth(tmp_path):
    ablation.main(["--only", "100, 20, 4, 2 × 1000", "--out", str(tmp_path)])
    lost = {row["without"]: row["lost"] for row in load(tmp_path / "ablation.json")["summary"]}
    assert lost["nothing"] == 0
    assert lost["the test for coincidence"] > 0


def test_the_ablation_names_every_stage(monkeypatch):
    names, stages = set(), search.stages

    def noted(*arguments):
        names.update(stage.name for stage in stages(*arguments))
        return ()

    monkeypatch.setattr(search, "stages", noted)
    for cell in cells.CELLS:
        if cell.case.kind in ("line array", "near twins"):
            cells.draw(cell).solve()
    assert names == set(ablation.STAGES)


def test_every_option_is_timed():
    (row,) = options.measure(quick=True, seed=0)
    assert {"weights", "noise_std", "ridge", "include", "start", "max_iter"} < row.keys()


def test_patches_are_denoised():
    pytest.importorskip("spams")
    assert np.allclose(np.linalg.norm(real_cases.cosines(8), axis=0), 1)
    for row in patches.measure(quick=True, seed=0):
        noisy = 20 * np.log10(255 / row["noise"])
        assert min(float(row["our PSNR"]), float(row["SPAMS's best PSNR"])) > noisy + 5
