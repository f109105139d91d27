"""Learn a dictionary of image patches by gradient, and compare it with scikit-learn's."""

import argparse
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.datasets import load_sample_image
from sklearn.decomposition import MiniBatchDictionaryLearning, sparse_encode
from sklearn.feature_extraction.image import extract_patches_2d

from mmv_gpu.torch import SparseCoder, sparse_code

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="dictionary_learning.png")
parser.add_argument("--steps", type=int, default=200, help="batches of 256 patches")
arguments = parser.parse_args()
warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended")  # on patches of flat sky

SIDE = 8
GRID = 12
ATOMS = GRID**2
SPARSITY = 6
BATCH = 256
ALPHA = 0.25  # scikit-learn's ℓ1 penalty: the best of 0.1, 0.25 and 0.5 on the held-out patches


def patches_of(image: np.ndarray, count: int) -> np.ndarray:
    """(count, SIDE²), each less its mean."""
    patches = extract_patches_2d(image, (SIDE, SIDE), max_patches=count, random_state=0)
    patches = patches.reshape(len(patches), -1).astype(np.float32)
    return np.asarray(patches - patches.mean(axis=1, keepdims=True))


def learn_by_gradient(patches: np.ndarray, first_atoms: np.ndarray) -> np.ndarray:
    coder = SparseCoder(torch.from_numpy(first_atoms).T, SPARSITY)
    optimiser = torch.optim.Adam(coder.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, arguments.steps)
    for y in torch.from_numpy(patches)[..., None].split(BATCH):
        rows, values = coder(y)
        loss = (coder.reconstruct(rows, values) - y).square().sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return np.asarray(torch.nn.functional.normalize(coder.dictionary.detach().T))


def learn_by_scikit_learn(patches: np.ndarray, first_atoms: np.ndarray) -> np.ndarray:
    model = MiniBatchDictionaryLearning(
        ATOMS,
        alpha=ALPHA,
        batch_size=BATCH,
        dict_init=first_atoms.copy(),
        random_state=0,
        max_iter=1,  # one whole pass over the same patches, with no early stop
        tol=0,
        max_no_improvement=None,
    )
    return np.asarray(model.fit(patches).components_)


def held_out_errors(atoms: np.ndarray) -> dict[str, float]:
    """‖Y − ΦS‖ / ‖Y‖, with each library's own way to find S."""
    y = torch.from_numpy(held_out)[..., None]
    rows, values = sparse_code(torch.from_numpy(atoms).T, y, SPARSITY)
    ours = np.einsum("bk,bkm->bm", values[..., 0].numpy(), atoms[rows.numpy()])
    theirs = sparse_encode(held_out, atoms, algorithm="omp", n_nonzero_coefs=SPARSITY) @ atoms
    fits = {"error with sparse_code": ours, "error with OMP": theirs}
    size = np.linalg.norm(held_out)
    return {name: float(np.linalg.norm(held_out - fit) / size) for name, fit in fits.items()}


# Three of ten upright bands are held out, so that no pixel is on both sides.
photograph = load_sample_image("china.jpg").mean(axis=2) / 255
bands = np.array_split(photograph, 10, axis=1)
held_out = np.concatenate([patches_of(band, 1000) for band in bands[1::3]])
seen = [band for at, band in enumerate(bands) if at % 3 != 1]
training = np.concatenate([patches_of(band, 20_000) for band in seen])
random = np.random.default_rng(0)
patches = random.choice(training, arguments.steps * BATCH)
first_atoms = random.standard_normal((ATOMS, SIDE**2), dtype=np.float32)
first_atoms /= np.linalg.norm(first_atoms, axis=1, keepdims=True)

learners = {"SparseCoder": learn_by_gradient, "MiniBatchDictionaryLearning": learn_by_scikit_learn}
results = []
figure, panels = plt.subplots(1, 2, figsize=(9, 5.2), layout="constrained")
for (name, learn), panel in zip(learners.items(), panels, strict=True):
    learn(patches[:BATCH], first_atoms)  # so that no import is timed
    start = time.perf_counter()
    atoms = learn(patches, first_atoms)
    seconds = time.perf_counter() - start
    errors = held_out_errors(atoms)
    results.append({"learner": name, "seconds": seconds, **errors})
    print(f"{name}: {seconds:.1f} s;", "; ".join(f"{key} {errors[key]:.3f}" for key in errors))

    tiles = (atoms / np.abs(atoms).max(axis=1, keepdims=True)).reshape(GRID, GRID, SIDE, SIDE)
    tiles = np.pad(tiles, ((0, 0), (0, 0), (0, 1), (0, 1)), constant_values=np.nan)
    panel.imshow(tiles.swapaxes(1, 2).reshape(GRID * (SIDE + 1), -1), cmap="gray")
    panel.set_title(f"{name}\nheld-out error {errors['error with sparse_code']:.3f}")
    panel.axis("off")
figure.savefig(arguments.picture)
print(f"wrote {arguments.picture}")
