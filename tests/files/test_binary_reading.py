"""Reading .npy, .npz and .mat files, and refusing those that are damaged or too large."""

import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import io, sparse

from mmv_gpu._cli.files import FileError, memory, npy, read_array
from mmv_gpu._cli.files.spec import split_spec

A = np.arange(6.0).reshape(2, 3)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_hdf5(name, array):
    h5py = pytest.importorskip("h5py")
    with h5py.File(name, "w", userblock_size=512) as file:
        dataset = file.create_dataset("A", data=array.T, compression="gzip")
        dataset.attrs["MATLAB_class"] = np.bytes_("double")


SAVERS = {
    "plain.npy": np.save,
    "packed.npz": np.savez_compressed,
    "sparse.npz": lambda name, array: sparse.save_npz(name, sparse.csr_array(array)),
    "v6.mat": lambda name, array: io.savemat(name, {"A": array}),
    "v7.mat": lambda name, array: io.savemat(name, {"A": array}, do_compression=True),
    "sparse.mat": lambda name, array: io.savemat(name, {"A": sparse.csc_array(array)}),
    "hdf5.mat": save_hdf5,
}


@pytest.mark.parametrize("name", SAVERS)
def test_values_and_sparsity_survive(name):
    SAVERS[name](name, A)
    loaded = read_array(name)
    assert isinstance(loaded.array, sparse.sparray) == name.startswith("sparse")
    assert_array_equal(sparse.coo_array(loaded.array).toarray(), A, strict=True)
    assert (loaded.path, loaded.notes) == (Path(name), ())


@pytest.mark.parametrize("name", SAVERS)
def test_too_large_is_refused(name, monkeypatch):
    SAVERS[name](name, np.ones((400, 400)))
    monkeypatch.setattr(memory, "free_memory", lambda: 2**20)
    with pytest.raises(FileError, match=r"needs \d\.\d MiB of memory, but only 1.0 MiB is free"):
        read_array(name)


def test_only_the_chosen_variable_must_fit_and_complex_counts_double(monkeypatch):
    io.savemat("a.mat", {"real": np.ones((300, 300)), "both": np.full((300, 300), 1j)})
    monkeypatch.setattr(memory, "free_memory", lambda: 2**20)
    assert read_array("a.mat:real").array.sum() == 300 * 300
    with pytest.raises(FileError, match=r"both \(300x300\) needs"):
        read_array("a.mat:both")


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.95])
def test_truncated_files(name, kept):
    SAVERS[name](name, np.random.default_rng(0).random((20, 20)))
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: int(kept * len(data))])
    with pytest.raises(FileError, match=rf"^{name}: is (empty|truncated|not a MATLAB).*\Z"):
        read_array(name)


def test_damaged_type_code_in_mat_file():
    io.savemat("a.mat", {"A": A})
    data = bytearray(Path("a.mat").read_bytes())
    data[-A.nbytes - 8] = 200
    Path("a.mat").write_bytes(data)
    with pytest.raises(FileError, match="unknown type"):
        read_array("a.mat")


def test_sparse_index_out_of_range():
    np.savez("a.npz", format="csr", shape=(1, 2), data=[1.0], indices=[9], indptr=[0, 1])
    with pytest.raises(FileError, match="corrupt"):
        read_array("a.npz")


@pytest.mark.parametrize("layout", ["csc", "coo", "bsr", "dia"])
def test_every_sparse_format(layout):
    sparse.save_npz("a.npz", sparse.csr_matrix(A).asformat(layout))
    array = read_array("a.npz").array
    assert isinstance(array, sparse.sparray)
    assert_array_equal(array.toarray(), A)


def test_large_npy_is_mapped_read_only_and_needs_no_memory(monkeypatch):
    np.save("a.npy", A)
    monkeypatch.setattr(npy, "MAP_FROM_BYTES", A.nbytes)
    monkeypatch.setattr(memory, "free_memory", lambda: 0)
    array = read_array("a.npy").array
    assert isinstance(array, np.memmap)
    assert not array.flags.writeable
    assert_array_equal(array, A)


def test_foreign_byte_order_becomes_native():
    np.save("a.npy", A.astype(A.dtype.newbyteorder()))
    assert_array_equal(read_array("a.npy").array, A, strict=True)


def test_pickles_are_refused_but_do_not_hide_their_neighbours():
    objects = np.array([{}, None])
    np.save("a.npy", objects)
    np.savez("a.npz", objects=objects, A=A)
    for spec in ("a.npy", "a.npz:objects"):
        with pytest.raises(FileError, match="pickled Python objects"):
            read_array(spec)
    assert_array_equal(read_array("a.npz").array, A)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_choosing_a_variable(name):
    save = io.savemat if name == "a.mat" else lambda name, arrays: np.savez(name, **arrays)
    save(name, {"Phi": A, "Y": A.T, "title": "run"})
    assert_array_equal(read_array(f"{name}:Y").array, A.T)
    for spec in (name, f"{name}:y"):
        with pytest.raises(FileError, match=r"Phi \(2x3\), Y \(3x2\), title"):
            read_array(spec)
    with pytest.raises(FileError, match="not a numeric array"):
        read_array(f"{name}:title")
    save(name, {"K": 3, "Phi": A})
    assert read_array(name).notes[0].startswith("read Phi (2x3) and skipped K")


@pytest.mark.parametrize(
    ("spec", "path", "name"),
    [
        (r"C:\data\a.mat", r"C:\data\a.mat", None),
        (r"C:\data\a.MAT:Phi", r"C:\data\a.MAT", "Phi"),
        ("C:a.npy", "C:a.npy", None),
        ("run 12:30.npz:Y", "run 12:30.npz", "Y"),
    ],
)
def test_colons(spec, path, name):
    assert split_spec(spec) == (Path(path), name)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no colons in file names")
def test_existing_file_wins_over_a_variable():
    np.save("a.mat:b.npy", A)
    assert_array_equal(read_array("a.mat:b.npy").array, A)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("absent.mat:A", "absent.mat: cannot be read"),
        (".", "is a folder"),
        ("a.xlsx", "unknown file type"),
        ("none.npy:A", "leave out :A"),
        ("none.npy", "the array is empty"),
    ],
)
def test_unusable_specs(spec, message):
    Path("a.xlsx").write_text("1")
    np.save("none.npy", np.empty((0, 3)))
    with pytest.raises(FileError, match=message):
        read_array(spec)


def test_missing_h5py_says_what_to_install(monkeypatch):
    save_hdf5("a.mat", A)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(FileError, match=r'pip install "\.\[hdf5\]"'):
        read_array("a.mat")
