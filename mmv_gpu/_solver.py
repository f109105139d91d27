"""The main public entry points: `solve`, `solve_jsm2`, `solve_path` and `Solver`."""

from functools import cached_property
from typing import Any

from mmv_gpu._call.edits import Watch
from mmv_gpu._call.inputs import Input, read_y
from mmv_gpu._call.job import Job
from mmv_gpu._call.labels import tables_among, warn_of_labels
from mmv_gpu._call.matrices import Matrices
from mmv_gpu._call.request import read_request
from mmv_gpu._devices import repays_a_gpu
from mmv_gpu._result import Result
from mmv_gpu._system.torch_callers import untraced, warn_of_lost_gradient
from mmv_gpu._system.warning import warn_caller
from mmv_gpu.backend import Array


@untraced
def solve(
    phi: Array,
    y: Array,
    sparsity: Array | int | str | None = None,
    *,
    method: str = "auto",
    device: object = None,
    backend: str | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    start: Array | Result | None = None,
    noise_std: Array | float | None = None,
    false_alarm: float | None = None,
    weights: Array | None = None,
    noise_cov: Array | None = None,
    nonnegative: bool = False,
    sum_to_one: bool = False,
    group_size: int = 1,
    ridge: Array | float = 0.0,
    include: Array | None = None,
    shrink: bool = False,
    progress: bool = False,
    history: bool = False,
    probability: bool = False,
    memory_limit: int | None = None,
    **settings: Any,
) -> Result:
    """Find S with few nonzero rows such that y ≈ phi @ S.

    Args:
        phi: (M, N), shared by a batch, or (..., M, N) with batch axes that broadcast against those
            of `y`; real or complex, wide or tall. A sparse matrix also serves, or an operator with
            `shape`, `dtype`, `matvec` and `rmatvec`.
        y: (M,), (M, J) or (..., M, J), with any number of leading batch axes. The solution is
            (N,), (N, J) or (..., N, J). The masked entries of a masked array are missing.
        sparsity: The most nonzero rows: one number, one per problem, or None to find it.
            "dominant" finds only the rows that stand out from the model's own error.
        method: "auto"; "admm", the published algorithm; or a rival: "somp", "sniht", "mfocuss",
            "spg", "admm_l21", "msbl", "raormp".
        device: None (where the input is), "cpu", "cuda", "cuda:1" or "auto". "cuda" never falls
            back to the CPU.
        backend: None, "numpy", "cupy", "torch", or a plug-in's name.
        max_iter: The most iterations for a problem.
        tol: The method's stopping tolerance. For "auto", a relative residual that is good enough.
        start: A first guess, shaped like the solution, or an earlier `Result`.
        noise_std: The standard deviation of an entry of the noise; one number or one per problem.
            With `weights` or `noise_cov`, that of the weighted and whitened noise.
        false_alarm: Where the count is found, the chance that a row of pure noise is kept: 0.01
            unless given. A higher level keeps weaker rows, which suits denoising.
        weights: (M,), (M, J) or (..., M, J): the fit minimises Σ weights·|y − phi @ S|². Zero
            means missing, and only there may `y` and the rows of `phi` hold NaN or a mask.
        noise_cov: The covariance of a column of the noise, up to a factor: (M, M), or (M,) for a
            diagonal. If it is singular, the directions without variance are left out of the fit.
        nonnegative: Whether S has no negative entry.
        sum_to_one: Whether each column of S sums to one; it needs `nonnegative`.
        group_size: Consecutive rows that enter or leave together; `sparsity` counts such groups.
        ridge: Adds Σᵢ ridgeᵢ‖phi[:, i]‖²‖S[i]‖² to the squared misfit, so it has no units. One
            number, or (N,) with one for each row.
        include: The rows (or groups) that every answer holds, as numbers or a boolean mask; the
            same for a whole batch. `sparsity` counts them.
        shrink: Return the posterior mean on the rows found, each with a power learnt from the
            data, in place of least squares. It lowers the error in strong noise.
        progress: Show a progress bar.
        history: Keep per-iteration records in `Result.history`.
        probability: Give each row's chance of being nonzero in `Result.probability`.
        memory_limit: Bytes of working memory for a batch; by default half of what is free.
        **settings: The method's own; one that it does not take is an error. "admm" takes `rho`, `p`
            and `seed`. "auto" takes `effort`: "greedy" is forward selection alone, "fast" also
            swaps rows, "normal" (the default) searches doubtful fits for as long as that pays,
            and "thorough" searches every inexact fit, whatever the batch.

    Returns:
        A `Result` whose arrays are in the library and on the device that `y` came in. With
        `weights` or `noise_cov`, its `residual` compares the weighted and whitened norms.
    """
    options = dict(locals())  # so that an option need not be named again
    for name in ("phi", "y", "sparsity", "device", "backend", "settings"):
        del options[name]
    return _job(phi, y, sparsity, device, backend, options | settings).run()


