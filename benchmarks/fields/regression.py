"""Regression beside MultiTaskLassoCV: `python -m benchmarks.fields.regression FOLDER`.

FOLDER holds any of the tables in data/multi-target of https://github.com/tsoumakas/mulan.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.io import arff
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import load_diabetes, load_linnerud
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import MultiTaskLassoCV
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tqdm import tqdm

from benchmarks.records import OUTPUT, Row, markdown_table, save
from mmv_gpu.estimator import JointSparseRegressorCV

Array: TypeAlias = NDArray[Any]

TARGETS = {
    "andro": 6, "atp1d": 6, "atp7d": 6, "edm": 2, "enb": 2,
    "jura": 3, "oes10": 16, "oes97": 16, "slump": 3, "wq": 14,
}  # fmt: skip
"""Mulan's tables that are all numbers and complete. So many last columns are the targets."""


class Simulation(NamedTuple):
    samples: int
    features: int
    targets: int
    used: int
    correlation: float
    """Of neighbouring features; it falls geometrically with their distance."""
    snr_db: float

    def draw(self, random: np.random.Generator) -> tuple[Array, Array]:
        x = random.standard_normal((self.samples, self.features))
        for column in range(1, self.features):
            x[:, column] *= np.sqrt(1 - self.correlation**2)
            x[:, column] += self.correlation * x[:, column - 1]
        used = random.choice(self.features, self.used, replace=False)
        y = x[:, used] @ random.standard_normal((self.used, self.targets))
        return x, y + y.std(axis=0) * 10 ** (-self.snr_db / 20) * random.standard_normal(y.shape)


SIMULATIONS = [
    Simulation(100, 1000, 5, 10, 0.5, 10),
    Simulation(100, 500, 3, 10, 0.9, 0),
    Simulation(200, 500, 4, 60, 0.5, 10),
    Simulation(60, 300, 4, 40, 0.5, 10),
    Simulation(100, 48, 1, 16, 0.5, 6),
]


def tables(folder: Path, seed: int) -> Iterator[tuple[str, Array, Array]]:
    """Each table's name, its (n, features) X and its (n, targets) y."""
    for name, targets in TARGETS.items():
        if (path := folder / f"{name}.arff").exists():
            table = np.array(arff.loadarff(path)[0].tolist())
            yield name, table[:, :-targets], table[:, -targets:]
    for name, load in {"diabetes": load_diabetes, "linnerud": load_linnerud}.items():
        x, y = load(return_X_y=True)
        yield name, x, y.reshape(len(x), -1)
    for case in SIMULATIONS:
        name = f"{case.used} used, ρ = {case.correlation}, {case.snr_db} dB"
        yield name, *case.draw(np.random.default_rng(seed))


def lasso(features: int) -> Any:
    """On standardised features and targets, and with the inner folds of JointSparseRegressorCV."""
    # With many features the least alphas of the default grid take minutes.
    grid = {"eps": 0.01, "alphas": 30} if features > 100 else {}
    search = MultiTaskLassoCV(cv=KFold(5, shuffle=True, random_state=0), **grid)
    pipeline = make_pipeline(StandardScaler(), search)
    return TransformedTargetRegressor(pipeline, transformer=StandardScaler())


METHODS = {"ours": lambda _: JointSparseRegressorCV(), "lasso": lasso}


def measure(method: str, x: Array, y: Array, seed: int) -> Row:
    """Means over five shuffled folds."""
    model, folds = METHODS[method](x.shape[1]), KFold(5, shuffle=True, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the lasso's, at its least alphas
        scores = cross_validate(model, x, y, cv=folds, return_estimator=True, error_score="raise")
    fits = [fit.regressor_[-1] if method == "lasso" else fit for fit in scores["estimator"]]
    return {
        f"{method}: R²": float(scores["test_score"].mean()),
        f"{method}: features": float(np.mean([fit.coef_.any(axis=0).sum() for fit in fits])),
        f"{method}: seconds": float(scores["fit_time"].mean()),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of Mulan's .arff files")
    parser.add_argument("--seed", type=int, default=1000, help="of the folds and simulations")
    parser.add_argument("--out", type=Path, default=OUTPUT)
    options = parser.parse_args(arguments)
    if not any((options.folder / f"{name}.arff").exists() for name in TARGETS):
        parser.error(f"{options.folder} holds none of {', '.join(TARGETS)} as an .arff file")
    rows = []
    for name, x, y in tqdm(list(tables(options.folder, options.seed)), disable=None):
        row: Row = {"table": name, "shape": f"{len(x)} × {x.shape[1]} → {y.shape[1]}"}
        for method in METHODS:
            row |= measure(method, x, y, options.seed)
        rows.append(row)
    save(options.out / "regression.json", {"seed": options.seed, "tables": rows})
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
