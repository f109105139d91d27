"""The Python blocks of the README and the tutorial run as they stand, assertions included."""

import re
from pathlib import Path

import pytest

import mmv_gpu as mmv
from mmv_gpu._devices import best_device

pages = pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])


def blocks(page):
    text = (Path(__file__).parents[1] / page).read_text(encoding="utf-8")
    found = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert any('method="admm"' in block for block in found)
    assert any('device="cuda"' in block for block in found)
    return found


@pages
def test_every_block_runs_and_only_those_for_cuda_need_a_gpu(page):
    names = {}
    for block in blocks(page):
        if 'device="cuda"' in block and not best_device().startswith("cuda"):
            with pytest.raises(RuntimeError, match="'cuda' is not available"):
                exec(block, names)
        else:
            exec(block, names)


@pages
def test_the_blocks_for_cuda_run_on_cupy(page, monkeypatch):
    if not pytest.importorskip("cupy").cuda.is_available():
        pytest.skip("CuPy finds no GPU")
    # A batch of two, since a stand-in for the GPU is slow.
    make_problem = mmv.make_problem
    phi, ys, _ = make_problem(n=256, m=64, k=8, j=4, snr_db=20, batch=2)
    monkeypatch.setattr(mmv, "make_problem", lambda batch: make_problem(batch=2))
    names = {"phi": phi, "ys": ys, "results": mmv.solve(phi, ys, 8)}
    exec("import numpy as np\nimport mmv_gpu as mmv", names)
    for block in blocks(page):
        if 'device="cuda"' in block:
            exec(block, names)
    assert names.get("on_gpu", names["results"]).device == "cuda:0"
