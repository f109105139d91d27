"""Every solver in the race. Each is handed its data in the layout that it likes best."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import mmv_gpu as mmv
from benchmarks import published
from benchmarks.published import Matrix
from mmv_gpu._devices import load_adapter


class Task(NamedTuple):
    phi: Matrix  # (M, N)
    y: Matrix  # (B, M, J)
    sparsity: int
    noise_std: float


class Entry(NamedTuple):
    run: Callable[[], Any]  # what is timed
    solutions: Callable[[Any], Matrix] = np.asarray  # its output → (problems, N, J)


Contestant: TypeAlias = Callable[[Task], Entry]
_SAMPLE = 4
"""Solvers that take one problem at a time are timed on so many of a batch."""


def _ours(task: Task, method: str = "auto", backend: str = "numpy") -> Entry:
    adapter = load_adapter(backend).on("cpu")
    phi, y = adapter.asarray(task.phi), adapter.asarray(task.y if len(task.y) > 1 else task.y[0])
    return Entry(
        lambda: mmv.solve(phi, y, task.sparsity, method=method),
        lambda result: adapter.to_host(result.solution).reshape(len(task.y), -1, y.shape[-1]),
    )


def _spams(task: Task) -> Entry:
    import spams

    batch, m, j = task.y.shape
    signals = np.asfortranarray(task.y.transpose(1, 0, 2).reshape(m, -1))
    atoms, starts = np.asfortranarray(task.phi), np.arange(0, batch * j, j, dtype=np.int32)
    return Entry(
        lambda: spams.somp(signals, atoms, starts, task.sparsity, 0.0, os.cpu_count()),
        lambda sparse: sparse.toarray().reshape(-1, batch, j).transpose(1, 0, 2),
    )


def _spams_on_our_heap(task: Task) -> Entry:
    """Our NumPy adapter makes the allocator recycle large blocks, which helps SPAMS too."""
    load_adapter("numpy").on("cpu")
    return _spams(task)


def _one_by_one(task: Task, solve: Callable[[Matrix], Matrix]) -> Entry:
    return Entry(lambda: [solve(y) for y in task.y[:_SAMPLE]])


def _plain_smw(task: Task) -> Entry:
    return _one_by_one(task, lambda y: published.with_smw(task.phi, y, task.sparsity))


def _spgl1(task: Task) -> Entry:
    from spgl1 import spg_mmv

    sigma = task.noise_std * math.sqrt(task.y[0].size)
    return _one_by_one(task, lambda y: spg_mmv(task.phi, y, sigma)[0])


def _lasso(task: Task) -> Entry:
    from sklearn.linear_model import MultiTaskLasso

    m, j = task.y.shape[1:]
    # The noise's own reach; without noise, as small as converges within the default budget.
    weight = (task.noise_std * math.sqrt(j) or 0.01) / m
    model, features = MultiTaskLasso(weight, fit_intercept=False), np.asfortranarray(task.phi)
    return _one_by_one(task, lambda y: model.fit(features, y).coef_.T.copy())


def _abess(task: Task) -> Entry:
    from abess import MultiTaskRegression

    model = MultiTaskRegression(
        support_size=[task.sparsity],
        fit_intercept=False,
        exchange_num=task.sparsity // 4,
        important_search=0,
        thread=0,
    )
    gain = 1024  # its stop rule is absolute, and at unit scale ends before the rows are found
    return _one_by_one(task, lambda y: model.fit(task.phi, gain * y).coef_ / gain)


OURS = "mmv-gpu"
CONTESTANTS: dict[str, Contestant] = {
    OURS: _ours,
    "mmv-gpu on PyTorch": partial(_ours, backend="torch"),
    "SPAMS": _spams,
    "SPAMS, recycled heap": _spams_on_our_heap,
    "our somp": partial(_ours, method="somp"),
    "plain SMW": _plain_smw,
    "spgl1": _spgl1,
    "MultiTaskLasso": _lasso,
    "abess": _abess,
}
