"""Count, on PyTorch's CPU tensors, what would cost time on a GPU: launches, waits and uploads."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# On the CPU these never reach the dispatcher.
_DOWNLOADS = {"tolist", "numpy", "cpu", "__array__"}
# Each needs a value, an output size or an error flag on the host.
_WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose"),
    *("nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv"),
    "linalg_lstsq",
}
_INDEXING = {"index", "index_put", "index_put_"}
_NO_LAUNCH = {"_unsafe_view", "_local_scalar_dense", "_linalg_check_errors"}
_ON_THE_CPU = torch.DispatchKeySet(torch.DispatchKey.CPU)


@dataclass
class Activity:
    """What happened inside `count_activity`, by the name of the operation."""

    launched: Counter[str] = field(default_factory=Counter)
    waited: Counter[str] = field(default_factory=Counter)
    uploads: int = 0
    """Times that host data became a tensor."""

    @property
    def operations(self) -> int:
        """Operations other than views."""
        return self.launched.total()

    @property
    def waits(self) -> int:
        """Times that the host would have waited for the device."""
        return self.waited.total()


class _Operations(TorchDispatchMode):  # type: ignore[misc]
    def __init__(self, activity: Activity) -> None:
        super().__init__()
        self._activity = activity

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        if func.namespace == "mmv_gpu":  # PyTorch would hide what goes on within
            with _Downloads(self._activity), torch._C._EnableTorchFunction(), self:
                return func.redispatch(_ON_THE_CPU, *args, **(kwargs or {}))
        with self:  # there, operations that are made of others arrive whole
            if (result := func.decompose(*args, **(kwargs or {}))) is not NotImplemented:
                return result
        if name == "lift_fresh":
            self._activity.uploads += 1
        elif not func.is_view and name not in _NO_LAUNCH:
            self._activity.launched[name] += 1
        if name in _WAITING or (name in _INDEXING and any(map(_is_mask, args[1]))):
            self._activity.waited[name] += 1
        return func(*args, **(kwargs or {}))


class _Downloads(TorchFunctionMode):  # type: ignore[misc]
    def __init__(self, activity: Activity) -> None:
        super().__init__()
        self._activity = activity

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(func, "__name__", "")) in _DOWNLOADS:
            self._activity.waited[name] += 1
        return func(*args, **(kwargs or {}))


def _is_mask(index: Any) -> bool:
    return index is not None and index.dtype == torch.bool


@contextmanager
def count_activity() -> Iterator[Activity]:
    """Count what PyTorch does in this block, on one thread and uncompiled, as for a GPU."""
    activity = Activity()
    # The modes see only this thread, and a solve spreads a batch over as many as PyTorch has.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        adapter = import_module("mmv_gpu_backends.torch_backend")  # mypy knows it as `backends`
        operations = property(lambda _: adapter.ON_ANY_DEVICE)
        uncompiled = patch.object(adapter.TorchBackend, "_operations", operations)
        with uncompiled, _Downloads(activity), _Operations(activity):
            yield activity
    finally:
        torch.set_num_threads(threads)
