"""CuPy without a GPU: our calls against its real signatures, and the adapter's logic on NumPy."""

import ast
import inspect
import sys
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv

cupy = pytest.importorskip("cupy")
import array_api_compat.cupy  # noqa: E402
import array_api_compat.numpy  # noqa: E402
import cupyx  # noqa: E402
from mmv_gpu_backends import cupy_backend  # noqa: E402
from mmv_gpu_backends.cupy_backend import CupyBackend  # noqa: E402

# The calls in the source, against the real package

ROOTS = {"xp": array_api_compat.cupy, "cupy": cupy, "cupyx": cupyx}
PACKAGE = Path(mmv.__file__).parent


def function_taking(parameters):
    return eval(f"lambda {parameters}: None")


def read_from_source(module, name):
    """A twin of a function that a cupyx package exports; importing it would need cuBLAS."""
    site = Path(cupyx.__file__).parents[1]
    for node in ast.parse(site.joinpath(*module.split("."), "__init__.py").read_bytes()).body:
        if isinstance(node, ast.ImportFrom) and name in [one.name for one in node.names]:
            tree = ast.parse(site.joinpath(*node.module.split(".")).with_suffix(".py").read_bytes())
            (found,) = (one for one in tree.body if getattr(one, "name", None) == name)
            return function_taking(ast.unparse(found.args))
    raise AttributeError(f"{module} has no {name}")


def signature_of(function):
    if isinstance(function, cupy.ufunc):
        function = function_taking(", ".join([*"abc"[: function.nin], "/"]))
    try:
        signature = inspect.signature(function)
    except ValueError:  # Cython writes it in the docstring instead
        heading = function.__doc__.splitlines()[0]
        signature = inspect.signature(
            function_taking(heading[heading.index("(") + 1 : heading.rindex(")")])
        )
    # The **kwargs of array-api-compat's wrappers would accept any misspelling.
    named = [one for one in signature.parameters.values() if one.kind != one.VAR_KEYWORD]
    return signature.replace(parameters=named)


def dotted(node):
    """`backend.xp.linalg.qr` → ["xp", "linalg", "qr"]; empty if it leads to no library."""
    if isinstance(node, ast.Name):
        return [node.id] if node.id in ROOTS else []
    if not isinstance(node, ast.Attribute):
        return []
    if node.attr == "xp":
        return ["xp"]
    owner = dotted(node.value)
    return [*owner, node.attr] if owner else []


def check(source):
    """The library's names that `source` uses, and a line for each use that CuPy would refuse."""
    nodes = list(ast.walk(ast.parse(source)))
    calls = {node.func: node for node in nodes if isinstance(node, ast.Call)}
    imported = {
        alias.asname or alias.name: (node.module, alias.name)
        for node in nodes
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("cupy")
        for alias in node.names
    }
    used, faults = set(), []
    for node in nodes:
        origin = imported.get(node.id) if isinstance(node, ast.Name) else None
        path = origin or dotted(node)
        if len(path) < 2:
            continue
        used.add(name := ".".join(path))
        try:
            found = read_from_source(*path) if origin else reduce(getattr, path[1:], ROOTS[path[0]])
            if call := calls.get(node):
                signature_of(found).bind(*call.args, **{one.arg: one for one in call.keywords})
        except (AttributeError, TypeError) as error:
            faults.append(f"line {node.lineno}, {name}: {error}")
    return used, faults


def test_the_adapter_makes_only_calls_that_cupy_accepts():
    used, faults = check(Path(cupy_backend.__file__).read_bytes())
    assert faults == []
    assert used >= {"cupy.partition", "cupyx.errstate", "cupyx.scipy.linalg.solve_triangular"}


def test_the_solver_makes_only_calls_that_cupy_accepts():
    results = {path: check(path.read_bytes()) for path in PACKAGE.rglob("*.py")}
    assert {path: faults for path, (_, faults) in results.items() if faults} == {}
    used = set().union(*(names for names, _ in results.values()))
    assert used >= {"xp.where", "xp.bool", "xp.linalg.eigh", "xp.cumulative_sum"}


@pytest.mark.parametrize(
    ("template", "right", "wrong"),
    [
        ("cupy.{}(a, 3)", "partition", "partiton"),
        ("self.backend.xp.linalg.{}(a)", "eigh", "eigenh"),
        ("xp.{}", "inf", "infinity"),
        ("cupy.cumsum(a, {}=-1)", "axis", "dim"),
        ("xp.sum(a, {}=True)", "keepdims", "keepdim"),
        ("xp.zeros(3, {}=d)", "device", "devise"),
        ("cupy.zeros(3, {}=d)", "dtype", "device"),
        ("cupy.take_along_axis({})", "a, b, 1", "a, b"),
        ("xp.sqrt({})", "a", "a, axis=0"),
        ("cupy.cuda.Device({}=1)", "device", "index"),
        ("from cupyx.scipy.linalg import {} as f; f(a, b)", "solve_triangular", "solve_lower"),
        ("from cupyx.scipy.linalg import solve_triangular as f; f(a, b, {}=1)", "lower", "upper"),
    ],
)
def test_the_checker_tells_a_wrong_call_from_a_right_one(template, right, wrong):
    assert check(template.format(right))[1] == []
    assert len(check(template.format(wrong))[1]) == 1


