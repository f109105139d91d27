"""Crossing a size limit changes little, in the answer or in the work. The limits are lowered."""

import numpy as np
import pytest

import mmv_gpu as mmv
from mmv_gpu._methods.auto import exchange, route

N = 240


def layer(seed, *, signals=20, complex_=False, batch=None):
    """Correlated columns, and signals that every one of them adds to."""
    random = np.random.default_rng(seed)

    def normal(*shape):
        return random.normal(size=shape) + (1j * random.normal(size=shape) if complex_ else 0)

    phi = normal(300, N) + 0.3 * normal(300, 12) @ normal(12, N)
    shape = (N, signals) if batch is None else (batch, N, signals)
    return phi, phi @ (normal(*shape) * random.lognormal(size=(N, 1)))


def counted(monkeypatch, name):
    """A list that grows with each call of that function of the exchange."""
    calls = []
    function = getattr(exchange, name)
    monkeypatch.setattr(exchange, name, lambda *given: calls.append(name) or function(*given))
    return calls


@pytest.fixture
def by_panels(monkeypatch):
    """Calling it lowers the limits, and gives the calls that then go by panels."""

    def lower():
        monkeypatch.setattr(route, "_CACHED_TABLE", 0)
        for module in (route, exchange):
            monkeypatch.setattr(module, "PANEL_ROWS", 8)
        return counted(monkeypatch, "stepwise_by_panels")

    return lower


@pytest.mark.parametrize("effort", ["greedy", "fast"])
@pytest.mark.parametrize("count", [3, 12, 30, 60, 120])
def test_past_the_limit_for_copies(monkeypatch, count, effort):
    phi, y = layer(count)
    passes = counted(monkeypatch, "select_rows")
    before = mmv.solve(phi, y, count, effort=effort)
    passes_before = len(passes)
    monkeypatch.setattr("mmv_gpu._sensing.unit.BLOCK_ENTRIES", N * N - 1)
    monkeypatch.setattr(route, "_OUTSIDERS_ENTRIES", N * N // 8)
    passes.clear()
    after = mmv.solve(phi, y, count, effort=effort)
    assert after.residual <= 1.01 * before.residual
    # A pass on a working set is cheaper only while that is far narrower than Φ.
    assert len(passes) <= passes_before + (3 if count < N / 24 else 1)


@pytest.mark.parametrize(
    "options",
    [{}, {"ridge": 0.05}, {"include": [3, 100]}, {"tol": 0.3}, {"noise_std": 12.0}],
    ids=str,
)
@pytest.mark.parametrize("complex_", [False, True])
def test_past_the_limit_for_a_tableau(by_panels, complex_, options):
    phi, y = layer(0, complex_=complex_, batch=2)
    before = mmv.solve(phi, y, [60, 45], effort="fast", **options)
    calls = by_panels()
    after = mmv.solve(phi, y, [60, 45], effort="fast", **options)
    assert calls
    assert abs(after.support.sum(axis=1) - before.support.sum(axis=1)).max() <= 1
    np.testing.assert_allclose(after.residual, before.residual, rtol=0.02)
    assert after.support[:, options.get("include", [])].all()


def test_panels_end_where_no_swap_helps(library, by_panels):
    phi, y = layer(1, signals=3)
    phi = phi[:, :60]
    calls = by_panels()
    found = library.solve(phi, y, 20, effort="fast")
    assert calls
    rows = np.flatnonzero(found.support)
    assert len(rows) == 20
    for place in range(len(rows)):
        basis = np.linalg.qr(phi[:, np.delete(rows, place)])[0]
        residual, others = (one - basis @ (basis.T @ one) for one in (y, phi[:, ~found.support]))
        gains = np.sum((residual.T @ others) ** 2, axis=0) / np.sum(others**2, axis=0)
        misfit = np.sum(residual**2) - gains.max()
        assert misfit > (1 - 1e-4) * found.residual**2 * np.sum(y**2)


@pytest.mark.parametrize("snr_db", [None, 30])
@pytest.mark.parametrize("sparsity", [40, 70])
def test_panels_find_planted_rows_among_repeated_columns(by_panels, sparsity, snr_db):
    phi, y, truth = mmv.make_problem(N, 150, 40, 8, snr_db=snr_db)
    calls = by_panels()
    found = mmv.solve(np.hstack([phi, phi]), y, sparsity)
    assert calls
    rows = set(found.rows % N)
    assert rows >= set(np.flatnonzero(truth.any(axis=1)))
    assert len(rows) == len(found.rows) == (sparsity if snr_db else 40)


def test_a_dear_stage_is_left_out_among_few_groups_too(monkeypatch):
    phi, y = layer(0)
    monkeypatch.setattr(route, "_DEAREST_TRY", 0)
    passes = counted(monkeypatch, "select_rows")
    found = mmv.solve(phi, y, 6, group_size=20)
    assert len(passes) == 1
    assert "thorough" in str(found)
