"""A solve warns where it would lose a gradient, and `torch.compile` steps over it."""

import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import mmv_gpu as mmv

torch = pytest.importorskip("torch")

PHI, Y, TRUTH = map(torch.tensor, mmv.make_problem(30, 16, 2, 3))
DOORS = {
    "solve": lambda phi, y: mmv.solve(phi, y, 2).solution,
    "solve_path": lambda phi, y: mmv.solve_path(phi, y, 2).solution[-1],
    "solve_jsm2": lambda phi, y: mmv.solve_jsm2(phi.expand(3, -1, -1), y, 2).solution,
    "solve_gram": lambda phi, y: mmv.solve_gram(phi.T @ phi, phi.T @ y, 2).solution,
    "Solver": lambda phi, y: mmv.Solver(phi).solve(y, 2).solution,
}


@pytest.mark.parametrize("door", DOORS.values(), ids=list(DOORS))
@pytest.mark.parametrize("tracked", ["phi", "y"])
def test_a_lost_gradient_is_warned_of(door, tracked):
    given = {"phi": PHI.clone(), "y": Y.clone()}
    given[tracked].requires_grad_()
    with pytest.warns(UserWarning, match="mmv_gpu.torch.sparse_code") as caught:
        solution = door(**given)
    assert [one.filename for one in caught] == [__file__]
    assert not solution.requires_grad
    with torch.no_grad():  # any warning is an error
        assert_allclose(door(**given), TRUTH, atol=1e-8)


def test_the_compiler_traces_only_the_callers_code():
    traced = []

    def backend(graph, inputs):
        traced.extend(node.stack_trace or "" for node in graph.graph.nodes)
        return graph

    for door in DOORS.values():
        torch.compiler.reset()
        compiled = torch.compile(lambda y, door=door: door(PHI, 2 * y) / 2, backend=backend)
        assert_allclose(compiled(Y), TRUTH, atol=1e-8)
    assert any(__file__ in trace for trace in traced)
    assert not any(mmv.__path__[0] in trace for trace in traced)


def test_a_whole_graph_is_refused_with_the_way_out():
    torch.compiler.reset()
    with pytest.raises(RuntimeError, match=r"use mmv_gpu\.torch\.sparse_code"):
        torch.compile(DOORS["solve"], fullgraph=True, backend="eager")(PHI, Y)


def test_vmap_is_refused_with_the_way_out():
    with pytest.raises(RuntimeError, match=r"use mmv_gpu\.torch\.sparse_code"):
        torch.vmap(lambda y: DOORS["solve"](PHI, y))(Y[None])


def test_pytorch_is_not_imported_for_a_solve_and_may_come_later():
    script = """
import sys
import mmv_gpu as mmv
phi, y, _ = mmv.make_problem(30, 16, 2, 3)
mmv.solve(phi, y, 2).solution
assert "torch" not in sys.modules
import torch
graphs = []
def backend(graph, inputs):
    graphs.append(graph)
    return graph
phi = torch.tensor(phi)
torch.compile(lambda y: mmv.solve(phi, 2 * y, 2).values + 1, backend=backend)(torch.tensor(y))
assert 1 <= len(graphs) <= 2  # before the solve, and after it
"""
    subprocess.run([sys.executable, "-c", script], check=True)
