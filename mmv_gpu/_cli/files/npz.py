"""Read NumPy's .npz archives, those of `scipy.sparse.save_npz` included."""

import zipfile
from pathlib import Path

from numpy.lib import format as npy_format
from scipy import sparse

from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.npy import read_header
from mmv_gpu._cli.files.sparse import checked_sparse
from mmv_gpu._cli.files.variables import Variable, choose_variable


def read_npz(path: Path, name: str | None) -> Loaded:
    with zipfile.ZipFile(path) as archive:
        variables = [_describe(archive, member) for member in archive.infolist()]
        if name is None and _is_sparse_matrix(variables):
            # Checking or converting the matrix can copy it once.
            require_memory(2 * sum(part.nbytes for part in variables), "the sparse matrix")
            return Loaded(checked_sparse(sparse.load_npz(path)), path)
        chosen, notes = choose_variable(variables, name)
        with archive.open(f"{chosen.name}.npy") as file:
            return Loaded(npy_format.read_array(file, allow_pickle=False), path, notes)


def _describe(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    if not member.filename.endswith(".npy"):
        return Variable(member.filename, (), "another kind of file", numeric=False)
    with archive.open(member) as file:
        return read_header(file, member.filename.removesuffix(".npy"), member.file_size)


def _is_sparse_matrix(variables: list[Variable]) -> bool:
    names = {variable.name for variable in variables}
    return names >= {"format", "shape", "data"} and bool(
        names & {"indptr", "row", "coords", "offsets"}
    )
