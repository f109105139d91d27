"""`sparse_code` gives the answers of `solve`, and true gradients."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv

torch = pytest.importorskip("torch")

from benchmarks.counting import count_activity  # noqa: E402
from mmv_gpu.torch import SparseCoder, sparse_code  # noqa: E402

M, N, J, B = 12, 20, 2, 3


def draw(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def problem(dtype=torch.float64):
    """Columns of very different norms, and signals that are not sparse."""
    return draw(M, N, dtype=dtype) * torch.logspace(-1, 1, N), draw(B, M, J, dtype=dtype, seed=1)


def some_weights(*shape):
    weights = draw(*shape, seed=2).abs()
    return weights.masked_fill(weights < 0.2, 0)


def dense(rows, values, n=N):
    solution = values.new_zeros((*rows.shape[:-1], n + 1, values.shape[-1]))
    return solution.scatter(-2, (rows % (n + 1))[..., None].expand(values.shape), values)[
        ..., :n, :
    ]


def residuals(phi, y, rows, values):
    left = y.double() - phi.double() @ dense(rows, values, phi.shape[-1]).double()
    return left.norm(dim=(-2, -1)) / y.double().norm(dim=(-2, -1))


@pytest.fixture(params=["compiled", "as on a GPU"])
def route(request):
    if request.param == "compiled":
        yield
        return
    with count_activity() as activity:
        yield activity


OPTIONS = {
    "plain": {},
    "ridge": {"ridge": 0.3},
    "ridge by row": {"ridge": draw(N, seed=3).abs()},
    "weights by row": {"weights": some_weights(M)},
    "weights by problem": {"weights": some_weights(B, M, 1)},
    "weights by entry": {"weights": some_weights(B, M, J), "ridge": 0.1},
    "groups": {"group_size": 2},
    "weighted groups": {"group_size": 2, "weights": some_weights(M, J), "ridge": 0.1},
    "nonnegative": {"nonnegative": True},
    "nonnegative groups": {"nonnegative": True, "group_size": 2, "ridge": 0.1},
    "include": {"include": [7, 2]},
    "tol": {"tol": 0.7},
    "noise": {"noise_std": torch.tensor([0.1, 0.7, 9.0], dtype=torch.float64)},
    "normal effort": {"effort": "normal", "include": [9], "group_size": 2, "ridge": 0.1},
}
CASES = [
    pytest.param(options, dtype, id=f"{name}, {dtype}")
    for name, options in OPTIONS.items()
    for dtype in (torch.float64, torch.complex128)
    if not (dtype.is_complex and "nonnegative" in options)
]


@pytest.mark.parametrize("name", ["nonnegative", "nonnegative groups"])
def test_nonnegative_values_are_those_of_solve_on_the_same_rows(route, name):
    """Where the signs bind, `solve` also tries a second selection, and may find other rows."""
    options = OPTIONS[name]
    phi, y = problem()
    rows, values = sparse_code(phi, y, 4, **options)
    assert route is None or route.waits == 0
    for own_rows, own_values, own_y in zip(rows.numpy(), values, y.numpy(), strict=True):
        expected = mmv.solve(phi.numpy()[:, own_rows], own_y, 4, include=range(4), **options)
        assert_allclose(own_values, expected.solution, atol=1e-9)
    best = mmv.solve(phi.numpy(), y.numpy(), 4, effort="greedy", **options).residual
    assert residuals(phi, y, rows, values).mean() < 1.05 * best.mean()


@pytest.mark.parametrize(
    ("options", "dtype"), [case for case in CASES if "nonnegative" not in case.id]
)
def test_it_agrees_with_solve(options, dtype):
    phi, y = problem(dtype)
    expected = mmv.solve(phi, y, 4, **{"effort": "greedy", **options})
    answers = [sparse_code(phi, y, 4, **options)]
    if "effort" not in options:
        with count_activity() as activity:
            answers.append(sparse_code(phi, y, 4, **options))
        assert activity.waits == 0
    for rows, values in answers:
        assert rows.shape == (B, 4 * options.get("group_size", 1))
        assert_array_equal(rows[:, : expected.rows.shape[1]], expected.rows)
        assert_allclose(dense(rows, values), expected.solution, atol=1e-9)
        assert not values[rows < 0].any()


@pytest.mark.parametrize(("options", "dtype"), CASES)
def test_gradcheck(options, dtype):
    phi, y = problem(dtype)
    names = [name for name in ("weights", "ridge") if torch.is_tensor(options.get(name))]
    inputs = [phi, y, *(options[name] + 0.1 for name in names)]
    inputs = [one.requires_grad_() for one in inputs]

    def values(phi, y, *levels):
        return sparse_code(phi, y, 4, **options | dict(zip(names, levels, strict=True)))[1]

    assert torch.autograd.gradcheck(values, inputs, fast_mode=True)


def test_single_precision_has_the_gradients_of_double():
    gradients = []
    for dtype in (torch.float32, torch.float64):
        phi, y = (one.float().to(dtype).requires_grad_() for one in problem())
        loss = sparse_code(phi, y, 4, ridge=0.1)[1].square().sum()
        gradients.append(torch.cat([one.flatten() for one in torch.autograd.grad(loss, (phi, y))]))
    assert_allclose(*gradients, rtol=1e-4, atol=1e-4)


def test_second_derivatives():
    inputs = [one.requires_grad_() for one in problem()]
    assert torch.autograd.gradgradcheck(lambda *a: sparse_code(*a, 3)[1], inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("phi_axes", "y_axes", "weight_axes"),
    [
        ((2, 1), (2, 3), None),
        ((3,), (2, 1), None),
        ((2, 3), (), None),
        ((3,), (2, 3), (3,)),
        ((3,), (2, 3), (2, 1)),
    ],
)
def test_batch_axes_broadcast(route, phi_axes, y_axes, weight_axes):
    phi = draw(*phi_axes, M, N)
    y = draw(*y_axes, M, J, seed=1)
    weights = None if weight_axes is None else some_weights(*weight_axes, M, 1)
    rows, values = sparse_code(phi, y, 3, weights=weights)
    assert values.shape == (2, 3, 3, J)
    for at in itertools.product(range(2), range(3)):
        roots = 1 if weights is None else weights.expand(2, 3, M, 1)[at].sqrt()
        own_phi = (roots * phi.expand(2, 3, M, N)[at]).numpy()
        own_y = (roots * y.expand(2, 3, M, J)[at]).numpy()
        expected = mmv.solve(own_phi, own_y, 3, effort="greedy")
        assert_array_equal(rows[at], expected.rows)
        assert_allclose(values[at], expected.values, atol=1e-10)


def test_a_batch_in_pieces(route, monkeypatch):
    phi, y = draw(2, 1, M, N), draw(2, 5, M, J)
    whole = sparse_code(phi, y, 3, ridge=0.1)
    monkeypatch.setattr("mmv_gpu.torch._greedy._CORRELATIONS_AT_ONCE", 4 * N * J)
    torch.testing.assert_close(sparse_code(phi, y, 3, ridge=0.1), whole)


def test_a_vector_an_empty_batch_and_no_rows(route):
    phi, y = problem()
    rows, values = sparse_code(phi, 2 * phi[:, 5], 2)
    assert rows.tolist() == [5, -1]
    assert_allclose(values, [2, 0])
    assert sparse_code(phi, y[:0], 2)[1].shape == (0, 2, J)
    assert sparse_code(phi, y, 0)[1].shape == (B, 0, J)
    assert sparse_code(phi, y, 2, include=np.arange(N) < 2)[0].tolist() == [[0, 1]] * B


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{}, {"include": [0, 1, 2]}, {"group_size": 2}])
def test_dependent_and_missing_rows_have_finite_gradients(route, dtype, options):
    phi = draw(M, 3, dtype=dtype) @ draw(3, N, dtype=dtype, seed=1)
    phi[:, 1] = 3 * phi[:, 0]
    phi[:, 2] = 0
    y = draw(B, M, J, dtype=dtype, seed=2)
    y[0] = 0
    rows, values = sparse_code(phi.requires_grad_(), y.requires_grad_(), 6, **options)
    assert (values.abs().sum(-1) > 0).sum(-1).tolist() == [0, 3, 3]
    basis = draw(M, 3, dtype=dtype)
    projection = basis @ basis.pinverse() @ y
    assert_allclose((phi @ dense(rows, values)).detach(), projection.detach(), atol=1e-4)
    for gradient in torch.autograd.grad(values.square().sum(), (phi, y)):
        assert gradient.abs().max() < 1e4


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("where", ["y", "phi", "weights"])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_nan_stays_in_its_problem(route, bad, where, nonnegative):
    phi, y = problem()
    given = {"phi": phi, "y": y}
    if where == "phi":
        given["phi"] = phi.repeat(B, 1, 1)
    if where == "weights":
        given["weights"] = some_weights(B, M, J)
    expected = sparse_code(**given, sparsity=3, nonnegative=nonnegative)[1]
    given[where][1, 4, 1] = bad
    given["phi"].requires_grad_()
    rows, values = sparse_code(**given, sparsity=3, nonnegative=nonnegative)
    assert values[1].isnan().all()
    assert (rows[1] == -1).all()
    assert_allclose(values[::2].detach(), expected[::2])
    assert torch.autograd.grad(values[::2].sum(), given["phi"])[0].isfinite().all()


@pytest.mark.parametrize("shape", [(M,), (B, M, J)])
def test_nan_without_weight_is_missing(shape):
    phi, y = problem()
    weights = some_weights(*shape)
    weights.movedim(-min(len(shape), 2), 0)[3] = 0
    expected = sparse_code(phi, y, 3, weights=weights)
    phi[3] = y[:, 3] = torch.nan
    found = sparse_code(phi.requires_grad_(), y, 3, weights=weights)
    torch.testing.assert_close(found, expected)
    assert torch.autograd.grad(found[1].sum(), phi)[0].isfinite().all()
    assert sparse_code(phi, y, 3, weights=weights + 1)[1].isnan().all()
    assert sparse_code(*problem(), 3, weights=-weights)[1].isnan().all()


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 1e30), (torch.float64, 1e200)])
def test_extreme_scales(dtype, size):
    phi, y = problem(dtype)
    for factor in (size, 1 / size):
        torch.testing.assert_close(sparse_code(factor * phi, factor * y, 3), sparse_code(phi, y, 3))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_worked_in_single(dtype):
    phi, y = (one.to(dtype).requires_grad_() for one in problem())
    rows, values = sparse_code(phi, y, 4)
    single = sparse_code(phi.float(), y.float(), 4)
    assert values.dtype == dtype
    assert torch.equal(rows, single[0])
    assert torch.equal(values, single[1].to(dtype))
    assert torch.autograd.grad(values.sum(), phi)[0].dtype == dtype


def test_single_precision_finds_weak_rows_and_no_more(route):
    phi = draw(64, 128, dtype=torch.float32)
    strengths = torch.logspace(0, -4, 5)
    rows, values = sparse_code(phi, phi[:, 10:15] @ strengths, 8)
    assert rows.tolist() == [10, 11, 12, 13, 14, -1, -1, -1]
    assert_allclose(values[:5], strengths, atol=1e-6)


def test_single_precision_selects_well_among_coherent_columns(route):
    places = torch.linspace(0, 1, 48)[:, None]
    phi = torch.exp(-100 * (places - torch.linspace(0, 1, 300)) ** 2)
    y = phi[:, ::25] @ draw(40, 12, 1, dtype=torch.float32)
    single = residuals(phi, y, *sparse_code(phi, y, 10))
    double = mmv.solve(phi.double(), y.double(), 10, effort="greedy").residual
    assert single.mean() < 1.05 * double.mean()


def test_the_host_tells_nearly_parallel_columns_apart():
    phi = 1 + 0.003 * draw(64, 100, dtype=torch.float32)
    rows, _ = sparse_code(phi, phi[:, 7] + phi[:, 30] - 1.5 * phi[:, 61], 6)
    assert {7, 30, 61} <= set(rows.tolist())


@pytest.mark.parametrize("name", ["plain", "weighted groups", "nonnegative", "tol"])
def test_a_device_without_double_precision(monkeypatch, name):
    phi, y = problem(torch.float32)
    expected = sparse_code(phi, y, 4, **OPTIONS[name])
    for module in ("_fit", "_greedy"):
        monkeypatch.setattr(f"mmv_gpu.torch.{module}.widest", lambda tensor: tensor.dtype)
    with count_activity():
        torch.testing.assert_close(sparse_code(phi, y, 4, **OPTIONS[name]), expected)


def test_nonnegative_values_are_those_of_nnls(route):
    phi = 1 + 0.3 * draw(20, 40)
    y = 1 + draw(30, 20, 3, seed=1)
    rows, values = sparse_code(phi, y, 12, nonnegative=True, include=list(range(8)))
    for own_rows, own_values, own_y in zip(rows.numpy(), values.numpy(), y.numpy(), strict=True):
        columns = phi.numpy()[:, own_rows[own_rows >= 0]]
        expected = [scipy.optimize.nnls(columns, signal)[0] for signal in own_y.T]
        assert_allclose(own_values[own_rows >= 0].T, expected, atol=1e-9)


def test_few_operations_and_no_wait_without_our_kernels():
    phi, y = draw(128, 4096, dtype=torch.float32), draw(16, 128, 1, dtype=torch.float32)
    with count_activity() as activity:
        sparse_code(phi, y, 8)
    assert activity.launched["argmax"] >= 8  # so the count sees into the registered operation
    assert activity.operations <= 400
    assert activity.waits == activity.uploads == 0


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"phi": np.eye(M)}, TypeError, "phi must be a dense tensor, not ndarray"),
        ({"phi": draw(2, M, N)}, ValueError, "do not broadcast"),
        ({"y": draw(5, M)}, ValueError, r"pass y\[..., None\]"),
        ({"y": torch.empty(M, device="meta")}, ValueError, "share a device"),
        ({"sparsity": None}, TypeError, "fixes the shape"),
        ({"sparsity": N + 1}, ValueError, "from 0 to 20"),
        ({"sparsity": 2.5}, ValueError, "whole number"),
        ({"effort": "lazy"}, ValueError, "effort must be one of"),
        ({"group_size": 3}, ValueError, "does not divide"),
        ({"ridge": -1.0}, ValueError, "ridge must be a finite number"),
        ({"ridge": torch.ones(3)}, ValueError, "ridge must have shape"),
        ({"weights": [-1.0] * M}, ValueError, "weights must hold finite"),
        ({"weights": torch.ones(B, M)}, ValueError, "weights must have shape"),
        ({"noise_std": torch.ones(2)}, ValueError, "noise_std must have shape"),
        ({"include": [0, 1, 2, 3]}, ValueError, "sparsity counts the 4"),
        ({"include": [N]}, ValueError, "include must hold"),
        ({"false_alarm": 0.1}, ValueError, "needs noise_std"),
        ({"nonnegative": True, "y": 1j * draw(M)}, ValueError, "needs real"),
        ({"sum_to_one": True}, TypeError, "does not take sum_to_one"),
    ],
)
def test_bad_arguments(change, error, message):
    phi, y = problem()
    with pytest.raises(error, match=message):
        sparse_code(**{"phi": phi, "y": y, "sparsity": 3, **change})


def test_a_coder_learns_its_dictionary():
    truth = draw(M, 6)
    y = (truth[:, torch.arange(60) % 6] * draw(60, seed=1)).T[..., None]
    coder = SparseCoder(truth + 0.3 * draw(M, 6, seed=2), 1)
    optimiser = torch.optim.SGD(coder.parameters(), 2.0)
    losses = []
    for _ in range(30):
        optimiser.zero_grad()
        loss = (coder.reconstruct(*coder(y)) - y).square().sum(1).mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < 0.01 * losses[0]


def test_a_coder_keeps_its_options():
    phi, y = problem()
    ridge = torch.nn.Parameter(torch.tensor(0.1))
    options = {"ridge": ridge, "weights": some_weights(M), "include": torch.tensor([3])}
    coder = SparseCoder(phi, 3, **options)
    assert list(coder.state_dict()) == ["dictionary", "ridge", "weights"]
    assert coder.dictionary.data_ptr() != phi.data_ptr()
    assert repr(coder) == "SparseCoder(dictionary=(12, 20), sparsity=3, include=[3])"
    torch.testing.assert_close(coder(y), sparse_code(phi, y, 3, **options))
    plain = coder(y[0, :, 0], ridge=0, weights=None, include=None)
    torch.testing.assert_close(plain, sparse_code(phi, y[0, :, 0], 3))
    torch.testing.assert_close(coder.reconstruct(*plain), phi[:, plain[0]] @ plain[1])
