"""Joint-sparse recovery: given Φ and Y, find S with few nonzero rows and Y ≈ ΦS."""

from mmv_gpu._generate import make_problem
from mmv_gpu._result import ConvergenceWarning, Result, Status
from mmv_gpu._solver import Solver, solve, solve_jsm2
from mmv_gpu._theory import max_unique_sparsity, spark_lower_bound, uniqueness_bound

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Result",
    "Solver",
    "Status",
    "make_problem",
    "max_unique_sparsity",
    "solve",
    "solve_jsm2",
    "spark_lower_bound",
    "uniqueness_bound",
]
