import numpy as np
import pytest

torch = pytest.importorskip("torch")

from benchmarks.counting import count_activity  # noqa: E402

# What is done to a 3×3 tensor, and the waits and uploads that it costs.
ACTIONS = {
    "arithmetic": (lambda a: (a @ a + 1).sum(), 0, 0),
    "cholesky_ex": (torch.linalg.cholesky_ex, 0, 0),
    "integer indexing": (lambda a: a[a.argmax(0)], 0, 0),
    "item": (lambda a: a.sum().item(), 1, 0),
    "bool": (lambda a: bool(a.any()), 1, 0),
    "tolist": (lambda a: a.tolist(), 1, 0),
    "numpy": (lambda a: a.numpy(force=True), 1, 0),
    "asarray": (np.asarray, 1, 0),
    "cpu": (lambda a: a.cpu(), 1, 0),
    "mask": (lambda a: a[a > 0], 1, 0),
    "nonzero": (torch.nonzero, 1, 0),
    "cholesky": (torch.linalg.cholesky, 1, 0),
    "eigvalsh": (torch.linalg.eigvalsh, 1, 0),
    "svdvals": (torch.linalg.svdvals, 1, 0),
    "from_numpy": (lambda a: torch.from_numpy(np.ones(3)), 0, 1),
    "tensor": (lambda a: torch.tensor([1.0]), 0, 1),
}


@pytest.mark.parametrize(("action", "waits", "uploads"), ACTIONS.values(), ids=ACTIONS)
def test_waits_and_uploads_are_counted_once(action, waits, uploads):
    matrix = torch.eye(3)
    with count_activity() as activity:
        action(matrix)
    assert (activity.waits, activity.uploads) == (waits, uploads)


def test_views_are_free_and_the_threads_come_back():
    stack, threads = torch.ones(2, 3, 3), torch.get_num_threads()
    with count_activity() as activity:
        (stack @ stack[0].mT).reshape(-1)[:4] * 2
    assert activity.launched == {"mm": 1, "mul": 1}
    assert activity.operations == 2
    assert torch.get_num_threads() == threads
