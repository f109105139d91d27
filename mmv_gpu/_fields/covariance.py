"""`solve_covariance`: the checks on its input, its pieces and its result."""

import math
from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._call.covariance import read_covariance, whitener_of
from mmv_gpu._call.inputs import Input, check_finite, is_operator, read_input
from mmv_gpu._call.pieces import Cut, run_pieces
from mmv_gpu._core.posterior import least_noise
from mmv_gpu._core.power_fit import Covariances, model_covariance
from mmv_gpu._core.scaling import restore_rows
from mmv_gpu._core.settings import read_noise_std, read_sparsity, real_number, whole_number
from mmv_gpu._devices import choose_backend, move, repays_a_gpu, to_numpy
from mmv_gpu._fields.covariance_rows import Goal, find_rows
from mmv_gpu._linalg.arrays import (
    HostArray,
    at_least,
    cast,
    download,
    dtype_for,
    energy,
    epsilon,
    hermitian,
    item_bytes,
    nonzero_or_one,
    padded,
    per_problem,
    upload,
)
from mmv_gpu._linalg.spectrum import eigh
from mmv_gpu._result import ConvergenceWarning, Result, Status, from_rows
from mmv_gpu._sensing.base import DenseSensing
from mmv_gpu._sensing.sparse import is_sparse
from mmv_gpu._sensing.unit import UnitSensing
from mmv_gpu._system.torch_callers import untraced, warn_of_lost_gradient
from mmv_gpu._system.warning import warn_caller
from mmv_gpu.backend import Array, Backend

_ROUNDING = 1e-4
"""Of the trace: what a long sum in single precision may leave. A larger flaw is an error."""
_NEAR_NEIGHBOUR = 0.5
"""Columns whose nearest other is at a smaller squared distance need the exchange."""
_CPU_PIECE_BYTES = 2**25
"""A piece takes as many steps as its slowest problem, and a larger one falls out of cache."""


@untraced
def solve_covariance(
    phi: Array,
    covariance: Array,
    sparsity: Array | int | None = None,
    *,
    snapshots: Array | int,
    noise_std: Array | float | None = None,
    noise_cov: Array | None = None,
    false_alarm: float | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    device: object = None,
    backend: str | None = None,
    memory_limit: int | None = None,
) -> Result:
    """Find few powers p ≥ 0 such that covariance ≈ phi @ diag(p) @ phiᴴ + noise.

    The rows of S are taken to be uncorrelated, and may then outnumber the M measurements.

    Args:
        phi: (M, N), shared by a batch, or (..., M, N); real or complex.
        covariance: Y @ Yᴴ / snapshots: (M, M), or (..., M, M) for a batch.
        sparsity: The most nonzero rows: one number, one per problem, or None to find it.
        snapshots: The independent columns of Y behind the covariance; one number or one per
            problem.
        noise_std: The standard deviation of an entry of the noise; one number or one per problem,
            or None to find it. With `noise_cov`, that of the whitened noise.
        noise_cov: The covariance of the noise up to a factor: (M, M), or (M,) for a diagonal.
        false_alarm: Where the count is found, the chance that a row of pure noise is kept: 0.01
            unless given.
        max_iter: The most steps of the iteration that ranks the rows: 500 unless given.
        tol: That iteration stops once a step moves less than this share of the trace: 0.0015 unless
            given.
        device: As for `solve`.
        backend: As for `solve`.
        memory_limit: Bytes of working memory for a batch; by default half of what is free.

    Returns:
        A `Result` whose `solution`, (N,) or (..., N), and `values` are the rows' powers: the mean
        of |S[i, j]|² over the snapshots. Its `residual` is the relative distance of the covariance
        from the model's, noise included. Its arrays are where `covariance` came from.
    """
    call = _read_call(phi, covariance, noise_cov, device, backend)
    warn_of_lost_gradient(phi, covariance)
    goal = Goal(
        most=call.each(
            call.most if sparsity is None else read_sparsity(sparsity, call.shape, call.most)
        ),
        finds_count=sparsity is None,
        false_alarm=_read_false_alarm(false_alarm),
        max_iter=500 if max_iter is None else whole_number("max_iter", max_iter, 1),
        tol=0.0015 if tol is None else real_number("tol", tol),
        is_coherent=np.zeros(1, bool),
    )
    signals = call.each(_read_snapshots(snapshots, call.shape)) / (1 if call.is_complex else 2)
    noise = None if noise_std is None else call.each(read_noise_std(noise_std, call.shape)) ** 2
    if memory_limit is not None:
        memory_limit = whole_number("memory_limit", memory_limit, 1)

    pieces: dict[int, _Piece] = {}

    def solve_piece(span: slice, *_: object) -> None:
        own_noise = None if noise is None else noise[span]
        own_goal = goal._replace(most=goal.most[span])
        pieces[span.start] = _solved(call, span, own_goal, signals[span], own_noise)

    with call.backend._working_for(call.covariance.home):
        if call.batch:
            run_pieces(
                call.backend, call.batch, _cut(call, memory_limit), solve_piece, lambda: None
            )
        in_order = [pieces[first] for first in sorted(pieces)]
        result = _result(call, in_order)
    if unfinished := sum(np.count_nonzero(one.status == Status.MAX_ITER) for one in in_order):
        warn_caller(
            f"{unfinished} of {call.batch} problems reached max_iter and hold the best solution so "
            "far. Raise max_iter or tol.",
            ConvergenceWarning,
        )
    return result


