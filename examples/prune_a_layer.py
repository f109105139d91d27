"""Remove most neurons of a language model's layer, from sums gathered on a few thousand tokens."""

import argparse
from pydoc_data.topics import topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import mmv_gpu as mmv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="distilbert/distilgpt2", help="a GPT-2's name or folder")
parser.add_argument("--block", type=int, default=2, help="whose MLP is pruned")
parser.add_argument("--keep", type=float, default=0.25, help="the share of its neurons")
parser.add_argument("--passages", type=int, default=64, help="of 128 tokens, to calibrate on")
arguments = parser.parse_args()

torch.set_grad_enabled(False)
model = AutoModelForCausalLM.from_pretrained(arguments.model).eval()
mlp = model.transformer.h[arguments.block].mlp
weight = mlp.c_proj.weight.clone()  # (neurons, outputs)
count = round(arguments.keep * len(weight))

# The text is Python's help, which needs no download. The held-out passages follow the others.
text = " ".join(" ".join(dict.fromkeys(topics.values())).split())
tokens = torch.tensor(AutoTokenizer.from_pretrained(arguments.model)(text, verbose=False).input_ids)
passages = tokens[: len(tokens) // 128 * 128].view(-1, 128)
calibration = passages[: arguments.passages]
held_out = passages[arguments.passages :][: arguments.passages // 2]

# Φ has a row for each token and a column for each neuron, and Y = Φ @ weight. Neither is kept.
gram = torch.zeros(len(weight), len(weight))


def accumulate(layer: torch.nn.Module, inputs: tuple[torch.Tensor]) -> None:
    phi = inputs[0].flatten(0, 1)
    gram.addmm_(phi.T, phi)


with mlp.c_proj.register_forward_pre_hook(accumulate):
    for batch in calibration.split(8):
        model.transformer(batch)
correlations = gram @ weight
energy = (weight * correlations).sum()

result = mmv.solve_gram(gram, correlations, count, energy=energy, samples=calibration.numel())

# By magnitude: the neurons with the largest weights in and out, as they are or fitted anew.
largest = (mlp.c_fc.weight.norm(dim=0) * weight.norm(dim=1)).topk(count).indices
by_magnitude = torch.zeros_like(weight)
by_magnitude[largest] = weight[largest]
refitted = torch.zeros_like(weight)
refitted[largest] = torch.linalg.lstsq(
    gram[largest][:, largest].double(), correlations[largest].double()
).solution.float()

errors = {}
losses = {}
print(f"Keeping {count} of {len(weight)} neurons in block {arguments.block}:")
for name, pruned in {
    "not pruned": weight,
    "by magnitude": by_magnitude,
    "by magnitude, refitted": refitted,
    "solve_gram": result.solution,
}.items():
    mlp.c_proj.weight.copy_(pruned)  # a neuron whose row is zero can be cut out of the layer
    change = pruned - weight
    errors[name] = float(((change * (gram @ change)).sum() / energy).sqrt())
    losses[name] = sum(float(model(one, labels=one).loss) for one in held_out.split(1)) / len(
        held_out
    )
    print(f"  {name:<24}layer's error {errors[name]:.3f}, held-out loss {losses[name]:.3f}")
