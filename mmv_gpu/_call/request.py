"""One call's arguments: its plan, and the data that may differ between calls with that plan."""

from collections.abc import Hashable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

from mmv_gpu._call.covariance import Whitener, read_covariance, row_weights
from mmv_gpu._call.inputs import Input, check_finite, read_input
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.plan import CallPlan, Signature
from mmv_gpu._call.weights import Weights
from mmv_gpu._core.options import take_options
from mmv_gpu._core.settings import is_dominant, read_noise_std, whole_number
from mmv_gpu._linalg.arrays import HostArray

_NONE_MEANS_DEFAULT = ("max_iter", "tol", "false_alarm")


class Request(NamedTuple):
    """Everything about a solve but Φ."""

    plan: CallPlan
    y: Input
    sparsity: HostArray | None
    """(B,)."""
    noise_std: HostArray | None
    """(B,)."""
    start: Input | None
    weights: Weights | None
    """None only if every entry of Y counts alike, and there is no `noise_cov`."""
    whitener: Whitener | None
    """Of a `noise_cov` that is not diagonal."""

    @property
    def channels(self) -> int:
        """The matrices of one problem: columns of Y that differ in weights each have their own."""
        if self.weights is not None and self.weights.per_column:
            return self.plan.shapes.columns
        return self.plan.shapes.phi.channels


def read_request(
    matrices: Matrices,
    y: Input,
    sparsity: Any,
    path: bool = False,
    /,
    *,
    method: str = "auto",
    start: Any = None,
    noise_std: Any = None,
    weights: Any = None,
    noise_cov: Any = None,
    **keywords: Any,
) -> Request:
    """Check a call, cheapest first. Φ and Y are not read: the job sees to their entries.

    `keywords` holds the `Options` and the method's own settings.
    """
    if path:
        sparsity = whole_number("max_sparsity", sparsity, 1)
    dominant = is_dominant(sparsity)
    if dominant:
        sparsity = None
    options = take_options(keywords, matrices.shape.n, dominant=dominant, path=path)
    signature = Signature(
        y_shape=y.shape,
        y_is_double=y.double,
        y_is_complex=y.complex_,
        home_has_double=y.home.has_double,
        method=method,
        settings=_settings(keywords),
        options=options,
        sparsity=_common_sparsity(sparsity),
        has_sparsity=sparsity is not None,
        has_noise_std=noise_std is not None,
        has_start=start is not None,
    )
    plan = _plan_for(matrices, signature)

    if signature.sparsity is not None:
        sparsity = plan.sparsity
    elif sparsity is not None:
        sparsity = plan.read_sparsity(sparsity)
    if noise_std is not None:
        noise_std = read_noise_std(noise_std, plan.shapes.batch)
    if start is not None:
        start = _read_start(start, plan)
    whitener = None
    if weights is not None or noise_cov is not None or y.missing is not None:
        weights, whitener = _read_noise_model(matrices, plan, y, weights, noise_cov)
    if start is not None:
        check_finite(start)
    return Request(plan, y, sparsity, noise_std, start, weights, whitener)


def _settings(keywords: dict[str, Any]) -> tuple[tuple[str, Any, type], ...]:
    return tuple(
        (name, value, type(value))
        for name, value in keywords.items()
        if value is not None or name not in _NONE_MEANS_DEFAULT
    )


def _common_sparsity(sparsity: Any) -> int | None:
    """`sparsity`, if it is plainly one whole number."""
    if sparsity is None or type(sparsity) is int:
        return sparsity
    if isinstance(sparsity, Integral) and not isinstance(sparsity, bool):
        return int(sparsity)
    return None


def _plan_for(matrices: Matrices, signature: Signature) -> CallPlan:
    make = partial(CallPlan, matrices, signature)
    key: Hashable = signature
    try:
        hash(key)
    except TypeError:  # a list, say, which the method will refuse in its own words
        return make()
    plan: CallPlan = matrices.plans.kept(key, make)
    return plan


def _read_noise_model(
    matrices: Matrices, plan: CallPlan, y: Input, value: Any, noise_cov: Any
) -> tuple[Weights, Whitener | None]:
    """The weights' `value`, the mask of `y` and `noise_cov`, as weights and a whitener."""
    shapes = plan.shapes
    whitener = None
    of_rows = None
    if noise_cov is not None:
        covariance = read_covariance(
            noise_cov,
            shapes.phi.m,
            plan.is_complex or matrices.has_real_model,
            lambda: Weights(value, y, shapes).needed_rows(),
        )
        if covariance.ndim == 2:
            whitener = matrices.whitener(covariance)
        of_rows = row_weights(covariance)
    weights = Weights(value, y, shapes, of_rows)
    if weights.per_column and "jsm2" not in plan.method.features:
        raise ValueError(
            f"method {plan.method.name!r} does not take weights or masked entries that differ "
            "between the columns of y; method='auto' does"
        )
    return weights, whitener


def _read_start(value: Any, plan: CallPlan) -> Input:
    start = read_input("start", value)
    if start.shape != plan.shapes.solution:
        raise ValueError(
            f"start must have the solution's shape {plan.shapes.solution}, not {start.shape}"
        )
    if start.complex_ and not plan.is_complex:
        raise ValueError("start is complex, but phi and y are real")
    return start
