"""From a piece of the caller's batch to the problems that a method is given."""

import math
from collections.abc import Iterator

import numpy as np

from mmv_gpu._call.inputs import Input, check_finite
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.norms import checked_norms
from mmv_gpu._call.parts import Part
from mmv_gpu._call.placed import Placed
from mmv_gpu._call.request import Request
from mmv_gpu._call.samples import independent_samples
from mmv_gpu._call.whitening import Whitening, whitening_for
from mmv_gpu._core.plan import Plan
from mmv_gpu._core.problem import Problem, Start
from mmv_gpu._linalg.arrays import (
    HostArray,
    contiguous,
    item_bytes,
    spans,
    upload,
    widest_dtype,
)
from mmv_gpu.backend import Array

Prepared = tuple[Part, Problem | None]
"""A part, and its problem unless it is wholly missing."""


class Problems:
    """Moves Φ and Y to the device, whitens them and reduces a tall Φ. Threads may share it."""

    def __init__(self, matrices: Matrices, request: Request) -> None:
        self._matrices = matrices
        self._request = request
        self._plan = request.plan
        self._shapes = request.plan.shapes
        self._backend = matrices.backend
        self._is_y_checked = False
        self.own_copies = float(self._shapes.has_own_matrices * self._shapes.phi.channels)
        """The mean number of matrices that a problem has to itself."""
        if request.sharing is not None:
            self.own_copies = request.sharing.own_copies()

    def check_phi(self) -> None:
        """Name the first entry of Φ that is needed and not finite."""
        weights = self._request.weights
        self._matrices.check_finite(self._plan.dtype, weights.needed_of_phi if weights else None)

    def check_y(self) -> None:
        """Name the first entry of Y that is needed and not finite."""
        weights = self._request.weights
        if not self._is_y_checked:
            check_finite(self._request.y, weights.needed_of_y if weights else None)
        self._is_y_checked = True

    def bytes_for_a_copy(self) -> int:
        """Working memory for one channel of a problem's own Φ, with its copies and its factors."""
        m = self._shapes.phi.m
        n = self._shapes.phi.n
        entries = 4 * m * n + 8 * min(m, n) ** 2
        if self._request.weights is not None:
            entries += m * n
        if self._request.whitener is not None:
            entries += 6 * m * m
        return entries * item_bytes(self._backend, widest_dtype(self._backend, self._plan.dtype))

    def fetch_y(self, span: slice) -> Array:
        """The signals of the problems in `span`, on the device: (B, J, M)."""
        return self._signals(self._request.y, self._plan.y_dtype, span)

    def _signals(self, given: Input, dtype: object, span: slice) -> Array:
        """An array that is shaped like Y or like the solution → (B, J, M or N)."""
        if self._shapes.is_batch:
            return given.fetch(self._backend, dtype, span).mT
        array = given.fetch(self._backend, dtype)
        return array[None, None, :] if self._shapes.is_vector else array[None, ...].mT

    def of(self, span: slice, y: Array, memory: int) -> Iterator[Prepared]:
        """The problems in `span`, whose signals are `y`: at once, unless their Φ keeps them apart.

        The weighted copies of Φ for one part take no more than `memory`.
        """
        shapes = self._shapes
        start = span.start
        while start < span.stop:
            stop = span.stop
            if not shapes.has_own_matrices:  # go as far as this matrix serves
                next_matrix = (start // shapes.sharers + 1) * shapes.sharers
                stop = next_matrix if next_matrix < stop else stop
            signals = y[start - span.start : stop - span.start, ...]
            if self._request.sharing is None:
                yield self._unweighted(Part(slice(start, stop)), signals)
            else:
                for part, is_alike in self._request.sharing.parts(slice(start, stop)):
                    yield from self._weighted(part, is_alike, signals, memory)
            start = stop

    def _unweighted(self, part: Part, y: Array) -> Prepared:
        call = self._plan
        # The method's plan lasts where all that `Plan` lists is the same in the next call.
        if self._request.sparsity is call.sparsity and not self._shapes.phi.is_stack:
            placed, plan = call.kept(("piece", y.shape[0]), lambda: (self._place(part), Plan()))
        else:
            placed = self._place(part)
            plan = Plan()
        return part, self._problem(part, placed, self._arranged(y, part), plan)

    def _place(self, part: Part) -> Placed:
        if self._shapes.has_own_matrices:
            return self._matrices.place_each(self._plan.dtype, part.span)
        return self._matrices.place(self._plan.dtype, part.span.start // self._shapes.sharers)

    def _weighted(self, part: Part, is_alike: bool, y: Array, memory: int) -> Iterator[Prepared]:
        assert part.signals is not None
        if not part.signals:
            yield part, None
        elif is_alike and not self._shapes.has_own_matrices:
            yield part, self._with_shared_weights(part, y)
        else:
            at_once = memory // (len(part.signals) * self.bytes_for_a_copy())
            for span in spans(part.batch, at_once):
                some = part.take(np.arange(span.start, span.stop))
                yield from self._with_own_matrices(some, is_alike, y)

    def _with_shared_weights(self, part: Part, y: Array) -> Problem:
        request = self._request
        assert request.weights is not None
        first = part.first()
        whitening, placed = self._matrices.place_whitened(
            self._plan.dtype,
            first.span.start // self._shapes.sharers,
            request.weights.roots(first),
            request.whitener,
            self._least_rows(),
            first.columns,
        )
        return self._whitened_problem(part, placed, y, whitening)

    def _with_own_matrices(self, part: Part, is_alike: bool, y: Array) -> Iterator[Prepared]:
        request = self._request
        assert request.weights is not None
        roots = request.weights.roots(part.first() if is_alike else part)
        whitening = whitening_for(self._backend, roots, request.whitener)
        heights = np.broadcast_to(self._heights(whitening, part), part.batch)
        for height in np.unique(heights):
            places = np.flatnonzero(heights == height)
            some = part.take(places)
            own = whitening if is_alike else whitening.take(places)
            own = own.trimmed(self._least_rows())
            placed = self._matrices.place_each_whitened(self._plan.dtype, self._shapes, some, own)
            yield some, self._whitened_problem(some, placed, y, own)

    def _least_rows(self) -> int:
        """Methods rely on as many rows as the columns that they are asked for."""
        options = self._plan.options
        sparsity = self._request.sparsity
        max_count = 0 if sparsity is None else int(sparsity.max())
        return max(max_count, len(options.include), 1) * options.group_size

    def _heights(self, whitening: Whitening, part: Part) -> HostArray:
        """(B or 1,): equal for the problems that can be solved together.

        The default method sees for itself which rows are zero. The others go by
        `Problem.measurements`, and so must all once a tall Φ is reduced.
        """
        live = np.asarray(whitening.live.max(axis=1))
        if not self._plan.is_default:
            return live
        n = self._shapes.phi.n
        return np.where(live > n, _tall_measurements(whitening, part, n), 0)

    def _whitened_problem(
        self, part: Part, placed: Placed, y: Array, whitening: Whitening
    ) -> Problem:
        y = whitening.of_signals(self._arranged(y, part))
        problem = self._problem(part, placed, y, Plan())
        assert part.signals is not None
        if min(part.signals) < max(part.signals):
            problem = problem._replace(signals=part.signals)
        if placed.basis is not None:
            measurements = _tall_measurements(whitening, part, self._shapes.phi.n)
            problem = problem._replace(measurements=int(measurements[0]))
        return problem

    def _arranged(self, signals: Array, part: Part) -> Array:
        """The (·, J, L) `signals` of a whole span → (B, C, J / C, L)."""
        if part.signals is not None:
            return part.arranged(self._backend, signals)
        return signals[:, :, None, :] if self._shapes.phi.jsm2 else signals[:, None, ...]

    def _problem(self, part: Part, placed: Placed, y: Array, plan: Plan) -> Problem:
        """For the (B, C, J, M) `y`."""
        backend = self._backend
        request = self._request
        call = self._plan
        if self._matrices.has_real_model:
            y = backend.xp.concat([backend.xp.real(y), backend.xp.imag(y)], axis=-1)
        batch, channels, signals, measurements = y.shape
        size = self._norms(y)

        samples = None
        beyond = None
        if placed.basis is None:
            outside = backend.xp.zeros(batch, dtype=size.dtype, device=backend.device)
        else:
            finds_count = call.is_default and request.sparsity is None
            if finds_count:
                samples = independent_samples(placed, y)
            # The count looks at how the noise differs between the signals.
            y, outside, beyond = placed.reduce(y, size, finds_count and channels * signals > 1)
        if not call.is_default:  # which reads either order
            y = contiguous(backend, y)

        members = part.members
        noise_std = None if request.noise_std is None else request.noise_std[members]
        if noise_std is not None and self._matrices.has_real_model:
            noise_std = noise_std / math.sqrt(2)  # of the real and the imaginary part each
        ridge = None
        if call.options.ridge:
            ridge = np.full(self._shapes.phi.n, call.options.ridge)
            ridge = upload(backend, ridge, placed.unit.scale)
        return Problem(
            sensing=placed.sensing,
            unit=placed.unit,
            y=y,
            size=size,
            outside=outside,
            measurements=measurements,
            precision=call.precision,
            positions=np.arange(batch),
            options=call.options,
            plan=plan,
            sparsity=None if request.sparsity is None else request.sparsity[members],
            noise_std=noise_std,
            start=None if request.start is None else self._start(part),
            ridge=ridge,
            beyond=beyond,
            samples=samples,
        )

    def _norms(self, y: Array) -> Array:
        """(B,): each ‖Y‖. Where they are ordinary, Y needs no other check."""
        backend = self._backend
        flat = backend.xp.reshape(y.mT, (y.shape[0], -1))  # in the order that it came in
        return checked_norms(backend, flat, self.check_y)

    def _start(self, part: Part) -> Start:
        backend = self._backend
        given = self._request.start
        assert given is not None
        values = self._arranged(self._signals(given.values, self._plan.dtype, part.span), part)
        if given.rows is None:
            return Start(values)
        rows = given.fetch_rows(backend, part.span)
        if part.some is not None:
            rows = backend.take(rows, backend.asarray(part.some))
        return Start(values, rows)


def _tall_measurements(whitening: Whitening, part: Part, n: int) -> HostArray:
    """(B or 1,): the N rows of a tall Φ's square factor, and a signal's mean number of others."""
    rows = np.maximum(whitening.live, n)
    signals = part.signals if rows.shape[1] > 1 else None
    return np.asarray(np.average(rows, axis=1, weights=signals).round(), np.int64)
