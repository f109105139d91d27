"""The `mmv-gpu` command, as its users meet it."""

import io
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import mmv_gpu as mmv
from mmv_gpu._cli import main

PHI, Y, TRUTH = mmv.make_problem(40, 20, 3, 4)
ROWS = np.flatnonzero(TRUTH.any(axis=1))
SOLVE = "solve phi.npy y.npy -o out.npz"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds phi.npy and y.npy."""
    monkeypatch.chdir(tmp_path)
    np.save("phi.npy", PHI)
    np.save("y.npy", Y)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err.splitlines())

    return run


@pytest.fixture
def refusal(run):
    """The one line of a command that must fail and leave every file as it was."""

    def contents():
        return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}

    def refusal(line):
        before = contents()
        done = run(line)
        assert done.status in (1, 2)
        assert (done.out, len(done.err), contents()) == ("", 1, before)
        assert done.err[0].startswith("error: ")
        return done.err[0]

    return refusal


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.setattr("mmv_gpu._cli.solve.solve", lambda *_, **__: pytest.fail("it solved"))


def saved(name="solution"):
    with np.load("out.npz") as arrays:
        return arrays[name]


def test_probabilities_are_printed_and_saved(run, refusal):
    y = Y + 0.3 * np.random.default_rng(0).standard_normal(Y.shape)
    np.save("y.npy", y)
    expected = mmv.solve(PHI, y, probability=True).probability
    assert "doubtful" in run(f"{SOLVE} --probability --plot out.png").out
    np.testing.assert_allclose(saved("probability"), expected)
    scipy.io.mmwrite("phi.mtx", sparse.coo_array(PHI))
    assert "dense for --probability" in run("solve phi.mtx y.npy -o out.mat --probability").err[0]
    np.testing.assert_allclose(
        scipy.io.loadmat("out.mat")["probability"][:, 0], expected, atol=1e-4
    )
    assert "solution alone" in run("solve phi.npy y.npy -o out.csv --probability").err[0]
    assert "probability" in refusal(f"{SOLVE} --probability --path 3")
    assert "probability" in refusal(f"{SOLVE} --probability --method somp --sparsity 3")


def test_demo_needs_no_optional_library():
    script = (
        "import runpy, sys\n"
        "for name in 'torch cupy matplotlib sklearn dask h5py mne openpyxl pandas'.split():\n"
        "    sys.modules[name] = None\n"
        "runpy.run_module('mmv_gpu', run_name='__main__')"
    )
    command = [sys.executable, "-W", "error", "-c", script, "demo"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    for method, most in {"auto": 1e-12, "admm": 1e-6}.items():
        errors = re.findall(rf'method="{method}"  device cpu  error (\S+)  time \S+ s', done.stdout)
        assert [float(error) < most for error in errors] == [True, True]
    assert 'device="cuda"' in done.stdout
    assert done.stderr == ""


def test_version_and_help(run):
    assert run("--version").out == f"mmv-gpu {mmv.__version__}\n"
    assert re.search(r"demo.*solve.*info", run("").out, re.DOTALL)


def test_info_says_why_a_backend_is_unavailable(run, monkeypatch):
    from mmv_gpu._devices import load_adapter

    def without_libraries(name):
        if name != "numpy":
            raise RuntimeError("not installed")
        return load_adapter(name)

    monkeypatch.setattr("mmv_gpu._cli.info.load_adapter", without_libraries)
    done = run("info")
    assert re.search(r"numpy +cpu \(no cuda: NumPy runs on the CPU only\)", done.out)
    assert re.search(r"torch +unavailable: not installed", done.out)


def test_summary(run):
    done = run(SOLVE)
    assert (done.status, done.err) == (0, [])
    for part in (f"3 of 40: {ROWS.tolist()}", "residual", "EXACT", "time", "Rows count from 0"):
        assert part in done.out


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_archives_hold_every_field(run, suffix):
    run(f"solve phi.npy y.npy -o out.{suffix} --sparsity 2")
    expected = mmv.solve(PHI, Y, 2)
    fields = dict(np.load("out.npz")) if suffix == "npz" else scipy.io.loadmat("out.mat")
    names = [name for name in fields if not name.startswith("__")]
    assert names == ["solution", "support", "residual", "iterations", "status"]
    for name in names:
        np.testing.assert_array_equal(np.squeeze(fields[name]), getattr(expected, name))


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--nonnegative --sparsity 3", {"nonnegative": True, "sparsity": 3}),
        ("--group-size 4 --sparsity 2", {"group_size": 4, "sparsity": 2}),
        ("--noise-std 0.3", {"noise_std": 0.3}),
        ("--sparsity 2 --effort thorough", {"sparsity": 2, "effort": "thorough"}),
        ("--method admm --sparsity 3 --tol 0.01", {"method": "admm", "sparsity": 3, "tol": 0.01}),
    ],
)
def test_flags_reach_the_solver(run, flags, options):
    assert run(f"{SOLVE} {flags}").status == 0
    expected = mmv.solve(PHI, Y, **options)
    np.testing.assert_array_equal(saved(), expected.solution)
    assert saved("iterations") == expected.iterations


def test_a_higher_false_alarm_keeps_more_rows_of_noise(run, refusal):
    np.save("y.npy", noise := np.random.default_rng(0).standard_normal((50, 20, 4)))
    run(SOLVE)
    usual = saved("support").sum()
    run(f"{SOLVE} --false-alarm 0.5")
    assert saved("support").sum() > usual + 5
    np.testing.assert_array_equal(saved(), mmv.solve(PHI, noise, false_alarm=0.5).solution)
    assert "--false-alarm" in refusal(f"{SOLVE} --false-alarm -1")


def test_a_warning_is_one_line_and_the_result_is_kept(run):
    done = run(f"{SOLVE} --method admm --sparsity 3 --max-iter 2")
    (warning,) = done.err
    assert re.match(r"warning: 1 of 1 problems .* --max-iter .* --method auto", warning)
    assert (done.status, saved("status"), saved("iterations")) == (0, mmv.Status.MAX_ITER, 2)


def test_a_table_with_a_header_gets_a_note(run):
    np.savetxt("y.csv", Y, delimiter=",", header="a,b,c,d", comments="")
    (note,) = run("solve phi.npy y.csv -o out.csv").err
    assert re.match("note: y.csv: .*skipped", note)
    np.testing.assert_allclose(np.loadtxt("out.csv", delimiter=","), TRUTH, atol=1e-12)


@pytest.mark.parametrize("name", ["row.csv", "row.mat", "sparse_row.mat"])
def test_a_single_row_is_one_vector(run, name):
    row = Y[:, :1].T
    np.savetxt("row.csv", row, delimiter=",")
    scipy.io.savemat("row.mat", {"y": row})
    scipy.io.savemat("sparse_row.mat", {"y": sparse.csc_array(row)})
    assert "one vector of 20" in run(f"solve phi.npy {name} -o out.npz").err[-1]
    np.testing.assert_allclose(saved(), TRUTH[:, 0], atol=1e-12)


def test_a_short_row_is_refused_by_its_length(run):
    np.save("y.npy", Y[1:, :1].T)
    assert "must have 20 rows, not 19" in run(SOLVE).err[-1]


def test_a_nan_is_located(refusal):
    np.save("y.npy", np.where(np.isin(Y, Y[2, 1]), np.nan, Y))
    assert "NaN at [2, 1], counting from 0" in refusal(SOLVE)


def test_one_file_holds_both(run, refusal):
    np.savez("both.npz", Phi=PHI, Y=Y)
    assert "Phi (20x40), Y (20x4)" in refusal("solve both.npz both.npz -o out.npz")
    assert "overwrite the input" in refusal("solve both.npz:Phi both.npz:Y -o both.npz")
    assert run("solve both.npz:Phi both.npz:Y -o out.npz").err == []
    np.testing.assert_allclose(saved(), TRUTH, atol=1e-12)


def test_sparse_phi_is_made_dense_only_where_needed(run):
    sparse.save_npz("phi.npz", sparse.csr_array(PHI))
    assert run("solve phi.npz y.npy -o out.npz").err == []
    np.testing.assert_allclose(saved(), TRUTH, atol=1e-12)
    assert (
        "dense for --device cuda:99" in run("solve phi.npz y.npy -o x.npy --device cuda:99").err[0]
    )

    (note,) = run("solve phi.npz y.npy -o out.npz --method somp --sparsity 3").err
    assert "dense for --method somp" in note
    np.testing.assert_allclose(saved(), TRUTH, atol=1e-12)


def test_batch_with_a_plot(run):
    phi, y, truth = mmv.make_problem(40, 20, 3, 4, batch=5)
    scipy.io.savemat("batch.mat", {"Phi": phi, "Y": y})
    done = run("solve batch.mat:Phi batch.mat:Y -o out.npz --plot out.PNG")
    assert "5 EXACT" in done.out
    np.testing.assert_allclose(saved(), truth, atol=1e-12)
    assert Path("out.PNG").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("no_solving")
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("phi.npy y.npy", "required: -o/--output"),
        ("phi.npy y.npy -o o.npy --method best", "invalid choice: 'best'"),
        ("phi.npy y.npy -o o.npy --spars 3", "unrecognized arguments: --spars"),
        ("phi.npy gone.npy -o o.npy", "gone.npy: cannot be read"),
        ("phi.npy y.npy -o y.npy", "would overwrite the input y.npy"),
        ("phi.npy y.npy -o o.xlsx", "unknown file type"),
        ("phi.npy y.npy -o gone/o.npy", "does not exist"),
        ("phi.npy y.npy -o o.npy --plot o.npy", "the plot would overwrite o.npy"),
        ("phi.npy y.npy -o o.npy --plot link.png", "the plot would overwrite y.npy"),
        ("phi.npy y.npy -o o.npy --plot o.doc", "must end in one of .png"),
        ("phi.npy y.npy -o o.npy --plot gone/o.png", "does not exist"),
        ("phi.npy batch.npy -o o.csv", "a table cannot hold a 3-D array"),
        ("phi.npy pages.npy -o o.npy", "permute(Y, [3 1 2])"),
        ("phi.npy turned.npy -o o.npy", "the transpose of y would fit"),
        ("wide.npz y.npy -o o.mat", "over the 2 GiB"),
    ],
)
def test_refused_before_solving(refusal, line, cause):
    np.save("batch.npy", np.stack([Y] * 3))
    np.save("pages.npy", np.stack([Y] * 3, axis=-1))
    np.save("turned.npy", Y.T)
    sparse.save_npz("wide.npz", sparse.eye_array(20, 2**26, format="csr"))
    os.link("y.npy", "link.png")
    assert cause in refusal(f"solve {line}")


@pytest.mark.usefixtures("no_solving")
def test_missing_matplotlib_is_found_before_solving(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install ".[plot]"' in refusal(f"{SOLVE} --plot out.png")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{SOLVE} --sparsity 21", "from 0 to 20, not 21"),
        (f"{SOLVE} --group-size 3", "--group-size 3 does not divide"),
        (f"{SOLVE} --method admm --effort fast", "takes no --effort"),
        (f"{SOLVE} --device gpu", "must be 'cpu', 'cuda'"),
        ("demo --device cuda:99", "'cuda:99' is not available"),
    ],
)
def test_the_solvers_errors_are_one_line(refusal, line, cause):
    assert cause in refusal(line)


def test_progress_shows_in_a_terminal(run, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal := Terminal())
        run(SOLVE)
    assert "1/1" in terminal.getvalue()


@pytest.mark.parametrize("during", ["mmv_gpu._cli.solve.solve", "os.replace"])
def test_ctrl_c_leaves_the_old_output(run, monkeypatch, during):
    Path("out.npz").write_text("earlier")
    monkeypatch.setattr(during, lambda *_, **__: signal.default_int_handler(signal.SIGINT, None))
    done = run(SOLVE)
    assert (done.status, done.err) == (130, ["error: interrupted"])
    assert Path("out.npz").read_text() == "earlier"
    assert sorted(os.listdir()) == ["out.npz", "phi.npy", "y.npy"]


def test_an_empty_answer_is_explained(run):
    np.save("y.npy", np.random.default_rng(0).standard_normal(Y.shape))
    assert "no row stands out from noise" in run(SOLVE).err[0]
    assert not saved("support").any()


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot send itself Ctrl-C")
def test_ctrl_c_during_start_up():
    script = (
        "import runpy, signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def interrupt(event, arguments):\n"
        "    if event == 'import' and arguments[0] == 'numpy':\n"
        "        signal.raise_signal(signal.SIGINT)\n"
        "sys.addaudithook(interrupt)\n"
        "runpy.run_module('mmv_gpu', run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", script, "info"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "error: interrupted\n")


def save_named(name="all.csv"):
    """Phi's columns as f0 to f39, then Y's as y0 to y3."""
    header = ",".join([*(f"f{at}" for at in range(40)), *(f"y{at}" for at in range(4))])
    np.savetxt(name, np.hstack([PHI, Y]), delimiter=",", header=header, comments="")


@pytest.mark.parametrize(
    "flags", ["--y-columns y0:", "--phi-columns 1:40", "--phi-columns :f39 --y-columns 41-44"]
)
def test_one_table_holds_both_and_names_the_rows(run, flags):
    save_named()
    done = run(f"solve all.csv all.csv -o out.npz {flags}")
    np.testing.assert_allclose(saved(), TRUTH, atol=1e-12)
    assert f"names      {', '.join(f'f{row}' for row in ROWS)}\n" in done.out
    assert len(done.err) == 1  # the header is mentioned once


def test_one_table_needs_its_columns_divided(refusal):
    np.savetxt("phi.csv", PHI, delimiter=",")
    assert "no column is left" in refusal("solve phi.csv phi.csv -o out.npz --y-columns 1:")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--sparsity dominant", {"sparsity": "dominant"}),
        ("--sparsity 3 --ridge 0.1", {"sparsity": 3, "ridge": 0.1}),
        ("--sparsity 5 --include 0,7", {"sparsity": 5, "include": [0, 7]}),
        ("--sparsity 5 --include f7,0", {"sparsity": 5, "include": [0, 7]}),
        ("--group-size 4 --include f9", {"group_size": 4, "include": [2]}),
        (
            "--sparsity 3 --nonnegative --sum-to-one",
            {"sparsity": 3, "nonnegative": True, "sum_to_one": True},
        ),
    ],
)
def test_options_of_the_fit_reach_the_solver(run, flags, options):
    save_named()
    assert run(f"solve all.csv y.npy -o out.npz --phi-columns :f39 {flags}").status == 0
    np.testing.assert_allclose(saved(), mmv.solve(PHI, Y, **options).solution, atol=1e-12)


@pytest.mark.usefixtures("no_solving")
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--sparsity many", "give a count or dominant"),
        ("--include fat", "its columns have no names"),
        ("--y-header maybe", "give yes or no"),
    ],
)
def test_unusable_options(refusal, flags, cause):
    assert cause in refusal(f"{SOLVE} {flags}")


def test_weights_leave_out_what_is_missing(run, refusal):
    weights = np.r_[0, np.linspace(1, 2, 19)]
    np.savetxt("y.csv", np.where(weights[:, None], Y, np.nan), delimiter=",")
    np.savetxt("w.csv", weights)
    assert run("solve phi.npy y.csv -o out.npz --weights w.csv").status == 0
    np.testing.assert_allclose(saved(), TRUTH, atol=1e-10)
    assert "overwrite the input" in refusal("solve phi.npy y.csv -o w.csv --weights w.csv")
    assert "phi.npy: has shape (20, 40), where y needs" in refusal(f"{SOLVE} --weights phi.npy")


def test_a_noise_covariance_gives_generalised_least_squares(run):
    rng = np.random.default_rng(0)
    root = 1e-3 * (np.eye(20) + 0.1 * rng.standard_normal((20, 20)))
    np.save("y.npy", y := Y + root @ rng.standard_normal(Y.shape))
    scipy.io.savemat("c.mat", {"C": root @ root.T})
    assert run(f"{SOLVE} --sparsity 3 --noise-cov c.mat").status == 0
    expected, *_ = np.linalg.lstsq(np.linalg.solve(root, PHI[:, ROWS]), np.linalg.solve(root, y))
    np.testing.assert_allclose(saved()[ROWS], expected, atol=1e-9)


def test_the_path(run, refusal):
    save_named()
    done = run("solve all.csv all.csv --y-columns y0: -o out.npz --path 3 --plot out.png")
    assert saved("support").sum(axis=1).tolist() == [1, 2, 3]
    np.testing.assert_allclose(saved()[2], TRUTH, atol=1e-10)
    first = np.flatnonzero(saved("support")[0])[0]
    assert f"count 1    residual {saved('residual')[0]:.3g}; adds f{first}\n" in done.out
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert "a table cannot hold a 3-D" in refusal("solve phi.npy y.npy -o o.csv --path 3")
    assert "not allowed with" in refusal(f"{SOLVE} --path 3 --sparsity 2")
