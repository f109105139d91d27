"""`sparse_code` under PyTorch's transforms, its compiler and its fake tensors."""

import pytest
from test_sparse_code import OPTIONS, B, J, M, N, draw, problem, some_weights, sparse_code, torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.counting import count_activity
from mmv_gpu.torch import SparseCoder

every_option = pytest.mark.parametrize("options", OPTIONS.values(), ids=list(OPTIONS))
EVERYTHING = {"ridge": 0.1, "group_size": 2, "include": [1], "tol": 0.1, "noise_std": 0.1}


class Calls(TorchDispatchMode):
    """Records our registered operations with their arguments."""

    def __init__(self):
        super().__init__()
        self.ours = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "mmv_gpu":
            self.ours.append((func, args))
        return func(*args, **(kwargs or {}))


class Sizes(TorchDispatchMode):
    """Records the most memory that any result holds."""

    largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "mmv_gpu":
            with self:
                return func.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args)
        result = func(*args, **(kwargs or {}))
        for one in filter(torch.is_tensor, tree_leaves(result)):
            self.largest = max(self.largest, one.untyped_storage().nbytes())
        return result


@every_option
def test_opcheck(options):
    dtype = torch.float32 if "nonnegative" in options else torch.complex64
    with Calls() as calls:
        sparse_code(*problem(dtype), 3, **options)
    assert len(calls.ours) == 2
    for operation, arguments in calls.ours:
        torch.library.opcheck(operation, arguments)


@every_option
def test_fake_cuda_tensors(options):
    with FakeTensorMode():
        options = {
            name: torch.empty(one.shape, device="cuda") if torch.is_tensor(one) else one
            for name, one in options.items()
        }
        phi = torch.empty(2, 1, M, N, device="cuda", dtype=torch.float16)
        y = torch.empty(B, M, J, device="cuda", dtype=torch.float16)
        rows, values = sparse_code(phi, y, 3, **options)
    assert values.shape == (2, B, 3 * options.get("group_size", 1), J)
    assert (rows.shape, rows.dtype) == (values.shape[:-1], torch.int64)
    assert (values.device.type, values.dtype) == ("cuda", torch.float16)


@pytest.mark.parametrize("axes", [(None, 0, None), (0, None, None), (2, 1, 0), (None, None, 0)])
@pytest.mark.parametrize("options", [EVERYTHING, {"nonnegative": True}, {"effort": "thorough"}])
def test_vmap(axes, options):
    stacks = [draw(4, M, N), draw(4, B, M, J, seed=1), some_weights(4, M)]

    def code(phi, y, weights):
        return sparse_code(phi, y, 3, weights=weights, **options)

    pairs = list(zip(stacks, axes, strict=True))
    inputs = [one[0] if axis is None else one.movedim(0, axis) for one, axis in pairs]
    rows, values = torch.vmap(code, axes)(*inputs)
    for at in range(4):
        alone = code(*(one[0 if axis is None else at] for one, axis in pairs))
        assert_close((rows[at], values[at]), alone)


def test_vmap_over_the_ridge():
    ridges = torch.tensor([0.0, 0.1, 5.0], dtype=torch.float64)
    phi, y = problem()
    values = torch.vmap(lambda ridge: sparse_code(phi, y, 3, ridge=ridge)[1])(ridges)
    assert_close(values, torch.stack([sparse_code(phi, y, 3, ridge=r)[1] for r in ridges]))


def test_gradients_for_each_sample():
    phi, y = problem()

    def loss(phi, y):
        return sparse_code(phi, y, 3)[1].square().sum()

    gradients = torch.vmap(torch.func.grad(loss), (None, 0))(phi, y)
    phi.requires_grad_()
    assert_close(gradients, torch.stack([torch.autograd.grad(loss(phi, one), phi)[0] for one in y]))


@pytest.mark.parametrize("form", ["layers", "weights", "vmap", "expanded"])
def test_phi_is_never_copied_for_each_token(form):
    phi, y = draw(2, 1, 32, 64).requires_grad_(), draw(2, 50, 32, 1)
    calls = {
        "layers": lambda: sparse_code(phi, y, 2),
        "weights": lambda: sparse_code(phi, y, 2, weights=y.abs()),
        "vmap": lambda: torch.vmap(lambda one: sparse_code(phi[:, 0], one, 2), 1)(y),
        "expanded": lambda: sparse_code(phi.detach().expand(2, 50, 32, 64), y.requires_grad_(), 2),
    }
    with Sizes() as sizes:
        calls[form]()[1].sum().backward()
    with count_activity(), sizes:
        calls[form]()
    assert phi.nbytes <= sizes.largest < 5 * phi.nbytes


@pytest.mark.parametrize("options", [{}, {**EVERYTHING, "nonnegative": True}])
def test_one_graph_with_gradients(options):
    phi, y = problem(torch.float32)
    coder = SparseCoder(phi, 3, **options)

    def loss(y):
        return (coder.reconstruct(*coder(y)) - y).square().sum()

    torch.compiler.reset()
    found = torch.compile(loss, fullgraph=True, backend="aot_eager")(y)
    assert_close(found, loss(y))
    assert_close(*(torch.autograd.grad(one, coder.dictionary) for one in (found, loss(y))))


def test_shapes_and_numbers_may_change_under_the_compiler():
    def code(phi, y, sparsity, ridge):
        return sparse_code(phi, y, sparsity, ridge=ridge, tol=ridge, weights=y.abs())

    torch.compiler.reset()
    compiled = torch.compile(code, fullgraph=True, backend="eager", dynamic=True)
    for batch, sparsity, ridge in ((5, 3, 0.1), (7, 4, 0.2)):
        arguments = (draw(M, N), draw(batch, M, J), sparsity, ridge)
        assert_close(compiled(*arguments), code(*arguments))


def test_export_with_any_batch_size():
    phi, y = problem(torch.float32)
    coder = SparseCoder(phi, 3, ridge=0.1)
    program = torch.export.export(coder, (y,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    other = draw(7, M, J, dtype=torch.float32)
    assert_close(program.module()(other), coder(other))


@pytest.mark.parametrize("options", [{}, {"weights": some_weights(B, M, J), "group_size": 2}])
def test_autocast_changes_nothing(options):
    phi, y = problem(torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        found = sparse_code(phi, y, 3, **options)
    assert_close(found, sparse_code(phi, y, 3, **options), rtol=0, atol=0)