# The adapter's logic, with NumPy in CuPy's place


class Resident(np.ndarray):
    """An array that knows its GPU."""

    device = None

    def __array_finalize__(self, parent):
        self.device = parent.device if isinstance(parent, Resident) else None


class FakeCupy:
    """NumPy under CuPy's name, with two GPUs and the habits that the adapter must allow for."""

    ndarray = Resident

    def __init__(self):
        self.count, self.current, self.events = 2, [0], []
        self.failed_pivot = np.nan
        self.linalg = SimpleNamespace(cholesky=self._cholesky)
        runtime = SimpleNamespace(
            CUDARuntimeError=cupy.cuda.runtime.CUDARuntimeError,
            getDeviceCount=self._device_count,
            memGetInfo=lambda: (1000 * (1 + self.current[-1]), 10**6),
        )
        self.cuda = SimpleNamespace(Device=lambda id=None: FakeDevice(self, id), runtime=runtime)

    def __getattr__(self, name):
        return getattr(np, name)

    def _device_count(self):
        if not self.count:
            raise cupy.cuda.runtime.CUDARuntimeError(100)  # cudaErrorNoDevice
        return self.count

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 1 + self.current[-1])

    def asarray(self, array, order=None):
        if isinstance(array, Resident) and array.device.id != self.current[-1]:
            if not array.flags.forc:
                raise NotImplementedError("a strided array cannot cross between GPUs")
            self.events.append("copy")
            array = array.copy()
        placed = np.asarray(array, order=order).view(Resident)
        placed.device = self.cuda.Device()
        return placed

    def partition(self, array, kth, axis):
        assert not np.isnan(array).any(), "CuPy's selection kernel cannot order NaN"
        return np.partition(array, kth, axis)

    def _cholesky(self, stack):
        """Raises nothing, like cuSOLVER, which leaves open what a failed pivot then holds."""
        lower = np.empty_like(stack)
        for at in np.ndindex(stack.shape[:-2]):
            lower[at], failed = scipy.linalg.get_lapack_funcs("potrf", [stack])(stack[at], lower=1)
            if failed:
                pivot = (*at, failed - 1, failed - 1)
                kinds = {"remainder": lower[pivot], "untouched": stack[pivot]}
                lower[pivot] = kinds.get(self.failed_pivot, self.failed_pivot)
        return lower


class FakeDevice:
    def __init__(self, library, id):
        self._library = library
        self.id = library.current[-1] if id is None else id

    def __enter__(self):
        self._library.current.append(self.id)

    def __exit__(self, *error):
        self._library.current.pop()

    def synchronize(self):
        self._library.events.append(f"wait for {self.id}")


def solve_triangular(a, b, lower, check_finite):
    """As CuPy's: it does not broadcast, and does not mind a zero pivot."""
    assert a.shape == b.shape
    trsm, solution = scipy.linalg.get_blas_funcs("trsm", [a]), np.empty_like(b)
    for at in np.ndindex(a.shape[:-2]):
        solution[at] = trsm(1, a[at], b[at], lower=lower)
    return solution


@pytest.fixture
def fake(monkeypatch):
    monkeypatch.setattr(cupy_backend, "cupy", library := FakeCupy())
    monkeypatch.setattr(cupy_backend, "xp", array_api_compat.numpy)
    linalg = SimpleNamespace(solve_triangular=solve_triangular)
    monkeypatch.setitem(sys.modules, "cupyx.scipy.linalg", linalg)
    return library


@pytest.fixture
def backend(fake):
    backend = CupyBackend.on("cuda")
    with backend.context():
        yield backend


@pytest.mark.parametrize(
    ("owner", "names"),
    [
        (cupy.ndarray, "copy device mT real reshape strides"),
        (cupy.cuda.Device, "id synchronize __enter__"),
        (cupy.cuda.MemoryPool, "free_bytes"),
    ],
)
def test_cupy_has_the_members_that_the_stand_in_is_asked_for(owner, names):
    assert set(names.split()) <= set(dir(owner))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [1, 4, 39, 40])
