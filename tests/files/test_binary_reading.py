"""Reading the formats other than tables, and refusing those that are damaged or too large."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import io, sparse

from mmv_gpu._cli.files import FileError, Selection, memory, npy, read_array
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


def save_plain_hdf5(name, array):
    with pytest.importorskip("h5py").File(name, "w") as file:
        file["run/A"] = array


SAVERS = {
    "plain.npy": np.save,
    "packed.npz": np.savez_compressed,
    "sparse.npz": lambda name, array: sparse.save_npz(name, sparse.csr_array(array)),
    "v6.mat": lambda name, array: io.savemat(name, {"A": array}),
    "v7.mat": lambda name, array: io.savemat(name, {"A": array}, do_compression=True),
    "sparse.mat": lambda name, array: io.savemat(name, {"A": sparse.csc_array(array)}),
    "hdf5.mat": save_hdf5,
    "v4.mat": lambda name, array: io.savemat(name, {"A": array}, format="4"),
    "sparse_v4.mat": lambda name, array: io.savemat(
        name, {"A": sparse.csc_array(array)}, format="4"
    ),
    "struct.mat": lambda name, array: io.savemat(name, {"data": {"A": array}}, do_compression=True),
    "plain.h5": save_plain_hdf5,
    "dense.mtx": io.mmwrite,
    "sparse.mtx": lambda name, array: io.mmwrite(name, sparse.coo_array(array)),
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
    with pytest.raises(FileError, match=r"needs \d+\.\d MiB of memory, but only 1.0 MiB is free"):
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
    with pytest.raises(FileError, match=rf"^{name}: is (empty|truncated|not a).*\Z"):
        read_array(name)


@pytest.mark.parametrize("value", [A, {"inner": {"A": A}}])
def test_damaged_type_code_in_mat_file(value):
    io.savemat("a.mat", {"A": value})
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
        ("a.xls", "is not a text table, and its name does not end in"),
        ("none.npy:A", "leave out :A"),
        ("none.npy", "the array is empty"),
    ],
)
def test_unusable_specs(spec, message):
    Path("a.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(16))
    np.save("none.npy", np.empty((0, 3)))
    with pytest.raises(FileError, match=message):
        read_array(spec)


def test_missing_h5py_says_what_to_install(monkeypatch):
    save_hdf5("a.mat", A)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(FileError, match=r'pip install "\.\[hdf5\]"'):
        read_array("a.mat")


def test_fields_of_a_struct():
    data = {"Phi": A * 1j, "title": "run", "more": {"Y": sparse.csc_array(A), "none": []}}
    io.savemat("d.mat", {"data": data, "K": 3})
    assert_array_equal(read_array("d.mat:data.Phi").array, A * 1j)
    assert_array_equal(read_array("d.mat:data.more.Y").array.toarray(), A)
    for spec in ("d.mat", "d.mat:data", "d.mat:data.phi"):
        with pytest.raises(FileError, match=r"data.Phi \(2x3\), data.title \(char\), data.more.Y"):
            read_array(spec)


def test_fields_of_a_v7_3_struct():
    save_hdf5("d.mat", A)
    with pytest.importorskip("h5py").File("d.mat", "a") as file:
        file.create_group("data").attrs["MATLAB_class"] = np.bytes_("struct")
        file.move("A", "data/Phi")
    assert_array_equal(read_array("d.mat:data.Phi").array, A)


def test_names_in_an_hdf5_file():
    h5py = pytest.importorskip("h5py")
    with h5py.File("a.h5", "w") as file:
        file["A"], file["run/Y"], file["title"] = A, A.T * 1j, "run"
        file["run/up"], file["gone"] = h5py.SoftLink("/"), h5py.SoftLink("/nothing")
    assert_array_equal(read_array("a.h5:A").array, A)
    assert_array_equal(read_array("a.h5:/run/Y").array, A.T * 1j)
    with pytest.raises(FileError, match=r"several arrays: A \(2x3\), run/Y \(3x2\), title"):
        read_array("a.h5")


@pytest.mark.parametrize("name", ["a.txt", "a.mtx.gz"])
def test_matrix_market_under_another_name(name):
    text = b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 5\n2 1 7\n"
    Path(name).write_bytes(gzip.compress(text) if name.endswith(".gz") else text)
    assert read_array(name).array.toarray().tolist() == [[5, 7], [7, 0]]


def test_an_array_has_columns_but_no_header():
    np.save("a.npy", A)
    assert_array_equal(read_array("a.npy", Selection(columns="2:")).array, A[:, 1:])
    with pytest.raises(FileError, match="is not a text table, so --phi-header"):
        read_array("a.npy", Selection(header=True))


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_matrix_market_as_scipy_writes_it(form, symmetry):
    a = np.random.default_rng(0).standard_normal((4, 4, 2)) @ [1, 1j]
    a += {"general": 0, "symmetric": a.T, "skew-symmetric": -a.T, "hermitian": a.conj().T}[symmetry]
    io.mmwrite("a.mtx", form(a), symmetry=symmetry)
    assert_array_equal(sparse.coo_array(read_array("a.mtx").array).toarray(), a)


@pytest.mark.parametrize("entry", ["1 1 1,5", "1 1 1.5E", "3 1 2", "1 1", "", "1 1 2\n2 2 3"])
def test_damaged_matrix_market(entry):
    Path("a.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n2 2 1\n{entry}")
    with pytest.raises(FileError, match="not a valid Matrix Market file"):
        read_array("a.mtx")
