"""Laws that the true optimum obeys, and that need no reference answer.

A search may miss one on a hard problem, but seldom and by little.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from benchmarks.problems import Case

pytestmark = pytest.mark.filterwarnings("ignore:sparsity reaches the rank", "ignore:the columns of")

KINDS = [
    "",
    "complex",
    "coherent",
    "0/1",
    "large mean",
    "repeated columns",
    "repeated rows",
    "uneven rows",
    "uneven columns",
    "condition 1e5",
    "complex, condition 1e3",
    "half rank",
    "blurred",
    "grouped, uneven rows",
]
# On either side of the limits of 24 groups and 64 measurements, and tall.
SHAPES = {"tiny": (24, 18), "few rows": (150, 48), "wide": (240, 90), "tall": (36, 80)}
OPTIONS = [{}, {"ridge": 0.01}, {"include": [1]}, {"weights": "uneven"}]


def drawn(kind, shape, k, snr_db, batch):
    case = Case(*SHAPES[shape], k, 2, batch, snr_db, kind)
    return *case.draw(7), case.options


def objective(phi, y, result, ridge=0.0, weights=None, **_):
    """What the search minimises, over that of no rows."""
    roots = 1 if weights is None else np.sqrt(weights)[:, None]
    phi, y = roots * phi, roots * y
    penalty = ridge * abs(np.linalg.norm(phi, axis=0)[:, None] * result.solution) ** 2
    misfit = abs(y - phi @ result.solution) ** 2
    return (misfit.sum(axis=(-2, -1)) + penalty.sum(axis=(-2, -1))) / (abs(y) ** 2).sum(
        axis=(-2, -1)
    )


def with_weights(options, m):
    return options | {"weights": np.logspace(0, -2, m)} if "weights" in options else options


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", KINDS)
def test_being_told_the_true_count_does_not_hurt(kind, shape):
    k = 2 if shape == "tiny" else 6
    phi, y, _, options = drawn(kind, shape, k, None, 16)
    untold = mmv.solve(phi, y, **options)
    is_found = (untold.residual < 1e-9) & (
        untold.support.sum(axis=1) <= k * options.get("group_size", 1)
    )
    is_missed = mmv.solve(phi, y, k, **options).residual > 1e-9
    assert is_found.sum() >= 12
    assert (is_found & is_missed).sum() <= 1


@pytest.mark.parametrize("option", OPTIONS, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_more_rows_never_fit_worse(kind, option):
    phi, y, _, options = drawn(kind, "few rows", 4, 25, 4)
    options = with_weights(options | option, len(phi))
    misfits = np.array(
        [objective(phi, y, mmv.solve(phi, y, k, **options), **options) for k in range(2, 7)]
    )
    rises = misfits[1:] / misfits[:-1]
    assert (rises > 1 + 1e-6).sum() <= 1
    assert rises.max() < 1.1, rises.max()


@pytest.mark.parametrize("ridge", [0, 0.01])
@pytest.mark.parametrize("kind", KINDS)
def test_a_count_that_does_not_bind_gives_least_squares(kind, ridge):
    phi, y, _, options = drawn(kind, "tall", 4, 10, 3)
    n = phi.shape[1]
    result = mmv.solve(phi, y, n // options.get("group_size", 1), ridge=ridge, **options)
    norms = np.linalg.norm(phi, axis=0)
    stacked = np.vstack([phi / norms, ridge**0.5 * np.eye(n)])
    targets = np.pad(y, ((0, 0), (0, n), (0, 0)))
    # Directions that are weaker than this hold only the rounding of a Gram matrix.
    left = targets - stacked @ (np.linalg.pinv(stacked, 1e-5) @ targets)
    least = (abs(left) ** 2).sum(axis=(1, 2)) / (abs(y) ** 2).sum(axis=(1, 2))
    assert (objective(phi, y, result, ridge) <= least * (1 + 1e-6)).all()


@pytest.mark.parametrize("option", OPTIONS, ids=str)
@pytest.mark.parametrize("shape", ["tiny", "tall"])
@pytest.mark.parametrize("kind", ["", "coherent", "condition 1e5", "blurred", "grouped, coherent"])
def test_a_path_is_as_good_as_solve_at_each_count(kind, shape, option):
    phi, (y,), _, options = drawn(kind, shape, 4, 10, 1)
    options = with_weights(options | option, len(phi))
    path = objective(phi, y, mmv.solve_path(phi, y, 5, **options), **options)
    each = [objective(phi, y, mmv.solve(phi, y, k, **options), **options) for k in range(1, 6)]
    assert (path <= np.multiply(each, 1 + 1e-5)).all()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "repeated columns"])
def test_including_a_row_of_the_answer_changes_nothing(kind):
    phi, (y,), _, options = drawn(kind, "wide", 5, 60, 1)
    free = mmv.solve(phi, y, 5, **options)
    group = free.rows[0] // options.get("group_size", 1)
    held = mmv.solve(phi, y, 5, include=[group], **options)
    assert_array_equal(held.rows, free.rows)
    assert_allclose(held.residual, free.residual)


@pytest.mark.parametrize("effort", ["greedy", "fast"])
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_residual_is_that_of_the_solution(kind, single, effort):
    """Also with more rows than the rank, and signals that no rows fit."""
    phi, y, _, options = drawn(kind, "few rows", 0, None, 6)
    if single:
        phi, y = (one.astype("F" if np.iscomplexobj(one) else "f") for one in (phi, y))
    result = mmv.solve(phi, y, 36 // options.get("group_size", 1), effort=effort, **options)
    true = objective(phi.astype(complex), y.astype(complex), result) ** 0.5
    assert_allclose(result.residual, true, atol=1e-3 if single else 1e-8)
