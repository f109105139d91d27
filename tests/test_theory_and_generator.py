from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import hadamard

import mmv_gpu as mmv


def test_the_bounds_of_the_base_case():
    assert mmv.uniqueness_bound(151, 10) == 80
    assert mmv.max_unique_sparsity(151, 10) == 79


@given(st.integers(2, 500), st.integers(1, 500))
def test_formula_3_3_is_the_last_whole_number_under_the_bound(spark, rank):
    most = mmv.max_unique_sparsity(spark, rank)
    assert most < mmv.uniqueness_bound(spark, rank) <= most + 1


@given(st.integers(0, 1000))
def test_the_coherence_estimate_never_passes_the_true_spark(seed):
    phi = np.random.default_rng(seed).integers(-2, 3, (4, 7))
    spark = min(
        size
        for size in range(1, 6)
        for rows in combinations(range(7), size)
        if np.linalg.matrix_rank(phi[:, rows]) < size
    )
    assert 1 <= mmv.spark_lower_bound(phi) <= spark


def test_the_coherence_estimate_on_known_matrices(library):
    assert mmv.spark_lower_bound(library.array(np.hstack([np.eye(16), hadamard(16)]))) == 5
    assert mmv.spark_lower_bound(library.array(np.array([[1, 1j], [2, 2j]]))) == 2
    assert mmv.spark_lower_bound(library.array(np.eye(3))) == 4


@pytest.mark.parametrize("complex_values", [False, True])
def test_generated_problems_follow_the_recipe(complex_values):
    options = {"batch": 50, "snr_db": 20, "complex_values": complex_values}
    problem = mmv.make_problem(40, 15, 6, 5, **options)
    phi, y, solution = problem
    assert_allclose(np.linalg.norm(phi, axis=0), 1)
    assert_array_equal(problem.support.sum(axis=1), 6)
    assert np.std(solution[problem.support]) == pytest.approx(1, abs=0.06)
    assert np.iscomplexobj(y) == complex_values
    signal, noise = np.linalg.norm([phi @ solution, y - phi @ solution], axis=(2, 3))
    assert_allclose(signal / noise, 10)
    assert_array_equal(mmv.make_problem(40, 15, 6, 5, **options).y, y)
    assert not np.allclose(mmv.make_problem(40, 15, 6, 5, seed=1, **options).y, y)


def test_the_generator_refuses_more_rows_than_there_are():
    with pytest.raises(ValueError, match="k must be from 0 to n = 5"):
        mmv.make_problem(5, 3, 6)
