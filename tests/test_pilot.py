"""Later stages go on through a batch only while they win, however the batch is cut."""

import logging
from collections import Counter

import numpy as np
import pytest
from matrices import correlated_columns
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

import mmv_gpu as mmv
from mmv_gpu._methods.auto import constrained, route, search


@pytest.fixture
def tries(monkeypatch):
    """How many problems each stage has been given."""
    counted = Counter()

    def counting(name, run):
        def stage(stage, search, problem, state):
            counted[name] += problem.batch
            return run(stage, search, problem, state)

        return stage

    for name, run in search._STAGES.items():
        monkeypatch.setitem(search._STAGES, name, counting(name, run))
    return counted


def not_sparse(batch, m=80, n=200):
    random = np.random.default_rng(0)
    return random.standard_normal((m, n)), random.standard_normal((batch, m, 2))


@pytest.mark.parametrize("memory_limit", [None, 2**20])
def test_a_stage_that_wins_nothing_has_one_pilot_for_the_call(library, tries, memory_limit):
    phi, y = not_sparse(40)
    library.solve(phi, y, 4, memory_limit=memory_limit)
    assert tries == {"VAMP": 16}


def test_a_stage_that_wins_goes_through_the_batch(tries):
    phi, y, _ = mmv.make_problem(200, 80, 58, 4, batch=80)
    assert (mmv.solve(phi, y, 58, effort="greedy").status != mmv.Status.EXACT).sum() > 60
    assert (mmv.solve(phi, y, 58).status == mmv.Status.EXACT).all()
    assert tries["VAMP"] > 32


def test_the_result_says_what_was_left_and_thorough_searches_it(tries):
    phi, y = not_sparse(20)
    assert "4 doubtful fits were left" in repr(mmv.solve(phi, y, 4))
    assert 'effort="thorough"' in repr(mmv.solve(phi, y, 4))
    assert "left" not in repr(mmv.solve(phi, y[:16], 4))
    assert "left" not in repr(mmv.solve(phi, y, 4, effort="greedy"))
    phi, y = not_sparse(20, m=12, n=40)
    tries.clear()
    assert "left" not in repr(mmv.solve(phi, y, 2, effort="thorough"))
    assert set(tries.values()) == {20}


def test_a_stage_that_is_too_dear_is_left_to_thorough(tries, monkeypatch):
    monkeypatch.setattr(route, "_DEAREST_TRY", 1)
    phi, y = not_sparse(1, m=40, n=100)
    assert "the fit is in doubt" in repr(mmv.solve(phi, y[0], 20))
    assert "M-SBL" not in tries
    mmv.solve(phi, y[0], 20, effort="thorough")
    assert tries["M-SBL"] == 1


@pytest.mark.parametrize("threads", [1, 2])
def test_pieces_and_threads_do_not_change_which_problems_are_searched(threads):
    """The credit runs out among the signals that are not sparse, and none after them is tried."""
    phi, y, _ = mmv.make_problem(200, 80, 44, 4, batch=40)
    y[2:35] = np.random.default_rng(0).standard_normal(y[2:35].shape)
    y[:2] = y[0]
    stack = np.tile(phi, (len(y), 1, 1))
    whole = mmv.solve(stack, y, 44, effort="fast").status
    with threadpool_limits(threads):
        assert_array_equal(mmv.solve(stack, y, 44, effort="fast", memory_limit=2**23).status, whole)


def test_one_coherent_matrix_does_not_change_its_neighbours_answers(library):
    random = np.random.default_rng(0)
    phi = random.standard_normal((7, 70, 200))
    phi[3] = correlated_columns(random, 70, 200, 0.999)
    y = random.standard_normal((7, 70, 2))
    others = np.arange(7) != 3
    together = library.solve(phi, y, 6).support
    assert_array_equal(together[others], library.solve(phi[others], y[others], 6).support)
    assert_array_equal(together[3], library.solve(phi[3], y[3], 6).support)


def test_the_logger_prints_the_route(caplog):
    with caplog.at_level(logging.DEBUG, "mmv_gpu"):
        mmv.solve(*not_sparse(2), 4, effort="greedy")
    assert "incoherent columns; opening: forward selection" in caplog.text


@pytest.mark.parametrize(
    ("group_size", "signals", "rounds"), [(2, 24, [4]), (16, 192, [1]), (16, 768, [])]
)
def test_multistart_counts_the_swaps_of_groups_and_every_signal(
    monkeypatch, group_size, signals, rounds
):
    made = []

    def counting(stage, _search, _problem, state):
        made.append(len(stage.rounds))
        return state

    monkeypatch.setitem(search._STAGES, "multistart", counting)
    random = np.random.default_rng(0)
    n = 12 * group_size
    phi = random.standard_normal((n, n)) / np.arange(1, n + 1) @ random.standard_normal((n, n))
    mmv.solve(phi, phi @ random.standard_normal((n, signals)), 6, group_size=group_size)
    assert made == rounds


def test_nonnegative_moves_stop_where_the_convex_start_does_the_work(monkeypatch):
    moved = Counter()
    original = constrained._moved

    def counting(search, origin, reach, problem, state):
        moved[origin, reach] += problem.batch
        return original(search, origin, reach, problem, state)

    monkeypatch.setattr(constrained, "_moved", counting)
    random = np.random.default_rng(0)
    library = random.uniform(1, 2, (40, 12))
    pixels = library @ random.uniform(0, 1, (200, 12, 1))
    mmv.solve(library, pixels, 2, nonnegative=True)
    assert moved[constrained._convex_rows, constrained.SWAPS] == 200
    assert moved[constrained._own_rows, constrained.Reach()] < 100


def test_thorough_keeps_the_weak_rows_that_the_default_finds():
    """At 5 dB some rows fail the test one by one, and are worth their price together."""
    phi, y, truth = mmv.make_problem(batch=6, snr_db=5)
    is_true = truth.any(axis=-1)
    found = {
        effort: mmv.solve(phi, y, effort=effort).support & is_true
        for effort in ("normal", "thorough")
    }
    assert found["thorough"].sum() >= 0.98 * found["normal"].sum()
