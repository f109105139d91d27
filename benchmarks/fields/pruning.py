"""Pruning distilgpt2 beside the field's methods: `python -m benchmarks.fields.pruning`."""

import argparse
import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

import mmv_gpu as mmv
from benchmarks.records import OUTPUT, Row, markdown_table, save

Array: TypeAlias = NDArray[Any]

MODEL = "distilbert/distilgpt2"
TOKENS = 8192
HEAD = 64
_BLOCK = 64
"""The neurons that backward elimination removes between updates."""


class Layer(NamedTuple):
    """The sums for Φ, the layer's input, and Y = Φ @ weight."""

    weight: Array
    gram: Array
    correlations: Array
    energy: float

    @classmethod
    def of(cls, gram: Array, weight: Array) -> "Layer":
        gram = gram.astype(float)
        weight = weight.astype(float)
        correlations = gram @ weight
        return cls(weight, gram, correlations, float(np.vdot(weight, correlations)))

    def error(self, rows: Array) -> float:
        """‖Y − ΦS‖ / ‖Y‖ for the best S on `rows`."""
        factor = cholesky(self.gram[np.ix_(rows, rows)], lower=True, check_finite=False)
        fitted = solve_triangular(factor, self.correlations[rows], lower=True, check_finite=False)
        return float(np.sqrt(1 - np.sum(fitted**2) / self.energy))


def gather(path: Path) -> None:
    """Run the model on Python's help, and save each layer's weight and single-precision ΦᵀΦ."""
    from pydoc_data.topics import topics

    import torch
    from transformers import AutoModel, AutoTokenizer

    model = AutoModel.from_pretrained(MODEL).eval()
    text = " ".join(" ".join(topics.values()).split())
    tokens = AutoTokenizer.from_pretrained(MODEL)(text, verbose=False).input_ids[:TOKENS]
    sums: dict[str, Any] = {}

    def accumulate(name: str, layer: Any, inputs: Any) -> None:
        phi = inputs[0].flatten(0, 1)
        sums[f"{name}_gram"] = sums.get(f"{name}_gram", 0) + (phi.T @ phi).numpy()
        sums[f"{name}_w"] = layer.weight.detach().numpy()

    model.h[2].mlp.c_proj.register_forward_pre_hook(partial(accumulate, "mlp2"))
    for block in range(3):
        model.h[block].attn.c_proj.register_forward_pre_hook(partial(accumulate, f"attn{block}"))
    with torch.no_grad():
        for batch in torch.tensor(tokens).view(-1, 256).split(4):
            model(batch)
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **sums)


def backward_elimination(layer: Layer, count: int, block: int = _BLOCK) -> Array:
    """The structured optimal brain surgeon: drop the `block` least missed rows, and update."""
    inverse = np.linalg.inv(layer.gram)
    weight = layer.weight
    rows = np.arange(len(weight))
    while len(rows) > count:
        order = np.argsort(np.vecdot(weight, weight) / inverse.diagonal())
        dropped, kept = np.split(order, [min(block, len(rows) - count)])
        kept = np.sort(kept)
        links = inverse[np.ix_(dropped, kept)]
        shares = np.linalg.solve(inverse[np.ix_(dropped, dropped)], links).T
        weight = weight[kept] - shares @ weight[dropped]
        inverse = inverse[np.ix_(kept, kept)]
        inverse -= shares @ links
        rows = rows[kept]
    return rows


def best_subset(layer: Layer, count: int, size: int = HEAD) -> Array:
    """The rows of the best `count` groups, by trying all."""
    groups = np.arange(len(layer.gram)).reshape(-1, size)
    return min(map(np.concatenate, itertools.combinations(groups, count)), key=layer.error)


def ours(layer: Layer, count: int, size: int = 1) -> Array:
    known: dict[str, Any] = {"energy": layer.energy, "samples": TOKENS, "group_size": size}
    return np.asarray(mmv.solve_gram(layer.gram, layer.correlations, count, **known).rows)


def _timed(method: Callable[[], Array]) -> tuple[Array, float]:
    began = time.perf_counter()
    rows = method()
    return rows, time.perf_counter() - began


def measure(title: str, layer: Layer, count: int, size: int) -> Row:
    rival = backward_elimination if size == 1 else best_subset
    rival_rows, rival_seconds = _timed(partial(rival, layer, count))
    rows, seconds = _timed(partial(ours, layer, count, size))
    return {
        "Kept": f"{count:,} of {len(layer.gram) // size:,} {title}",
        "Rival": rival.__name__.replace("_", " "),
        "Its error": f"{layer.error(rival_rows):.4f}",
        "Our error": f"{layer.error(rows):.4f}",
        "Its seconds": float(f"{rival_seconds:.2g}"),
        "Our time over its": float(f"{seconds / rival_seconds:.2g}"),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sums", type=Path, default=OUTPUT / "sums.npz", help="made if absent")
    parser.add_argument("--out", type=Path, default=OUTPUT)
    options = parser.parse_args(arguments)
    if not options.sums.exists():
        gather(options.sums)
    with np.load(options.sums) as sums:
        mlp, *attention = (
            Layer.of(sums[f"{name}_gram"], sums[f"{name}_w"])
            for name in ("mlp2", "attn0", "attn1", "attn2")
        )
    ours(Layer.of(mlp.gram[:99, :99], mlp.weight[:99]), 70)  # so that no import is timed
    rows = [measure("neurons, block 2", mlp, len(mlp.gram) // share, 1) for share in (4, 2)]
    rows += [measure(f"heads, block {at}", one, 6, HEAD) for at, one in enumerate(attention)]
    save(options.out / "pruning.json", {"rows": rows})
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
