"""From a piece of the caller's batch to the problems that a method is given."""

import math
import threading
from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np

from mmv_gpu._call.inputs import Input, check_finite
from mmv_gpu._call.matrices import Matrices, Placed
from mmv_gpu._call.missing import Part, picked
from mmv_gpu._call.request import Request
from mmv_gpu._call.samples import independent_samples
from mmv_gpu._call.whitening import Whitening, whitening_for
from mmv_gpu._core.plan import Plan
from mmv_gpu._core.problem import Problem
from mmv_gpu._linalg.arrays import (
    HostArray,
    contiguous,
    item_bytes,
    ordinary_norms,
    safe_norms,
    upload,
    widest_dtype,
)
from mmv_gpu.backend import Array


class Problems:
    """Moves Φ and Y to the device, whitens them and reduces a tall Φ. Threads may share it."""

    def __init__(self, matrices: Matrices, request: Request) -> None:
        self._plan = request.plan
        self._options = request.plan.options
        self._matrices = matrices
        self._request = request
        self._backend = matrices.backend
        self._dtype = request.plan.dtype
        self._weighs_each = request.weights is not None and request.weights.per_problem
        self.is_shared = not (matrices.shape.per_problem or self._weighs_each)
        self._lock = threading.RLock()
        self._shared_whitening: Whitening | None = None
        self._is_checked = False

    def check_phi(self) -> None:
        """Name the first entry of Φ that is needed and not finite."""
        weights = self._request.weights
        self._matrices.check_finite(self._dtype, weights.needed_of_phi if weights else None)

    def check_y(self) -> None:
        """Name the first entry of Y that is needed and not finite."""
        weights = self._request.weights
        if not self._is_checked:
            check_finite(self._request.y, weights.needed_of_y if weights else None)
        self._is_checked = True

    def bytes_each(self) -> int:
        """Working memory for a problem's own Φ, its copies and its factors; 0 if Φ is shared."""
        if self.is_shared:
            return 0
        request, m, n = self._request, self._matrices.shape.m, self._matrices.shape.n
        entries = (4 + (request.weights is not None)) * m * n + 8 * min(m, n) ** 2
        if self._weighs_each and request.whitener:
            entries += 6 * m * m
        wide = item_bytes(self._backend, widest_dtype(self._backend, self._dtype))
        return request.channels * entries * wide

    def fetch_y(self, span: slice) -> Array:
        """The signals of the problems in `span`, on the device: (B, J, M)."""
        return self._signals(self._request.y, self._plan.y_dtype, span)

    def of(self, span: slice, y: Array) -> Iterator[tuple[Part, Problem]]:
        """The problems in `span` that are not missing: at once, unless weights keep them apart."""
        weights = self._request.weights
        if weights is None:
            yield Part(span), self._problem(Part(span), y)
            return
        for part in weights.parts(span):
            if not self._weighs_each:
                with self._lock:
                    if self._shared_whitening is None:
                        whitening = self._whitening(weights.roots(part.first()))
                        self._shared_whitening = whitening.trimmed(self._least_rows)
                yield part, self._problem(part, y, self._shared_whitening)
                continue
            whitening = self._whitening(weights.roots(part))
            kinds = self._kinds(whitening)
            for kind in np.unique(kinds):
                some = np.flatnonzero(kinds == kind)
                own = whitening.take(some).trimmed(self._least_rows)
                yield part.take(some), self._problem(part.take(some), y, own)

    def _whitening(self, roots: HostArray) -> Whitening:
        return whitening_for(self._backend, roots, self._request.whitener)

    @property
    def _least_rows(self) -> int:
        """Methods rely on as many rows as the columns that they are asked for."""
        request = self._request
        most = 0 if request.sparsity is None else int(request.sparsity.max())
        return max(most, len(self._options.include), 1) * self._options.group_size

    def _kinds(self, whitening: Whitening) -> HostArray:
        """(B,): equal for the problems that can be solved together.

        The default method sees for itself which rows are zero. The others go by
        `Problem.measurements`, and so must all once a tall Φ is reduced.
        """
        if self._matrices.is_operator:
            return np.arange(len(whitening.live))
        if self._plan.method.name != "auto":
            return np.asarray(whitening.live.max(axis=1))
        n = self._matrices.shape.n
        return np.where(whitening.live.max(axis=1) > n, _tall_measurements(whitening, n), 0)

    def _problem(self, part: Part, y: Array, whitening: Whitening | None = None) -> Problem:
        request, backend = self._request, self._backend

        def own(values: HostArray | None) -> HostArray | None:
            return None if values is None else values[part.members]

        with self._lock if self.is_shared else nullcontext():
            placed = self._place(part, whitening)
            unit = placed.unit  # made once here, so that the threads share its factors
        y = self._y(y, part, whitening)
        measurements = y.shape[-1]
        if whitening is not None and placed.basis is not None:
            measurements = int(_tall_measurements(whitening, unit.shape[1])[0])
        flat = backend.xp.reshape(
            backend.xp.permute_dims(y, (0, 3, 1, 2)), (y.shape[0], -1)
        )  # as it came
        size = ordinary_norms(backend, flat, -1)
        if size is None:
            self.check_y()
            size = safe_norms(backend, flat, -1)
        counts = self._plan.method.name == "auto" and request.sparsity is None
        samples = independent_samples(placed, y) if counts and placed.basis is not None else None
        # The count looks at how the noise differs between the signals.
        y, outside, beyond = placed.reduce(y, size, counts and y.shape[1] * y.shape[2] > 1)
        if self._plan.method.name != "auto":  # which reads either order
            y = contiguous(backend, y)
        noise_std = own(request.noise_std)
        if noise_std is not None and self._matrices.has_real_model:
            noise_std = noise_std / math.sqrt(2)  # of the real and the imaginary part each
        start = None
        if request.start is not None:
            start = self._part_of(self._signals(request.start, self._dtype, part.span), part)
        return Problem(
            sensing=placed.sensing,
            unit=unit,
            y=y,
            size=size,
            outside=outside,
            measurements=measurements,
            precision=self._plan.precision,
            positions=np.arange(y.shape[0]),
            sparsity=own(request.sparsity),
            noise_std=noise_std,
            start=start,
            options=self._options,
            plan=self._plan_for(y),
            ridge=self._ridge(unit.scale),
            beyond=beyond,
            samples=samples,
        )

    def _plan_for(self, y: Array) -> Plan:
        """The method's plan for a piece with this `y`. It is kept where `Plan` says."""
        has_one_sparsity = self._request.sparsity is self._plan.sparsity
        if self.is_shared and has_one_sparsity and self._request.weights is None:
            return self._plan.kept(("piece", y.shape[0]), Plan)
        return Plan()

    def _ridge(self, like: Array) -> Array | None:
        """(N,), in the precision of `like`."""
        if not self._options.ridge:
            return None
        return upload(self._backend, np.full(self._matrices.shape.n, self._options.ridge), like)

    def _place(self, part: Part, whitening: Whitening | None) -> Placed:
        if whitening is None:
            return self._matrices.place(self._dtype, part.span)
        if self.is_shared:
            return self._matrices.place_shared_whitened(self._dtype, whitening, part)
        return self._matrices.place_whitened(self._dtype, whitening, part)

    def _y(self, y: Array, part: Part, whitening: Whitening | None) -> Array:
        xp, has_real_model = self._backend.xp, self._matrices.has_real_model
        y = self._part_of(y, part)
        if whitening is not None:
            y = whitening.of_signals(y)
        return xp.concat([xp.real(y), xp.imag(y)], axis=-1) if has_real_model else y

    def _signals(self, given: Input, dtype: object, span: slice) -> Array:
        shapes, backend = self._plan.shapes, self._backend
        array = given.fetch(backend, dtype, span if shapes.is_batch else None)
        return shapes.to_signals(backend, array)

    def _part_of(self, signals: Array, part: Part) -> Array:
        """The (·, ·, M or N) `signals` of a whole span → (B, C, J, M or N)."""
        backend = self._backend
        if part.some is not None:
            signals = backend.take(signals, backend.asarray(part.some))
        signals = picked(backend, signals, part.columns)
        return signals[:, None, ...] if self._request.channels == 1 else signals[:, :, None, :]


def _tall_measurements(whitening: Whitening, n: int) -> HostArray:
    """(B,): the N rows of a tall Φ's square factor, and a channel's mean number of live others."""
    return np.asarray(np.maximum(whitening.live, n).mean(axis=1).round(), np.int64)
