"""Output reads back exactly, appears whole or not at all, and never replaces an input."""

import errno
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mmv_gpu._cli.files import (
    FileError,
    atomic_write,
    check_output,
    read_array,
    write,
    write_arrays,
)

REAL = np.array([[0, 1, 2], [0.1, -1e-300, np.pi], [np.inf, np.nan, -0.0]])
COMPLEX = np.array([[0, 1j, complex(1, -np.inf)], [np.pi - 1e-20j, complex(np.nan, 2), -1e22]])
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and modes")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".csv", ".tsv", ".TXT"])
@pytest.mark.parametrize(
    "array",
    [
        *(REAL, REAL.astype("f4"), REAL[:2, :1], REAL.T, REAL > 0),
        *(COMPLEX, COMPLEX.astype("c8"), COMPLEX[:, :1], np.arange(6).reshape(3, 2)),
    ],
)
def test_round_trip(suffix, array):
    write_arrays("out" + suffix, {"S": array})
    back = read_array("out" + suffix).array
    assert_array_equal(back.real, array.real)
    assert_array_equal(back.imag, array.imag)
    assert_array_equal(np.signbit(back.real), np.signbit(array.real))
    if suffix in (".npy", ".npz", ".mat"):
        assert back.dtype == array.dtype
    assert os.listdir() == ["out" + suffix]


@pytest.mark.parametrize("name", ["out.npz", "out.mat"])
def test_archives_hold_every_array(name):
    batch = np.arange(24.0).reshape(2, 3, 4)
    write_arrays(name, {"S": batch, "file": np.array([3, 5]), "status": np.array("converged")})
    assert_array_equal(read_array(f"{name}:S").array, batch, strict=True)
    assert read_array(f"{name}:file").array.ravel().tolist() == [3, 5]


def test_table_holds_the_first_array_and_a_vector_is_a_column():
    write_arrays("out.csv", {"S": np.array([1.5, 2 - 1j]), "support": np.arange(3)})
    assert Path("out.csv").read_text() == "1.5+0.0j\n2.0-1.0j\n"


@pytest.mark.parametrize(
    ("name", "arrays", "message"),
    [
        ("out.csv", {"S": np.ones((2, 2, 2))}, "cannot hold a 3-D array"),
        ("out.npy", {}, "no array"),
        ("out.npz", {"S": np.array([None])}, "Python objects"),
        ("out.mat", {"_S": REAL}, "not a MATLAB variable name"),
        ("out.mat", {"S": np.broadcast_to(0.0, write.MAT_VARIABLE_LIMIT_BYTES // 8)}, "2 GiB"),
    ],
)
def test_what_cannot_be_stored_leaves_no_file(name, arrays, message):
    with pytest.raises(FileError, match=message):
        write_arrays(name, arrays)
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("out.csv", "cannot hold a 3-D array"),
        ("out.xlsx", "unknown file type"),
        ("absent/out.npy", "does not exist"),
        ("folder.npy", "is a folder"),
    ],
)
def test_problems_are_found_before_the_solve(name, message):
    os.mkdir("folder.npy")
    with pytest.raises(FileError, match=message):
        check_output(name, [], ndim=3)


@posix_only
@pytest.mark.parametrize("name", ["in.mat", "sub/../in.mat", "soft.npy", "hard.npz", "here/in.mat"])
def test_an_input_is_never_the_output(name):
    for existing in ("in.mat", "old.mat"):
        Path(existing).touch()
    os.mkdir("sub")
    os.symlink("in.mat", "soft.npy")
    os.symlink(".", "here")
    os.link("in.mat", "hard.npz")
    check_output("old.mat", ["in.mat:Phi"])
    with pytest.raises(FileError, match=r"would overwrite the input in\.mat"):
        check_output(name, ["y.csv", "in.mat:Phi"])


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "disk full"), FileError)],
)
def test_failed_write_keeps_the_old_file(failure, raised):
    def write_half():
        with atomic_write("out") as file:
            file.write(b"new")
            raise failure

    Path("out").write_text("old")
    with pytest.raises(raised):
        write_half()
    assert (os.listdir(), Path("out").read_text()) == (["out"], "old")


@posix_only
def test_permissions_and_links_are_as_after_a_plain_write():
    Path("plain").touch()
    Path("private").touch(0o600)
    os.symlink("private", "link")
    for name in ("new", "link"):
        with atomic_write(name) as file:
            file.write(b"data")
    assert os.stat("new").st_mode == os.stat("plain").st_mode
    assert os.stat("private").st_mode & 0o777 == 0o600
    assert Path("private").read_text() == "data"
