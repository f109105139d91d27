"""The exchange against least squares written out, and each compiled form against the definition."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mmv_gpu._core.columns import Columns
from mmv_gpu._core.forward import forward_selection
from mmv_gpu._core.rules import Rules, Selection, Start
from mmv_gpu._core.stepwise import stepwise
from mmv_gpu._devices import home_of, load_adapter
from mmv_gpu._linalg.operations import is_compiled

M, GROUPS, BATCH, MOST = 24, 19, 3, np.array([4, 2, 5])


class Case:
    """A random batch in NumPy: `phi` (P, C, M, N) with unit columns, and `y` (B, C, J, M)."""

    def __init__(self, seed, dtype="d", size=1, channels=1, signals=3, own=False, **choices):
        random = self.random = np.random.default_rng(seed)
        self.dtype, self.size, self.choices = dtype, size, choices
        self.least_pivot = 1e-6 if dtype in "fF" else 1e-12
        self.ridge = self.least_pivot + choices.get("ridge", 0) * random.random(GROUPS * size)
        phi = self.draw(BATCH if own else 1, channels, M, GROUPS * size)
        phi[..., 1:] += 0.7 * phi[..., :-1]
        self.phi = phi / np.linalg.norm(phi, axis=-2, keepdims=True)
        self.y = self.draw(BATCH, channels, signals, M) / np.sqrt(M * signals * channels)
        orders = np.tile(np.arange(GROUPS), (BATCH, choices.get("starts", 1), 1))
        self.starts = random.permuted(orders, axis=2)[..., :3]
        self.starts[1, :, 1] = self.starts[2, :, 2] = -1

    def draw(self, *shape):
        parts = self.random.standard_normal((*shape, 2))
        return parts @ [1, 1j if self.dtype in "FD" else 0]

    def start(self, backend):
        """If `warm`, from coefficients that are far from any fit."""
        residual, coefficients, penalty = self.y, None, 0
        if self.choices.get("warm"):
            rows = (self.starts[..., None] * self.size + np.arange(self.size)).reshape(
                BATCH, 1, 1, -1
            )
            coefficients = 0.1 * self.draw(*self.y.shape[:3], rows.shape[-1]) * (rows >= 0)
            residual = self.y - coefficients @ np.take_along_axis(self.phi, rows, axis=-1).mT
            penalty = (self.ridge[rows] * abs(coefficients) ** 2).sum(axis=(1, 2, 3))
        misfit = (abs(residual) ** 2).sum(axis=(1, 2, 3)) + penalty
        fields = self.starts, coefficients, residual, misfit, self.ridge[None]
        return Start(*(None if one is None else backend.asarray(one) for one in fields))

    def misfit(self, problem, groups):
        rows = [group * self.size + one for group in groups for one in range(self.size)]
        total = 0
        for phi, y in zip(self.phi[problem % len(self.phi)], self.y[problem], strict=True):
            columns = np.vstack([phi[:, rows], np.diag(np.sqrt(self.ridge[rows]))])
            targets = np.vstack([y.T, np.zeros((len(rows), len(y)))])
            total += np.linalg.norm(targets - columns @ np.linalg.lstsq(columns, targets)[0]) ** 2
        return total

    def run(self, function, backend):
        def place(array):
            return backend.asarray(np.ascontiguousarray(array, self.dtype))

        choices, size = self.choices, self.size
        gram = self.phi.mT @ self.phi.conj()
        blocks = np.einsum("pcgagb->pcgab", gram.reshape(*gram.shape[:2], *(GROUPS, size) * 2))
        columns = Columns(
            place(self.phi),
            place(gram) if choices.get("gram") else None,
            place(blocks + self.ridge.reshape(GROUPS, 1, size) * np.eye(size)),
            self.least_pivot,
            1e-4,
        )
        keeps_start = choices.get("path") or function.__name__ == "forward_selection"
        rules = Rules(
            max_count=np.maximum(MOST, 3) if keeps_start else MOST,
            prices=backend.asarray(np.outer([0, choices.get("price", 0)], np.ones(6))),
            kind=np.array([1, 0, 1]),
            noise=np.array([0, 0, 0.8]),
            target_misfit=1e-9,
            resolution=0,
            clear_gap=4,
            lookahead=(np.array([[2], [0], [1]]) + np.arange(self.starts.shape[1])) % 3,
            fixed=int(choices.get("fixed", 0)),
            nonnegative=choices.get("nonnegative", False),
            least_gain=1e-4,
            rounds=3,
            swaps=50,
            path=choices.get("path", False),
        )
        with backend.context():
            found = function(backend, columns, self.start(backend), rules, lambda: None)
            return Selection(*map(backend.to_host, found))


@pytest.fixture
def backend(library):
    return home_of(library.array(np.zeros(1)))


@pytest.mark.parametrize("form", [stepwise, stepwise.__wrapped__], ids=["fastest", "definition"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "D", "own": True, "gram": True},
        {"dtype": "D", "size": 3, "ridge": 0.1},
        {"starts": 3, "own": True},
        {"dtype": "D", "size": 2, "channels": 2, "ridge": 0.3, "warm": True},
        {"channels": 2, "signals": 1, "size": 2, "fixed": 1, "gram": True},
    ],
    ids=str,
)
def test_no_single_move_improves_the_selection(backend, form, options):
    case = Case(0, **options)
    groups, counts, misfits, gains = case.run(form, backend)
    for at in np.ndindex(case.starts.shape[:2]):
        problem, slots = at[0], groups[at]
        held, fixed = set(slots[slots >= 0]), set(case.starts[at][: options.get("fixed", 0)])
        others, misfit = set(range(GROUPS)) - held, case.misfit(problem, held)
        assert len(held) == counts[at] == MOST[problem]
        assert fixed <= held
        assert misfits[at] == pytest.approx(misfit)
        added = min(case.misfit(problem, held | {new}) for new in others)
        assert gains[at] == pytest.approx(misfit - added)
        swapped = [held - {old} | {new} for old in held - fixed for new in others]
        assert min(case.misfit(problem, one) for one in swapped) > misfit * (1 - 1e-4)


@pytest.mark.parametrize("form", [stepwise, stepwise.__wrapped__], ids=["fastest", "definition"])
def test_a_path_holds_a_true_fit_for_every_count(backend, form):
    case = Case(0, path=True)
    groups, counts, misfits, _ = case.run(form, backend)
    for count, slots in enumerate(groups[2]):
        assert (slots >= 0).sum() == counts[2, count] == count
        assert misfits[2, count] == pytest.approx(case.misfit(2, slots[slots >= 0]))
    assert misfits[2, 1] == pytest.approx(min(case.misfit(2, [one]) for one in range(GROUPS)))
    assert np.isinf(misfits[1, 4:]).all()


@settings(max_examples=90)
@given(
    seed=st.integers(0, 2**32),
    dtype=st.sampled_from("fdFD"),
    size=st.integers(1, 3),
    channels=st.integers(1, 2),
    signals=st.integers(1, 9),
    choices=st.fixed_dictionaries(
        {name: st.booleans() for name in ("own", "gram", "fixed", "nonnegative", "path", "warm")}
    ),
    price=st.sampled_from([0, 0.1]),
    ridge=st.sampled_from([0, 0.2]),
    function=st.sampled_from([stepwise, stepwise, forward_selection]),
)
def test_the_compiled_form_makes_the_same_moves(
    backend, seed, dtype, size, channels, signals, choices, price, ridge, function
):
    if not is_compiled(backend, stepwise):
        pytest.skip("this backend has no compiled exchange")
    choices["nonnegative"] &= dtype in "fd"
    starts = 1 if choices["warm"] or choices["path"] else 2
    if function is forward_selection:
        starts = 1
        choices["path"] = False
    options = {"price": price, "ridge": ridge, "starts": starts, **choices}
    found, expected = (
        Case(seed, dtype, size, channels, signals, **options).run(*form)
        for form in [(function, backend), (function.__wrapped__, load_adapter("numpy").on(None))]
    )
    assert_array_equal(np.sort(found.groups), np.sort(expected.groups))
    assert_array_equal(found.counts, expected.counts)
    tolerance = 1e-3 if dtype in "fF" else 1e-9
    assert_allclose(found.misfit, expected.misfit, atol=tolerance)
    assert_allclose(found.gain, expected.gain, atol=tolerance)
