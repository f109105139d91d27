"""Joint-sparse recovery: given Φ and Y, find S with few nonzero rows and Y ≈ ΦS."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.4.0"

# Loaded on first use, so that the command line can catch Ctrl-C while NumPy is imported.
_MODULE_OF = {
    "ConvergenceWarning": "_result",
    "Result": "_result",
    "Solver": "_solver",
    "Status": "_result",
    "make_problem": "_generate",
    "max_unique_sparsity": "_theory",
    "solve": "_solver",
    "solve_continuous": "_fields.continuous",
    "solve_covariance": "_fields.covariance",
    "solve_gram": "_fields.gram",
    "solve_jsm2": "_solver",
    "solve_path": "_solver",
    "spark_lower_bound": "_theory",
    "uniqueness_bound": "_theory",
}

if TYPE_CHECKING:
    from mmv_gpu._fields.continuous import solve_continuous as solve_continuous
    from mmv_gpu._fields.covariance import solve_covariance as solve_covariance
    from mmv_gpu._fields.gram import solve_gram as solve_gram
    from mmv_gpu._generate import make_problem as make_problem
    from mmv_gpu._result import ConvergenceWarning as ConvergenceWarning
    from mmv_gpu._result import Result as Result
    from mmv_gpu._result import Status as Status
    from mmv_gpu._solver import Solver as Solver
    from mmv_gpu._solver import solve as solve
    from mmv_gpu._solver import solve_jsm2 as solve_jsm2
    from mmv_gpu._solver import solve_path as solve_path
    from mmv_gpu._theory import max_unique_sparsity as max_unique_sparsity
    from mmv_gpu._theory import spark_lower_bound as spark_lower_bound
    from mmv_gpu._theory import uniqueness_bound as uniqueness_bound
else:
    __all__ = list(_MODULE_OF)

    def __getattr__(name: str) -> object:
        if name == "backend":
            return import_module(f"{__name__}.backend")
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULE_OF})
