"""All of a call that depends only on Φ, the shapes, the dtypes and the options."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.shapes import Shapes
from mmv_gpu._core.options import Options
from mmv_gpu._core.plan import Plan
from mmv_gpu._core.settings import BEYOND_M, read_sparsity, real_number, whole_number
from mmv_gpu._linalg.arrays import HostArray, dtype_for, is_double
from mmv_gpu._linalg.operations import is_compiled, shared_cores
from mmv_gpu._methods import find_method
from mmv_gpu._sensing.base import BLOCK_ENTRIES

_SIGNALS_FOR_A_COVARIANCE = 16
"""With fewer, a sample covariance is too rough to show more rows than measurements."""

# The relative residuals that count as exact, a few thousand and a few dozen roundings.
EXACT_IN_DOUBLE = 1e-12
EXACT_IN_SINGLE = 4e-6

_WITHOUT_PROBABILITY = {
    "operator": "for a sparse matrix or LinearOperator, as it weighs every column; pass phi dense",
    "path": "for a path; solve for one count",
    "sum_to_one": "with sum_to_one, under which the rows are not independent",
}


class Signature(NamedTuple):
    """What a plan is made from, beside Φ. Calls with equal signatures share one."""

    y_shape: tuple[int, ...]
    y_is_double: bool
    y_is_complex: bool
    home_has_double: bool
    """Whether the device that Y is on, and that the result goes to, has double precision."""
    method: str
    settings: tuple[tuple[str, Any, type], ...]
    """The method's own keywords, each with its type, as True equals 1 but is no number."""
    options: Options
    sparsity: int | None
    """If it is one number for all problems."""
    has_sparsity: bool
    has_noise_std: bool
    has_start: bool


class CallPlan(Plan):
    """A signature, checked against Φ and the method, and what follows from it.

    The job keeps its own findings here too, among them the `Plan` for each size of piece.
    """

    def __init__(self, matrices: Matrices, signature: Signature) -> None:
        super().__init__()
        self.signature = signature
        self.options = signature.options
        self.shapes = Shapes(matrices.shape, signature.y_shape)
        self.method = find_method(signature.method)
        self.settings = {name: value for name, value, _ in signature.settings}
        self._check_method(matrices)
        self._choose_dtypes(matrices)
        self.is_default = self.method.name == "auto"
        is_small = matrices.shape.m * matrices.shape.n <= BLOCK_ENTRIES and not matrices.is_operator
        self.is_compiled = (
            self.is_default and is_small and is_compiled(matrices.backend, shared_cores)
        )
        """Whether compiled operations on the host's cores do most of the work."""
        if self.options.nonnegative and self.is_complex:
            raise ValueError("nonnegative=True needs real phi and y, but the data is complex")
        if self.options.sum_to_one and not self.options.nonnegative:
            raise ValueError("sum_to_one=True needs nonnegative=True")

        self.most_groups = self._most_groups(matrices)
        included = len(self.options.include)
        if included > self.most_groups:
            raise ValueError(
                f"include has {included} entries, but phi can fit at most {self.most_groups}"
            )
        self.sparsity = None
        if signature.sparsity is not None:
            self.sparsity = self.read_sparsity(signature.sparsity)

        self.solution_shape = self.shapes.solution
        if self.options.path:  # whose result is a batch, with an entry for each count
            if self.shapes.is_batch:
                raise ValueError(
                    f"a path is for one problem, but y is a batch of shape {self.shapes.y}"
                )
            if signature.has_noise_std:
                raise ValueError("a path holds every count, so noise_std has none to choose")
            assert signature.sparsity is not None
            self.solution_shape = (signature.sparsity, *self.shapes.solution)

    @cached_property
    def crowded_from(self) -> int | None:
        """So many rows, if found, may be the strongest of more than M; or None if none would."""
        phi = self.shapes.phi
        has_covariance = self.shapes.columns >= _SIGNALS_FOR_A_COVARIANCE and not phi.jsm2
        finds_count = not self.signature.has_sparsity or self.signature.has_noise_std
        return phi.m // 2 + 1 if has_covariance and finds_count and phi.m < phi.n else None

    def _check_method(self, matrices: Matrices) -> None:
        signature = self.signature
        arguments = {
            "start": signature.has_start,
            "noise_std": signature.has_noise_std,
            "operator": matrices.is_operator,
            "jsm2": matrices.shape.jsm2,
        }
        features = self.options.features | {name for name in arguments if arguments[name]}
        self.method.check_call(features, self.settings, signature.has_sparsity or None)
        unfit = sorted(features & _WITHOUT_PROBABILITY.keys())
        if self.options.probability and unfit:
            raise ValueError(f"probability=True is not available {_WITHOUT_PROBABILITY[unfit[0]]}")
        if "max_iter" in self.settings:
            self.settings["max_iter"] = whole_number("max_iter", self.settings["max_iter"], 1)
        if "tol" in self.settings:
            self.settings["tol"] = real_number("tol", self.settings["tol"])

    def _choose_dtypes(self, matrices: Matrices) -> None:
        """`dtype` for the work, `y_dtype` for fetching Y, and two for the result."""
        backend = matrices.backend
        signature = self.signature
        double, self.is_complex = matrices.promote(signature.y_is_double, signature.y_is_complex)
        self.dtype = matrices.working_dtype(double, self.is_complex)
        self.y_dtype = self.dtype
        if matrices.has_real_model:
            self.y_dtype = dtype_for(backend, double=is_double(backend, self.dtype), complex_=True)
        self.is_double = double and backend.has_double and signature.home_has_double
        self.result_dtype = dtype_for(backend, double=self.is_double, complex_=self.is_complex)
        self.real_dtype = dtype_for(backend, double=self.is_double, complex_=False)
        has_single_products = matrices.is_operator and matrices.operators.is_single
        has_all_digits = self.is_double and not has_single_products
        self.precision = EXACT_IN_DOUBLE if has_all_digits else EXACT_IN_SINGLE

    def _most_groups(self, matrices: Matrices) -> int:
        equations = matrices.shape.m
        if matrices.has_real_model:  # the real and the imaginary part each count
            equations *= 2
        if self.options.sum_to_one:
            equations += 1
        return min(equations, matrices.shape.n) // self.options.group_size

    def per_problem(self, values: HostArray) -> HostArray:
        """(B,), from `values` that broadcast to the batch axes."""
        if values.size == 1:
            # As `broadcast_to` would, which takes as long as the arithmetic of a small solve.
            return np.ndarray(self.shapes.batch, values.dtype, values.tobytes(), strides=0)
        return np.asarray(self.shapes.axes.merged(np, values, 0))

    def read_sparsity(self, value: Any) -> HostArray:
        """(B,): the caller's `sparsity`, checked against Φ and the options."""
        is_wide = self.shapes.phi.m < self.shapes.phi.n
        advice = f". {BEYOND_M}" if is_wide else ""
        sparsity = read_sparsity(value, self.shapes.axes.shape, self.most_groups, advice)
        sparsity = self.per_problem(sparsity)
        included = len(self.options.include)
        if included and np.any(sparsity < included):
            raise ValueError(
                f"sparsity counts the {included} entries of include, so it cannot be "
                f"{sparsity.min()}"
            )
        if self.options.sum_to_one and not sparsity.all():
            raise ValueError("sum_to_one=True needs a sparsity of at least 1, not 0")
        return sparsity
