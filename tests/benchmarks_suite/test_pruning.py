"""The rivals in the pruning benchmark, against least squares on the data behind the sums."""

import itertools

import numpy as np
import pytest

from benchmarks.fields.pruning import Layer, backward_elimination, best_subset, ours


def layer(n):
    """The sums, and a function that gives the error on some rows from the data."""
    random = np.random.default_rng(0)
    phi = random.normal(size=(200, n)) + random.normal(size=(200, 4)) @ random.normal(size=(4, n))
    weight = random.normal(size=(n, 6))
    y = phi @ weight

    def error(rows):
        return np.linalg.lstsq(phi[:, rows], y)[1].sum() ** 0.5 / np.linalg.norm(y)

    return Layer.of(phi.T @ phi, weight), error


def test_backward_elimination_drops_the_least_missed_row():
    sums, error = layer(12)
    rows = list(range(12))
    while len(rows) > 5:
        rows = min(map(list, itertools.combinations(rows, len(rows) - 1)), key=error)
    assert backward_elimination(sums, 5, block=1).tolist() == rows
    assert sums.error(np.array(rows)) == pytest.approx(error(rows))


def test_large_groups_are_chosen_as_by_trying_all():
    sums, error = layer(66)
    subsets = map(np.concatenate, itertools.combinations(np.arange(66).reshape(6, 11), 3))
    expected = min(subsets, key=error).tolist()
    assert best_subset(sums, 3, 11).tolist() == expected
    assert ours(sums, 3, 11).tolist() == expected
