"""Programs written against release 0.1.0 keep working, and no later argument has moved."""

import inspect
from contextlib import nullcontext
from importlib.metadata import EntryPoint

import array_api_compat.numpy as xp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu import _devices, distributed, plot
from mmv_gpu._cli import main
from mmv_gpu.backend import Backend
from mmv_gpu.estimator import JointSparseRegressor, JointSparseRegressorCV
from mmv_gpu.mne import localize

SIGNATURES = {
    mmv.solve: "phi y sparsity * method device backend max_iter tol start noise_std nonnegative "
    "group_size progress history memory_limit false_alarm weights noise_cov sum_to_one ridge "
    "include probability",
    mmv.solve_path: "phi y max_sparsity * device backend",
    mmv.solve_continuous: "atoms grid y sparsity *",
    mmv.solve_jsm2: "phis y sparsity * device backend",
    mmv.Solver: "phi * device backend",
    mmv.Solver.solve: "self y sparsity *",
    mmv.make_problem: "n m k j * batch snr_db complex_values seed",
    mmv.uniqueness_bound: "spark rank *",
    mmv.max_unique_sparsity: "spark rank *",
    mmv.spark_lower_bound: "phi *",
    distributed.solve: "client phi y sparsity *",
    plot.row_energies: "result ax * problem",
    plot.convergence: "result ax * problem",
    plot.path: "result ax *",
    localize: "evoked forward noise_cov n_dipoles * rank",
    JointSparseRegressor: "sparsity fit_intercept device * ridge nonnegative group_size include "
    "effort",
    JointSparseRegressorCV: "* max_sparsity cv n_jobs fit_intercept device nonnegative group_size "
    "include effort",
}


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_arguments_keep_their_names_and_places(function):
    positional, keywords = (part.split() for part in SIGNATURES[function].split("*"))
    names = list(inspect.signature(function).parameters)
    assert names[: len(positional)] == positional
    assert set(keywords) <= set(names)


def test_every_flag_is_still_taken(tmp_path):
    phi, _, truth = mmv.make_problem(40, 20, 2, 3)
    np.savez(tmp_path / "d.npz", phi=phi, y=phi @ abs(truth))
    flags = "--sparsity 2 --method auto --device cpu --nonnegative --group-size 2 --noise-std 0"
    flags += " --effort thorough --max-iter 500 --tol 0"
    files = [f"{tmp_path}/d.npz:phi", f"{tmp_path}/d.npz:y", "--output", f"{tmp_path}/s.npz"]
    assert main(["solve", *files, *flags.split(), "--plot", f"{tmp_path}/s.png"]) == 0
    with np.load(tmp_path / "s.npz") as saved:
        assert {"solution", "support", "residual", "iterations", "status"} <= set(saved)
        assert_allclose(saved["solution"], abs(truth), atol=1e-10)


class PlugIn(Backend):
    """Overrides everything that 0.1.0 let it, with the signatures of 0.1.0."""

    label, has_double, factored = "cpu", True, 0

    def __init__(self, xp, device):
        self.xp, self.device = xp, device

    @classmethod
    def holding(cls, array):
        return None

    @classmethod
    def on(cls, device):
        return cls(xp, "cpu")

    @classmethod
    def devices(cls):
        return ["cpu"]

    def asarray(self, array):
        return np.asarray(array)

    def to_host(self, array):
        return np.asarray(array)

    def context(self):
        return np.errstate(all="ignore")

    def synchronize(self):
        pass

    def free_memory(self):
        return 2**30

    def is_out_of_memory(self, error):
        return False

    def host_threads(self):
        return 2

    def single_threaded(self):
        return nullcontext()

    def sum_squares(self, array, axis):
        assert axis in (-1, -2)
        return (abs(array) ** 2).sum(axis)

    def gram(self, rows):
        return rows @ rows.conj().mT

    def top_indices(self, scores, count):
        assert scores.ndim == 2
        assert 1 <= count <= scores.shape[1]
        return np.argsort(-scores)[:, :count]

    def top_mask(self, scores, count):
        return super().top_mask(scores, count)

    def take(self, array, indices, axis=0):
        assert indices.ndim == 1
        assert (indices >= 0).all()
        return array.take(indices, axis)

    def take_along(self, array, indices):
        assert (indices >= 0).all()
        return np.take_along_axis(array, indices, -1)

    def put(self, array, indices, values):
        array = array.copy()  # as a library of immutable arrays would
        array[indices] = values
        return array

    def inverse_cholesky(self, matrices):
        PlugIn.factored += 1
        return super().inverse_cholesky(matrices)


@pytest.mark.parametrize(
    ("snr_db", "sparsity", "method"),
    [(None, 6, "auto"), (30, 6, "auto"), (30, None, "auto"), (None, 6, "admm"), (30, 6, "somp")],
)
def test_a_backend_plug_in(monkeypatch, snr_db, sparsity, method):
    entry = EntryPoint("mine", f"{__name__}:PlugIn", "mmv_gpu.backends")
    entries = {**_devices._entry_points(), "mine": entry}
    monkeypatch.setattr(_devices, "_entry_points", lambda: entries)
    monkeypatch.setattr(PlugIn, "factored", 0)
    problem = mmv.make_problem(80, 30, 6, 5, batch=3, snr_db=snr_db)
    result = mmv.solve(problem.phi, problem.y, sparsity, method=method, backend="mine")
    assert_array_equal(result.support, problem.support)
    assert PlugIn.factored


def solved_from_tables(folder, phi, style, capsys):
    """The warnings of a command line that must find the two rows behind Y."""
    truth = np.zeros((phi.shape[1], 2))
    truth[[0, 3]] = [[0.5, -1], [2, 3]]
    np.savetxt(folder / "phi.csv", phi, style, ",")
    np.savetxt(folder / "y.csv", phi @ truth, delimiter=",")
    assert main(["solve", f"{folder}/phi.csv", f"{folder}/y.csv", "-o", f"{folder}/s.npy"]) == 0
    assert_allclose(np.load(folder / "s.npy"), truth, atol=1e-10)
    return [line for line in capsys.readouterr().err.splitlines() if line.startswith("warning")]


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("style", ["%.17g", "%.18e"])
def test_a_first_column_that_counts_is_data(tmp_path, capsys, start, style):
    phi = np.random.default_rng(0).standard_normal((20, 10))
    phi[:, 0] = start + np.arange(20)
    assert "--phi-index yes" in solved_from_tables(tmp_path, phi, style, capsys)[0]


@pytest.mark.parametrize(
    ("row", "style"), [(range(100, 600, 100), "%.17g"), (range(10), "%.18e"), (range(10), "%.17g")]
)
def test_a_first_row_that_steps_evenly_is_data(tmp_path, capsys, row, style):
    phi = np.vstack([row, np.random.default_rng(0).standard_normal((19, len(row)))])
    assert "--phi-header yes" in solved_from_tables(tmp_path, phi, style, capsys)[0]