@untraced
def solve_jsm2(
    phis: Array,
    y: Array,
    sparsity: Array | int | str | None = None,
    *,
    device: object = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    """Find S with few nonzero rows such that y[:, j] ≈ phis[j] @ S[:, j] for every column j.

    `phis` is (J, M, N), shared by a batch, (..., J, M, N), or a list of J sparse matrices or
    operators; `y` is (M, J) or (..., M, J). The other arguments and the result are those of
    `solve`, with `method` "auto" or "admm".
    """
    return _job(phis, y, sparsity, device, backend, options, jsm2=True).run()


@untraced
def solve_path(
    phi: Array,
    y: Array,
    max_sparsity: int,
    *,
    device: object = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    """The best fit at every count up to `max_sparsity`.

    `y` is one problem, (M,) or (M, J). The result is a batch of `max_sparsity` fits: entry i has at
    most i + 1 rows, or just those of `include` if they are more. The other arguments are those of
    `solve`, except `noise_std` and `probability`.
    """
    return _job(phi, y, max_sparsity, device, backend, options, path=True).run()


def _job(
    phi: Array,
    y: Array,
    sparsity: Any,
    device: object,
    backend: str | None,
    options: dict[str, Any],
    *,
    jsm2: bool = False,
    path: bool = False,
) -> Job:
    """The checked call, for a Φ that serves it alone."""
    given = read_y(y)
    matrices = Matrices(phi, device, backend, jsm2=jsm2, y_home=given.home, y_shape=given.shape)
    request = read_request(matrices, given, sparsity, path, **options)
    warn_of_labels(tables_among({"phi": phi, "y": y, **options}))
    warn_of_lost_gradient(phi, y, *options.values())
    return Job(matrices, request)


class Solver:
    """Moves `phi` to the device once, and keeps its factors and plans from one solve to the next.

    `phi`, `device` and `backend` are as for `mmv_gpu.solve`, so `phi` may have leading batch axes.
    The method `solve` takes all the other arguments, such as `effort="greedy"`, `shrink=True`, or
    the last `Result` as `start`. Threads may share a solver.

    A `phi` of more than about four million entries, or an operator, is not copied: leave it
    unchanged while the solver is in use. A solve warns if it sees that `phi` was changed in place.
    `phi` may have NaN or masked entries: each solve checks that their rows have weight zero. A
    pickled solver holds `phi` and where to work, but no factors.
    """

    @untraced
    def __init__(self, phi: Array, *, device: object = None, backend: str | None = None) -> None:
        self._placement: dict[str, Any] = {"device": device, "backend": backend}
        self._tables = tables_among({"phi": phi})
        self._tracked = phi if getattr(phi, "requires_grad", False) else None
        self._prepare(phi)

    def _prepare(self, phi: Array) -> None:
        matrices = Matrices(phi, **self._placement, lasting=True)
        worker = matrices.backend
        with worker._working_for(matrices.input.home), worker.context():
            dtype = matrices.working_dtype(*matrices.promote())
            if matrices.is_surely_finite(dtype) and not matrices.shape.is_stack:
                matrices.place(dtype)
            worker.synchronize()  # a solve may come on another stream
        self._chose_a_gpu = str(self._placement["device"]) == "auto" and worker.label != "cpu"
        self._matrices = matrices
        vars(self).pop("_on_host", None)
        self._watch = Watch.of(phi, matrices)

    def __getstate__(self) -> dict[str, Any]:
        return {"phi": self._matrices.given, **self._placement}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Solver.__init__(self, **state)

    @untraced
    def solve(self, y: Array, sparsity: Array | int | str | None = None, **options: Any) -> Result:
        """Solve for `y`, which is (M,), (M, J), or (..., M, J) with any leading batch axes.

        The keywords and the result are those of `mmv_gpu.solve`, except `device` and `backend`.
        To follow a signal from frame to frame, pass the last `Result` as `start`.
        """
        for name in self._placement:
            if name in options:
                raise TypeError(f"{name} is fixed with phi: pass it to Solver(...)")
        if self._watch is not None and self._watch.has_changed():
            self._follow_change(self._watch.phi)
        given = read_y(y)
        matrices = self._matrices
        if self._chose_a_gpu and self._is_better_on_host(given):
            matrices = self._on_host
        request = read_request(matrices, given, sparsity, **options)
        if options or given.array is not y:  # else no table has come
            warn_of_labels(self._tables | tables_among({"y": y, **options}))
        warn_of_lost_gradient(self._tracked, y, *options.values())
        return Job(matrices, request).run()

    def _follow_change(self, phi: Array) -> None:
        if self._matrices.is_copied:
            outcome = (
                "It goes on with the copy that it made then; make a new Solver for the new phi"
            )
        else:
            self._prepare(phi)
            outcome = "It keeps no copy of such a phi, and so has prepared the new one afresh"
        warn_caller(f"phi was changed in place after this Solver was made. {outcome}.")

    def _is_better_on_host(self, y: Input) -> bool:
        """Whether `solve` would have left Φ on the host for this `y`."""
        matrices = self._matrices
        from_host = matrices.input.home.label == y.home.label == "cpu"
        return from_host and not repays_a_gpu(matrices.shape.given, y.shape)

    @cached_property
    def _on_host(self) -> Matrices:
        return Matrices(self._matrices.given, None, self._placement["backend"], lasting=True)
