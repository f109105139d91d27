"""Row probabilities, against enumeration of all supports and against how often rows are true."""

import copy
import dataclasses
import pickle
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import comb, softmax

import mmv_gpu as mmv
from benchmarks.activity import draw_activity
from benchmarks.problems import correlated, with_noise
from mmv_gpu._core.odds import row_chances


def chances(*given, **options):
    return mmv.solve(*given, probability=True, **options).probability


def enumerated(phi, y, noise_std, priors, size=1):
    """The posterior of (B, M, J) `y`, for entries of variance 1 and `priors` {count: chance}."""
    m, groups = phi.shape[0], phi.shape[1] // size
    half, members, logs = 1 if np.iscomplexobj(y) else 0.5, [], []
    for count, prior in priors.items():
        for support in combinations(range(groups), count):
            members.append(np.isin(np.arange(groups), support).repeat(size))
            atoms = phi[:, members[-1]]
            covariance = atoms @ atoms.conj().T + noise_std**2 * np.eye(m)
            misfit = np.sum(y.conj() * (np.linalg.inv(covariance) @ y), axis=(1, 2)).real
            volume = y.shape[2] * np.linalg.slogdet(covariance)[1]
            logs.append(np.log(prior / comb(groups, count)) - half * (misfit + volume))
    return softmax(logs, axis=0).T @ np.array(members)


def gaussian(random, shape, is_complex=False):
    parts = random.standard_normal((*shape, 2))
    return parts @ [1, 1j] / np.sqrt(2) if is_complex else parts[..., 0]