def test_top_selection_takes_the_first_of_a_tie_and_nan_last(backend, dtype, count):
    scores = np.random.default_rng(0).standard_normal((6, 40)).astype(dtype)
    scores[1] = scores[1].round()
    scores[2] = 0
    scores[3, [5, 9, 20, 30]] = np.inf, -np.inf, np.inf, -np.inf
    scores[4, ::3] = np.nan
    scores[5] = np.nan
    expected = np.argsort(-scores, kind="stable")[:, :count]
    assert_array_equal(np.nonzero(backend.top_mask(scores, count))[1], np.sort(expected).ravel())
    indices = backend.top_indices(scores, count)
    assert_array_equal(np.sort(indices), np.sort(expected))
    assert_array_equal(*(np.take_along_axis(scores, one, 1) for one in (indices, expected)))


@pytest.mark.parametrize(
    ("indices", "expected"), [(np.array([3, 0]), [8, 1, 2, 7]), (slice(1, 3), [0, 7, 8, 3])]
)
def test_put_writes_rows_in_place(backend, indices, expected):
    table = np.arange(4)[:, None].repeat(2, axis=1)
    assert backend.put(table, indices, np.array([[7, 7], [8, 8]])) is table
    assert_array_equal(table.T, [expected, expected])


def positive_definite(shape, order, dtype):
    parts = np.random.default_rng(0).standard_normal((*shape, order, 3 * order, 2))
    rows = parts @ [1, 1j if np.dtype(dtype).kind == "c" else 0]
    return (rows @ rows.conj().mT).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("shape", [(), (1, 1), (3,), (2, 3)])
@pytest.mark.parametrize("order", [1, 30])
def test_inverse_cholesky(backend, dtype, shape, order):
    matrices = positive_definite(shape, order, dtype)
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    inverses = backend.inverse_cholesky(matrices)
    assert (inverses.shape, inverses.dtype) == (matrices.shape, dtype)
    assert_allclose(inverses, expected, atol=20 * np.finfo(dtype).eps)


@pytest.mark.parametrize("failed_pivot", ["remainder", "untouched", 0, np.nan])
@pytest.mark.parametrize("scale", [1, 1e-4])
@pytest.mark.parametrize("count", [1, 3])
def test_inverse_cholesky_isolates_a_failure(fake, backend, failed_pivot, scale, count):
    fake.failed_pivot = failed_pivot
    matrices = positive_definite((count,), 2, np.float64)
    matrices[0] = scale * np.array([[1, 1], [1, 1 - 1e-9]])  # only just indefinite
    inverses = backend.inverse_cholesky(matrices)
    assert np.isnan(inverses[0]).all()
    assert_allclose(inverses[1:], np.linalg.inv(np.linalg.cholesky(matrices[1:])), atol=1e-14)


@pytest.mark.parametrize("device", [None, "cuda", "cuda:0"])
def test_without_a_gpu_there_is_no_device(fake, device):
    fake.count = 0
    assert CupyBackend.devices() == []
    with pytest.raises(RuntimeError, match="no GPU or driver"):
        CupyBackend.on(device)


def test_two_gpus_are_found_by_name(fake):
    assert CupyBackend.devices() == ["cuda:0", "cuda:1"]
    with fake.cuda.Device(1):
        labels = [CupyBackend.on(name).label for name in (None, "cuda", "cuda:0", "cuda:1")]
    assert labels == ["cuda:1", "cuda:1", "cuda:0", "cuda:1"]
    for name, reason in [("cuda:2", "sees only cuda:0, cuda:1"), ("cpu", "GPU only")]:
        with pytest.raises(RuntimeError, match=reason):
            CupyBackend.on(name)


def test_the_second_gpu_is_used_and_then_left(fake):
    second = CupyBackend.on("cuda:1")
    assert CupyBackend.holding(second.asarray(np.ones(3))).label == "cuda:1"
    assert CupyBackend.holding(np.ones(3)) is None
    assert second.free_memory() == 2002
    assert fake.current == [0]


def test_a_callers_linalg_checks_are_suspended(fake):
    with cupyx.errstate(linalg="raise"):
        with CupyBackend.on("cuda").context():
            assert cupyx.geterr()["linalg"] == "ignore"
        assert cupyx.geterr()["linalg"] == "raise"


def test_a_transposed_batch_crosses_between_gpus_in_order(fake):
    values = np.arange(24.0).reshape(2, 3, 4)
    moved = CupyBackend.on("cuda:0").asarray(CupyBackend.on("cuda:1").asarray(values).mT)
    assert moved.device.id == 0
    assert_array_equal(moved, values.mT)
    assert fake.events == ["wait for 1", "copy", "wait for 0"]


def test_only_a_reversed_view_is_copied_on_its_own_gpu(fake, backend):
    array = backend.asarray(np.arange(12.0).reshape(3, 4))
    assert np.shares_memory(backend.asarray(array[:, ::2]), array)
    forwards = backend.asarray(array[::-1])
    assert min(forwards.strides) > 0
    assert_array_equal(forwards, array[::-1])
    assert fake.events == []
