"""Every solver in the race. Each is handed its data in the layout that it likes best."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

import mmv_gpu as mmv
from benchmarks import published
from benchmarks.published import Matrix
from mmv_gpu._devices import load_adapter


class Task(NamedTuple):
    phi: Matrix  # (M, N) or (B, M, N)
    y: Matrix  # (B, M, J)
    sparsity: int
    noise_std: float
    options: dict[str, Any]


class Entry(NamedTuple):
    run: Callable[[], Any]  # what is timed
    solutions: Callable[[Any], Matrix] = np.asarray  # its output → (problems, N, J)
    codes: Callable[[Any], csr_array] = csr_array  # for single signals, its output → (B, N)


Contestant: TypeAlias = Callable[[Task], Entry]
_SAMPLE = 4
"""Solvers that take one problem at a time are timed on so many of a batch."""


def _ours(task: Task, backend: str = "numpy", is_told: bool = True) -> Entry:
    adapter, is_one = load_adapter(backend).on("cpu"), len(task.y) == 1 and task.phi.ndim == 2
    phi, y = adapter.asarray(task.phi), adapter.asarray(task.y[0] if is_one else task.y)
    return Entry(
        lambda: mmv.solve(phi, y, task.sparsity if is_told else None, **task.options),
        lambda result: adapter.to_host(result.solution).reshape(len(task.y), -1, y.shape[-1]),
        partial(_codes, n=task.phi.shape[-1]),
    )


def _codes(result: mmv.Result, n: int) -> csr_array:
    problems, slots = np.nonzero(result.rows >= 0)
    places = problems, result.rows[problems, slots]
    return csr_array((result.values[problems, slots, 0], places), shape=(len(result.rows), n))


def _greedy(task: Task) -> Entry:
    return _ours(task._replace(options={**task.options, "effort": "greedy"}))


def _uncompiled(task: Task, is_told: bool = True) -> Entry:
    os.environ["MMV_GPU_COMPILED"] = "0"  # the process is this contestant's own
    return _ours(task, is_told=is_told)


def _our_somp(task: Task) -> Entry:
    """It knows neither signs nor groups, so it is only told the number of rows."""
    rows = task.sparsity * task.options.get("group_size", 1)
    return _ours(task._replace(sparsity=rows, options={"method": "somp"}))


def _spams(task: Task) -> Entry:
    import spams

    batch, m, j = task.y.shape
    signals = np.asfortranarray(task.y.transpose(1, 0, 2).reshape(m, -1))
    atoms, starts = np.asfortranarray(task.phi), np.arange(0, batch * j, j, dtype=np.int32)
    cores = os.cpu_count()
    omp = partial(spams.omp, signals, atoms, task.sparsity, numThreads=cores)
    somp = partial(spams.somp, signals, atoms, starts, task.sparsity, 0.0, cores)
    return Entry(
        omp if j == 1 else somp,
        lambda sparse: sparse.toarray().reshape(-1, batch, j).transpose(1, 0, 2),
        lambda sparse: csr_array(sparse.T),
    )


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
UNTOLD = "mmv-gpu, K unknown"
GREEDY = "mmv-gpu, greedy"
CONTESTANTS: dict[str, Contestant] = {
    OURS: _ours,
    UNTOLD: partial(_ours, is_told=False),
    GREEDY: _greedy,
    "uncompiled": _uncompiled,
    "uncompiled, K unknown": partial(_uncompiled, is_told=False),
    "mmv-gpu on PyTorch": partial(_ours, backend="torch"),
    "SPAMS": _spams,
    "our somp": _our_somp,
    "plain SMW": _plain_smw,
    "spgl1": _spgl1,
    "MultiTaskLasso": _lasso,
    "abess": _abess,
}
