"""The pruning example, on a small model with random weights, so that nothing is downloaded."""

import runpy
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "examples" / "prune_a_layer.py"


def test_the_pruned_layer_is_closer_than_by_magnitude(tmp_path, monkeypatch):
    torch = pytest.importorskip("torch")
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"vocab_size": 384, "n_positions": 128, "n_embd": 16, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(**sizes, initializer_range=0.3, bos_token_id=1, eos_token_id=1)
    transformers.GPT2LMHeadModel(config).save_pretrained(tmp_path)
    transformers.ByT5Tokenizer().save_pretrained(tmp_path)
    monkeypatch.setattr("pydoc_data.topics.topics", {"text": SCRIPT.read_text(encoding="utf-8")})
    monkeypatch.setattr(
        sys, "argv", ["", "--model", str(tmp_path), "--block", "0", "--passages", "8"]
    )
    with torch.enable_grad():  # which the script turns off
        found = runpy.run_path(str(SCRIPT))

    errors = found["errors"]
    assert found["mlp"].c_proj.weight.any(dim=1).sum() == 16
    assert errors["solve_gram"] == pytest.approx(found["result"].residual, rel=1e-3)
    assert 0 < errors["solve_gram"] < errors["by magnitude, refitted"] < errors["by magnitude"]
    assert len(set(found["losses"].values())) == 4