def drawn(n=60, m=30, k=4, j=2, batch=8, size=1, is_complex=False, std=0.25, signed=True):
    """Φ, Y and the true support, from the model itself."""
    random = np.random.default_rng(0)
    phi = gaussian(random, (m, n), is_complex)
    phi /= np.linalg.norm(phi, axis=0)
    support = (random.random((batch, n // size)).argsort(axis=1) < k).repeat(size, axis=1)
    s = gaussian(random, (batch, n, j), is_complex) * support[..., None]
    noise = std * gaussian(random, (batch, m, j), is_complex)
    return phi, phi @ (s if signed else abs(s)) + noise, support


@pytest.mark.parametrize("count", ["given", "found", "noise_std"])
@pytest.mark.parametrize(("size", "is_complex"), [(1, False), (1, True), (2, False)])
def test_enumeration_of_all_supports(count, size, is_complex):
    phi, y, _ = drawn(14 * size, 20, 3, 3, 150, size, is_complex, std=0.4)
    priors = {3: 1} if count == "given" else {k: 1 / k for k in range(1, 6)}
    expected = enumerated(phi, y, 0.4, priors, size)
    options = {"given": {"sparsity": 3}, "found": {}, "noise_std": {"noise_std": 0.4}}[count]
    result = mmv.solve(phi, y, group_size=size, probability=True, **options)
    # The enumeration knows the variances and the law of the count, which a solve must estimate.
    assert abs(result.probability - expected).mean() < (0.04 if count == "given" else 0.08)
    ours, plain = (np.sum((one - expected) ** 2) for one in (result.probability, result.support))
    assert ours < 0.6 * plain


def situation(name, batch):
    """Φ, Y, the true support, the count and the options."""
    random, size = np.random.default_rng(1), 3 if "groups" in name else 1
    k, signed = 4 // size + 1, "nonnegative" not in name
    std = 0.3 if name in ("weights", "noise_cov") else 0.3 * np.sqrt(size)
    phi, y, support = drawn(60, 30, k, 2, batch, size, "complex" in name, std, signed)
    options = {"group_size": size, "nonnegative": not signed}
    if name == "weights":
        options["weights"] = random.uniform(0.1, 10, 30)
        phi, y = (one / np.sqrt(options["weights"])[:, None] for one in (phi, y))
    if name == "missing":
        options["weights"] = (random.random(y.shape) > 0.15) * 1.0
        y = np.where(options["weights"] > 0, y, np.nan)
    if name == "noise_cov":
        mix = np.eye(30) + 0.9 * np.eye(30, k=-1)
        phi, y, options["noise_cov"] = mix @ phi, mix @ y, mix @ mix.T
    if name == "include":
        y = y + ~support[:, 7, None, None] * phi[:, 7:8] * gaussian(random, (batch, 1, 2))
        support[:, 7], k, options["include"] = True, None, [7]
    if name == "tall":
        phi = gaussian(random, (90, 60)) / np.sqrt(90)
        s = gaussian(random, (batch, 60, 2)) * support[..., None]
        y = phi @ s + std * gaussian(random, (batch, 90, 2))
    if name == "own phi":
        turns = np.linalg.qr(gaussian(random, (batch, 30, 30)))[0]
        phi, y = turns @ phi, turns @ y
    options |= {"noise_std": {"noise_std": std}, "ridge": {"ridge": 0.1}}.get(name, {})
    return phi, y, support, k, options


SITUATIONS = [
    "plain", "complex", "groups", "complex groups", "weights", "missing", "noise_cov", "noise_std",
    "include", "nonnegative", "nonnegative groups", "ridge", "tall", "own phi",
]  # fmt: skip


@pytest.mark.parametrize("is_given", [True, False])
@pytest.mark.parametrize("name", SITUATIONS)
def test_rows_are_true_as_often_as_is_said(name, is_given):
    phi, y, support, k, options = situation(name, 600)
    result = mmv.solve(phi, y, k if is_given else None, probability=True, **options)
    p = result.probability
    # Among only 20 groups a count that is found runs high.
    gap = 0.2 if not is_given and name.endswith("groups") else 0.1
    for low, high in [(0, 0.1), (0.1, 0.5), (0.5, 0.9), (0.9, 1)]:
        within = (low <= p) & (p <= high)
        assert support[within].mean() == pytest.approx(p[within].mean(), abs=gap)
    assert np.sum((p - support) ** 2) < 0.9 * np.sum(result.support != support)


@pytest.mark.parametrize("count", ["given", "found", "noise_std"])
@pytest.mark.parametrize(
    ("j", "spread_db", "dtype"), [(64, 30, "D"), (64, 20, "f"), (16, 40, "d"), (4, 30, "d")]
)
def test_rows_of_uneven_power_are_each_judged_by_their_own(j, spread_db, dtype, count):
    phi, y, support, std, _ = draw_activity(
        200, 50, 15, j, snr_db=10, spread_db=spread_db, batch=60, is_complex=dtype == "D"
    )
    options = {"given": {"sparsity": 15}, "found": {}, "noise_std": {"noise_std": std}}[count]
    result = mmv.solve(phi.astype(dtype), y.astype(dtype), probability=True, **options)
    found = result.support & support
    assert np.mean(result.probability[found] < 0.01) < 0.02
    assert np.sum((result.probability - support) ** 2) < np.sum(result.support != support)


@pytest.mark.parametrize("name", SITUATIONS)
def test_every_library_gives_the_definition_and_the_same_solution(library, monkeypatch, name):
    phi, y, _, k, options = situation(name, 4)
    k = k if SITUATIONS.index(name) % 2 else None
    result = library.solve(phi, y, k, probability=True, **options)
    plain = library.solve(phi, y, k, **options)
    assert plain.probability is None
    assert_array_equal(result.solution, plain.solution)
    monkeypatch.setattr("mmv_gpu._methods.auto.probability.row_chances", row_chances.__wrapped__)
    defined = mmv.solve(phi, y, k, probability=True, **options)
    same = (defined.support == result.support).all(axis=1)  # searches may part at a close call
    assert same.sum() >= 3
    assert_allclose(result.probability[same], defined.probability[same], atol=3e-3, strict=True)


@pytest.mark.parametrize("sparsity", [3, None])
@pytest.mark.parametrize("snr_db", [15, 60, None])
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_identical_columns_get_half_each(library, sparsity, snr_db, dtype):
    random = np.random.default_rng(0)
    phi = gaussian(random, (30, 60))
    phi[:, 41] = phi[:, 5]
    y = with_noise(phi[:, [5, 20, 33]] @ gaussian(random, (3, 6)), snr_db, random)
    result = library.solve(phi.astype(dtype), y.astype(dtype), sparsity, probability=True)
    expected = np.zeros(60, dtype)
    expected[[5, 41, 20, 33]] = 0.5, 0.5, 1, 1
    assert_allclose(result.probability, expected, atol=0.02, strict=True)


@pytest.mark.parametrize("sparsity", [5, 9, None])
@pytest.mark.parametrize("dtype", ["f", "d", "D"])
def test_an_exact_fit_gives_ones_and_zeros(library, sparsity, dtype):
    phi, _, s = mmv.make_problem(80, 40, 5, 2, batch=4, complex_values=dtype == "D")
    s[0, np.flatnonzero(s[0, :, 0])[0]] *= 0.01
    s[1] = 0
    result = library.solve(phi.astype(dtype), (phi @ s).astype(dtype), sparsity, probability=True)
    assert_allclose(result.probability, s.any(axis=2), atol=1e-5)


def test_an_exact_fit_among_coherent_columns():
    phi, _, s = mmv.make_problem(80, 40, 4, 4, batch=20)
    phi = correlated(phi, 0.99)
    assert_allclose(chances(phi, phi @ s), s.any(axis=2), atol=1e-5)


@pytest.mark.parametrize("options", [{"sparsity": 3}, {"group_size": 3}])
def test_a_tall_matrix_whose_columns_are_all_needed(options):
    phi = drawn(n=3)[0]
    assert_allclose(chances(phi, phi @ (1 + np.eye(3)), **options), 1, atol=1e-4)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("std", [0, 1e-4])
def test_nonnegative_rows_in_faint_noise_are_certain(library, size, std):
    phi, y, support = drawn(k=2, j=8, size=size, std=std, signed=False)
    result = library.solve(phi, y, 2, nonnegative=True, group_size=size, probability=True)
    assert_allclose(result.probability, support, atol=1e-3)


def test_a_column_of_the_wrong_sign_is_no_rival(library):
    phi, y, support = drawn(j=8, std=0.01, signed=False)
    result = library.solve(np.hstack([phi, -phi]), y, nonnegative=True, probability=True)
    assert_allclose(result.probability, np.pad(support, ((0, 0), (0, 60))), atol=0.01)


def test_noise_alone_gives_no_likely_row():
    phi, y, _ = drawn(k=0, batch=100)
    assert chances(phi, y).sum(axis=1).mean() < 1


def test_a_generous_sparsity_does_not_vouch_for_noise():
    phi, y, support = drawn(j=4, batch=100, std=0.05)
    result = mmv.solve(phi, y, 8, probability=True)
    assert result.probability[result.support & ~support].mean() < 0.1
    assert result.probability[support].mean() > 0.99


def test_a_batch_is_its_problems_in_any_pieces_and_units():
    phi, y, _ = drawn(batch=6)
    counts, scales = [4, 0, 4, 2, 6, 4], np.logspace(-3, 3, 60)
    alone = [chances(phi, one, k) for one, k in zip(y, counts, strict=True)]
    assert_allclose(chances(phi, y, counts), alone, atol=1e-3)
    assert_allclose(chances(phi, y, counts, memory_limit=50_000), alone, atol=1e-3)
    assert_allclose(chances(phi * scales, 1e9 * y, counts), alone, atol=1e-3)
    assert chances(phi, y[:0]).shape == (0, 60)
    assert chances(phi, y[0, :, 0]).shape == (60,)


def test_a_missing_problem_has_only_its_included_rows():
    phi, y, _ = drawn(batch=3)
    weights = np.ones(y.shape)
    weights[1] = 0
    found = chances(phi, y, weights=weights, include=[7])
    assert_array_equal(found[1], np.arange(60) == 7)
    assert_allclose(found[::2], chances(phi, y[::2], include=[7]), atol=1e-3)


def test_a_solver_and_a_matrix_for_each_column():
    phi, y, _ = drawn()
    expected = chances(phi, y, 4)
    assert_allclose(mmv.Solver(phi).solve(y, 4, probability=True).probability, expected, atol=1e-3)
    each = mmv.solve_jsm2(np.stack([phi, phi]), y, 4, probability=True)
    assert abs(each.probability - expected).mean() < 0.003


def test_where_there_is_none_the_error_says_why():
    phi, (y, *_), _ = drawn()
    for cause, call in {
        "somp": lambda: chances(phi, y, 4, method="somp"),
        "admm": lambda: chances(phi, y, 4, method="admm"),
        "pass phi dense": lambda: chances(sparse.csr_array(phi), y),
        "sum_to_one": lambda: chances(phi, y, nonnegative=True, sum_to_one=True),
        "path": lambda: mmv.solve_path(phi, y, 4, probability=True),
    }.items():
        with pytest.raises((TypeError, ValueError), match=cause) as caught:
            call()
        assert "probability" in str(caught.value)
    with pytest.raises(TypeError, match="probability"):
        mmv.solve(phi, y, probability="yes")


def twins():
    random = np.random.default_rng(0)
    phi = gaussian(random, (30, 60))
    phi[:, 41], phi[:, 50] = phi[:, 5], phi[:, 20]
    return phi, with_noise(phi[:, [5, 20, 33]] @ gaussian(random, (3, 6)), 30, random)


def test_the_printed_result_names_doubtful_rows_and_their_rivals():
    phi, y = twins()
    result = mmv.solve(phi, y, probability=True)
    text = str(result)
    for one, other in [(5, 41), (20, 50)]:
        assert_allclose(result.probability[[one, other]], 0.5, atol=0.006)
        first, second = (f"{row} ({result.probability[row]:.2f})" for row in (one, other))
        assert f"{first} or {second}" in text or f"{second} or {first}" in text
    assert "33 (" not in text
    assert "left out" not in text
    assert "doubtful" not in str(mmv.solve(phi, y))
    assert "doubtful   none" in str(mmv.solve(phi[:, :40], y, probability=True))
    assert "doubtful   none" in str(mmv.solve(phi, 0 * y, probability=True))
    assert "doubtful   2 of" in str(mmv.solve(phi, np.stack([y, y]), probability=True))
    assert "doubtful   0 of" in str(mmv.solve(phi, 0 * np.stack([y, y]), probability=True))


def test_copies_keep_the_probabilities_and_older_results_have_none():
    result = mmv.solve(*twins(), probability=True)
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert_array_equal(other.probability, result.probability)
        assert str(other) == str(result)
    assert dataclasses.replace(result, method="other").probability is result.probability
    del vars(result)["probability"], vars(result)["_rivals"]
    assert pickle.loads(pickle.dumps(result)).probability is None
