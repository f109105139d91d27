"""The exchange against least squares written out, and each compiled form against the definition."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mmv_gpu._core.stepwise import Rules, Start, stepwise
from mmv_gpu._core.tableau import Columns
from mmv_gpu._devices import home_of, load_adapter
from mmv_gpu._linalg.operations import is_compiled

M, GROUPS, BATCH, MOST = 24, 19, 3, np.array([4, 2, 5])


class Case:
    """A random batch in NumPy: `phi` (P, C, M, N) with unit columns, and `y` (B, C, J, M)."""

    def __init__(self, seed, dtype="d", size=1, channels=1, signals=3, own=False, **choices):
        random = self.random = np.random.default_rng(seed)
        self.dtype, self.size, self.choices = dtype, size, choices
        self.ridge = choices.get("ridge", 1e-6 if dtype in "fF" else 1e-12)
        phi = self.draw(BATCH if own else 1, channels, M, GROUPS * size)
        phi[..., 1:] += 0.7 * phi[..., :-1]
        self.phi = phi / np.linalg.norm(phi, axis=-2, keepdims=True)
        self.y = self.draw(BATCH, channels, signals, M) / np.sqrt(M * signals * channels)
        self.start = np.array([random.permutation(GROUPS)[:3] for _ in range(BATCH)])
        self.start[1, 1] = self.start[2, 2] = -1

    def draw(self, *shape):
        return self.random.standard_normal((*shape, 2)) @ [1, 1j if self.dtype in "FD" else 0]

    def misfit(self, problem, groups):
        rows = [group * self.size + one for group in groups for one in range(self.size)]
        total = 0
        for phi, y in zip(self.phi[problem % len(self.phi)], self.y[problem], strict=True):
            columns = np.vstack([phi[:, rows], np.sqrt(self.ridge) * np.eye(len(rows))])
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
            place(blocks + self.ridge * np.eye(size)),
            self.ridge,
            1e-4,
        )
        misfit = np.linalg.norm(self.y.reshape(BATCH, -1), axis=1) ** 2
        y = backend.asarray(3 * (self.y if self.dtype in "FD" else self.y.real))
        start = Start(self.start, None, y, np.full(BATCH, 1 / 3), misfit, 0)
        rules = Rules(
            most=np.maximum(MOST, 3) if choices.get("path") else MOST,
            prices=np.outer([0, choices.get("price", 0)], np.ones(6)),
            kind=np.array([1, 0, 1]),
            noise=np.array([0, 0, 0.8]),
            enough=np.full(BATCH, 1e-9),
            lookahead=np.array([2, 0, 1]),
            fixed=choices.get("fixed", 0),
            nonnegative=choices.get("nonnegative", False),
            least_gain=1e-4,
            rounds=3,
            swaps=50,
            path=choices.get("path", False),
        )
        with backend.context():
            return function(backend, columns, start, rules, lambda: None)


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
        {"channels": 2, "signals": 1, "size": 2, "fixed": 1, "gram": True},
    ],
    ids=str,
)
def test_no_single_move_improves_the_selection(backend, form, options):
    case = Case(0, **options)
    groups, misfits, gains = case.run(form, backend)
    for problem, slots in enumerate(groups):
        held, fixed = set(slots[slots >= 0]), set(case.start[problem, : options.get("fixed", 0)])
        others, misfit = set(range(GROUPS)) - held, case.misfit(problem, held)
        assert len(held) == MOST[problem]
        assert fixed <= held
        assert misfits[problem] == pytest.approx(misfit)
        added = min(case.misfit(problem, held | {new}) for new in others)
        assert gains[problem] == pytest.approx(misfit - added)
        swapped = [held - {old} | {new} for old in held - fixed for new in others]
        assert min(case.misfit(problem, one) for one in swapped) > misfit * (1 - 1e-4)


@pytest.mark.parametrize("form", [stepwise, stepwise.__wrapped__], ids=["fastest", "definition"])
def test_a_path_holds_a_true_fit_for_every_count(backend, form):
    case = Case(0, path=True)
    groups, misfits, _ = case.run(form, backend)
    for count, slots in enumerate(groups[2]):
        assert (slots >= 0).sum() == count
        assert misfits[2, count] == pytest.approx(case.misfit(2, slots[slots >= 0]))
    assert misfits[2, 1] == pytest.approx(min(case.misfit(2, [one]) for one in range(GROUPS)))
    assert np.isinf(misfits[1, 4:]).all()


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    dtype=st.sampled_from("fdFD"),
    size=st.integers(1, 3),
    channels=st.integers(1, 2),
    signals=st.integers(1, 9),
    choices=st.fixed_dictionaries(
        {name: st.booleans() for name in ("own", "gram", "fixed", "nonnegative", "path")}
    ),
    price=st.sampled_from([0, 0.1]),
)
def test_the_compiled_form_makes_the_same_moves(
    backend, seed, dtype, size, channels, signals, choices, price
):
    if not is_compiled(backend, stepwise):
        pytest.skip("this backend has no compiled exchange")
    choices["nonnegative"] &= dtype in "fd"
    case = Case(seed, dtype, size, channels, signals, price=price, **choices)
    groups, misfit, gain = case.run(stepwise, backend)
    expected = case.run(stepwise.__wrapped__, load_adapter("numpy").on(None))
    width = groups.shape[-1]
    padded = np.concatenate([expected.groups, np.full_like(groups, -1)], axis=-1)
    assert_array_equal(np.sort(groups), np.sort(padded)[..., -width:])
    tolerance = 1e-3 if dtype in "fF" else 1e-9
    assert_allclose(misfit, expected.misfit, atol=tolerance)
    assert_allclose(gain, expected.gain, atol=tolerance)
