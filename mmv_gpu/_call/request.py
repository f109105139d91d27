"""One call's arguments: its plan, and the data that may differ between calls with that plan."""

from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

from mmv_gpu._call.complex_model import options_for_parts, real_y, start_in_parts
from mmv_gpu._call.covariance import Whitener, read_covariance, row_weights
from mmv_gpu._call.inputs import Input
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.plan import CallPlan, Signature
from mmv_gpu._call.reduction import Reduction
from mmv_gpu._call.sharing import Sharing
from mmv_gpu._call.start import GivenStart, read_start
from mmv_gpu._call.weights import Weights
from mmv_gpu._core.options import take_options
from mmv_gpu._core.settings import is_dominant, read_noise_std, whole_number
from mmv_gpu._linalg.arrays import HostArray

_NONE_MEANS_DEFAULT = ("max_iter", "tol", "false_alarm")
_AT_EASE_WITH_PADDING = {
    "nonnegative",
    "group_size",
    "ridge",
    "include",
    "dominant",
    "path",
    "shrink",
}
"""The options under which a signal of zeros has a solution of zeros, and changes no other's."""


class Request(NamedTuple):
    """Everything about a solve but Φ."""

    plan: CallPlan
    y: Input
    """(M,), (M, J) or (B, M, J): any batch axes have been merged."""
    sparsity: HostArray | None
    """(B,)."""
    noise_std: HostArray | None
    """(B,)."""
    start: GivenStart | None
    weights: Weights | None = None
    """None only if every entry of Y counts alike, and there is no `noise_cov`."""
    sharing: Sharing | None = None
    """Of the weighted copies of Φ, if there are `weights`."""
    whitener: Whitener | None = None
    """Of a `noise_cov` that is not diagonal."""
    reduction: Reduction | None = None
    """Where Φ and Y only stand for sums over the caller's own."""

    def arrangements(self) -> list[tuple[int, int]]:
        """The numbers of channels, and of signals in a channel, that the problems have."""
        if self.sharing is not None:
            return [(len(one.signals), max(one.signals, default=0)) for one in self.sharing.kinds]
        shapes = self.plan.shapes
        return [(shapes.phi.channels, shapes.columns // shapes.phi.channels)]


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
    n = matrices.shape.n // 2 if matrices.has_complex_model else matrices.shape.n
    options = take_options(keywords, n, dominant=dominant, path=path)
    if matrices.is_operator:
        y, weights, start = matrices.operators.flattened(y, weights, start)
    if matrices.has_complex_model:
        options = options_for_parts(options, method, sparsity is not None)
        y = y if matrices.has_real_model else real_y(y)
        start = None if start is None else start_in_parts(start, n)
    signature = Signature(
        y_shape=y.shape,
        y_is_double=y.double,
        y_is_complex=y.complex_,
        home_has_double=y.home.has_double,
        method=method,
        settings=_settings(keywords) if keywords else (),
        options=options,
        sparsity=_common_sparsity(sparsity),
        has_sparsity=sparsity is not None,
        has_noise_std=noise_std is not None,
        has_start=start is not None,
    )
    try:
        hash(signature)
    except TypeError:  # a list as a setting, say, which the method will refuse in its own words
        plan = CallPlan(matrices, signature)
    else:
        plan = matrices.plans.kept(signature, partial(CallPlan, matrices, signature))

    shapes = plan.shapes
    if shapes.is_batch:
        y = y.merged(shapes.axes, 2)
    if signature.sparsity is not None:
        sparsity = plan.sparsity
    elif sparsity is not None:
        sparsity = plan.read_sparsity(sparsity)
    if noise_std is not None:
        noise_std = plan.per_problem(read_noise_std(noise_std, shapes.axes.shape))
    if start is not None:
        start = read_start(start, shapes, plan.is_complex)
    request = Request(plan, y, sparsity, noise_std, start)
    if weights is None and noise_cov is None and y.missing is None:
        return request
    return _with_noise_model(request, matrices, weights, noise_cov)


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


def _with_noise_model(request: Request, matrices: Matrices, value: Any, noise_cov: Any) -> Request:
    """With the weights' `value`, the mask of Y and `noise_cov` as weights and a whitener."""
    plan = request.plan
    shapes = plan.shapes
    y = request.y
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
    may_pad = plan.is_default and plan.options.features <= _AT_EASE_WITH_PADDING
    sharing = Sharing(
        weights.patterns, shapes, lone_columns=not may_pad, must_share=matrices.is_operator
    )
    return request._replace(weights=weights, sharing=sharing, whitener=whitener)