class _Call(NamedTuple):
    """Φ and the covariances, checked."""

    phi: Input
    covariance: Input
    whitener: HostArray | None  # (rank, M)
    backend: Backend
    shape: tuple[int, ...]  # of the batch; () for one problem

    @property
    def batch(self) -> int:
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        return self.phi.complex_ or self.covariance.complex_

    @property
    def is_double(self) -> bool:
        """Of the result."""
        has_double = self.backend.has_double and self.covariance.home.has_double
        return (self.phi.double or self.covariance.double) and has_double

    @property
    def dtype(self) -> Any:
        """Of the work."""
        return dtype_for(self.backend, double=self.backend.has_double, complex_=self.is_complex)

    @property
    def most(self) -> int:
        """Rows: a covariance holds no more real numbers."""
        m, n = self.phi.shape[-2:]
        return min(n, m * m if self.is_complex else m * (m + 1) // 2)

    def each(self, values: HostArray | int) -> HostArray:
        """(B,), from one value or one for each problem."""
        return np.broadcast_to(values, self.shape or (1,)).ravel()

    def matrices(self, given: Input, span: slice) -> Array:
        """(B or 1, 1, ·, ·) on the device: those of `given` that the problems in `span` have."""
        home = given.home
        count = math.prod(given.shape[:-2])
        with home.context():
            stack = home.xp.reshape(given.array, (count, *given.shape[-2:]))
            if count > 1:
                numbers = self.each(np.arange(count).reshape(given.shape[:-2]))[span]
                stack = home.take(stack, home.asarray(numbers.copy()))
        return given._replace(array=stack).fetch(self.backend, self.dtype)[:, None, ...]


class _Piece(NamedTuple):
    rows: Array  # (B, W)
    powers: Array  # (B, W)
    residual: HostArray  # (B,)
    iterations: HostArray
    status: HostArray


def _read_call(
    phi: Any, covariance: Any, noise_cov: Any, device: object, backend: str | None
) -> _Call:
    if is_operator(phi) and not is_sparse(phi):
        raise TypeError(
            "solve_covariance weighs every column, so phi must be an array, not an operator"
        )
    phi = read_input("phi", phi)
    covariance = read_input("covariance", covariance)
    shape = _batch_shape(phi.shape, covariance.shape)
    check_finite(phi)
    check_finite(covariance)
    whitener = None
    if noise_cov is not None:
        m = phi.shape[-2]
        is_complex = phi.complex_ or covariance.complex_
        noise_cov = read_covariance(noise_cov, m, is_complex, lambda: np.ones(m, bool))
        whitener = whitener_of(noise_cov if noise_cov.ndim == 2 else np.diag(noise_cov)).matrix
    is_large = str(device) != "auto" or repays_a_gpu(phi.shape, covariance.shape)
    worker = choose_backend([covariance.home, phi.home], device, backend, large=is_large)
    return _Call(phi, covariance, whitener, worker, shape)


def _batch_shape(phi: tuple[int, ...], covariance: tuple[int, ...]) -> tuple[int, ...]:
    both = f"phi has shape {phi} and covariance has shape {covariance}"
    if len(phi) < 2 or 0 in phi[-2:]:
        raise ValueError(f"phi must have shape (M, N) or (..., M, N), with M, N ≥ 1, not {phi}")
    m = phi[-2]
    if covariance[-2:] != (m, m):
        advice = ""
        if covariance[-2:] == (phi[-1], phi[-1]):
            advice = "; the transpose of phi would fit"
        elif covariance[-2:-1] == (m,):
            advice = "; for snapshots y, pass y @ y.conj().mT / y.shape[-1]"
        raise ValueError(f"{both}: covariance must be ({m}, {m}) or (..., {m}, {m}){advice}")
    try:
        return np.broadcast_shapes(phi[:-2], covariance[:-2])
    except ValueError:
        raise ValueError(f"{both}: their batch axes do not broadcast") from None


def _read_snapshots(value: Any, shape: tuple[int, ...]) -> HostArray:
    """An effective number, as of overlapping windows, need not be whole."""
    snapshots = to_numpy(value)
    if snapshots.dtype.kind not in "iuf" or not np.all(np.isfinite(snapshots) & (snapshots >= 1)):
        raise ValueError(f"snapshots must be a finite number of at least 1, not {value!r:.60}")
    try:
        return np.broadcast_to(snapshots, shape or (1,)).astype(np.float64)
    except ValueError:
        raise ValueError(
            f"snapshots must be one number or one per problem, shape {shape}, not {snapshots.shape}"
        ) from None


def _read_false_alarm(value: Any) -> float:
    chance = 0.01 if value is None else real_number("false_alarm", value, positive=True)
    if chance >= 1:
        raise ValueError(f"false_alarm is a chance, and must be below 1, not {value!r}")
    return chance


def _cut(call: _Call, memory_limit: int | None) -> Cut:
    backend = call.backend
    m, n = call.phi.shape[-2:]
    memory = memory_limit or backend.free_memory() // 2
    room = min(memory, _CPU_PIECE_BYTES) if backend.label == "cpu" else memory
    each = 8 * m * (m + n) * item_bytes(backend, call.dtype)
    return Cut(max(room // each, 1), 1, memory)


def _solved(
    call: _Call, span: slice, goal: Goal, signals: HostArray, noise: HostArray | None
) -> _Piece:
    backend = call.backend
    xp = backend.xp
    phi = call.matrices(call.phi, span)
    covariance = call.matrices(call.covariance, span)
    covariance = xp.broadcast_to(covariance, (len(signals), *covariance.shape[1:]))
    if call.whitener is not None:
        whitener = cast(backend, backend.asarray(call.whitener), call.dtype)
        phi = whitener @ phi
        covariance = whitener @ covariance @ hermitian(backend, whitener)
    trace = xp.sum(xp.abs(xp.linalg.diagonal(covariance)), axis=(1, 2))
    trace = nonzero_or_one(backend, trace)
    covariance = covariance / per_problem(trace)

    unit = UnitSensing.of(DenseSensing(backend, phi))
    stored_as = dtype_for(backend, double=call.is_double and call.covariance.double, complex_=False)
    least = max(least_noise(unit), 4 * epsilon(backend, stored_as))
    known = xp.zeros_like(trace) if noise is None else upload(backend, noise, trace) / trace
    y = _square_root(call, span, covariance, least)
    data = Covariances(
        unit, y, upload(backend, signals, trace), at_least(backend, known, least), noise is not None
    )
    is_coherent = np.broadcast_to(unit.neighbour_distance < _NEAR_NEIGHBOUR, signals.shape)
    fit, iterations, stopped = find_rows(data, goal._replace(is_coherent=is_coherent.copy()))

    atoms = unit.dense.columns(xp.where(fit.rows < 0, 0, fit.rows))
    model = model_covariance(backend, atoms, fit.powers, fit.noise)
    misfit, size = download(
        backend, energy(backend, covariance.mT - model), energy(backend, covariance)
    )
    residual = np.sqrt(np.divide(misfit, size, out=np.zeros_like(size), where=size > 0))
    status = np.where(stopped, Status.CONVERGED, Status.MAX_ITER)
    status[residual <= (1e-12 if call.is_double else 4e-6)] = Status.EXACT

    # Amplitudes scale as a solution does.
    amplitudes = xp.sqrt(fit.powers)[:, None, None, :]
    rows, amplitudes = restore_rows(
        backend, fit.rows, amplitudes, unit.scale, xp.sqrt(trace), trace.dtype
    )
    return _Piece(rows, amplitudes[..., 0] ** 2, residual, iterations, status)


def _square_root(call: _Call, span: slice, covariance: Array, negligible: float) -> Array:
    """Signals (B, 1, rank, M) with that `covariance` of trace 1, if it is one."""
    backend = call.backend
    xp = backend.xp
    mirrored = hermitian(backend, covariance)
    asymmetry = backend.to_host(xp.max(xp.abs(covariance - mirrored), axis=(1, 2, 3)))
    for number in np.flatnonzero(~(asymmetry <= _ROUNDING))[:1]:
        kind = (
            "Hermitian; form it as y @ y.conj().mT / snapshots" if call.is_complex else "symmetric"
        )
        raise ValueError(f"{_named(call, span.start + number)} is not {kind}")
    values, vectors = eigh(backend, (covariance + mirrored) / 2)
    on_host = backend.to_host(values)[:, 0, :]
    for number in np.flatnonzero(on_host[:, 0] < -_ROUNDING)[:1]:
        raise ValueError(
            f"{_named(call, span.start + number)} is not positive semidefinite: it has a negative "
            f"eigenvalue of {-on_host[number, 0]:.2g} times its trace"
        )
    rank = max(int(np.count_nonzero(on_host > negligible, axis=1).max()), 1)
    y = xp.sqrt(xp.where(values > negligible, values, 0.0))[..., None] * vectors.mT
    return y[:, :, -rank:, :]


def _named(call: _Call, number: int) -> str:
    if len(call.covariance.shape) == 2:
        return "covariance"
    return f"the covariance of problem {', '.join(map(str, np.unravel_index(number, call.shape)))}"


def _result(call: _Call, pieces: list[_Piece]) -> Result:
    backend = call.backend
    home = call.covariance.home
    dtype = dtype_for(backend, double=call.is_double, complex_=False)
    on_host = np.float64 if call.is_double else np.float32
    width = max(
        (int((backend.to_host(one.rows) >= 0).sum(axis=1).max()) for one in pieces), default=0
    )

    def joined(arrays: list[Array], fill: int, dtype: Any) -> Array:
        with backend.context():
            parts = [backend.xp.zeros((0, width), dtype=dtype, device=backend.device)]
            parts += [
                cast(backend, padded(backend, one, width, fill=fill)[:, :width], dtype)
                for one in arrays
            ]
            return move(
                backend.xp.reshape(backend.xp.concat(parts), (*call.shape, width)), backend, home
            )

    def numbers(name: str, dtype: Any) -> Any:
        values = np.concatenate([[], *(getattr(one, name) for one in pieces)]).astype(dtype)
        return home.asarray(values.reshape(call.shape)) if call.shape else values.item()

    status = numbers("status", np.int64)
    return from_rows(
        Result,
        (*call.shape, call.phi.shape[-1]),
        joined([one.rows for one in pieces], -1, backend.xp.int64),
        joined([one.powers for one in pieces], 0, dtype),
        False,
        residual=numbers("residual", on_host),
        iterations=numbers("iterations", np.int64),
        status=status if call.shape else Status(status),
        method="covariance",
        device=backend.label,
        history=None,
    )
