"""How the shapes of `phi` and `y` fit together."""

import math

import numpy as np

from mmv_gpu._call.batch_axes import BatchAxes


class PhiShape:
    """That of one matrix, (M, N), or (J, M, N) for JSM-2; or of a stack with batch axes before.

    `repeats` names the batch axes along which the stack only repeats one matrix.
    """

    def __init__(self, given: tuple[int, ...], jsm2: bool, repeats: tuple[int, ...] = ()) -> None:
        self.given = given
        self.jsm2 = jsm2
        self.name = "phis" if jsm2 else "phi"
        self.inner_axes = 3 if jsm2 else 2
        if len(given) < self.inner_axes:
            forms = "(J, M, N) or (..., J, M, N)" if jsm2 else "(M, N) or (..., M, N)"
            raise ValueError(f"{self.name} must have shape {forms}, not {given}")
        if 0 in given[-self.inner_axes :]:
            raise ValueError(f"{self.name} has no rows or no columns: its shape is {given}")
        self.m, self.n = given[-2:]
        self.channels = given[-3] if jsm2 else 1
        self.batch_shape = given[: -self.inner_axes]
        self.is_stack = self.batch_shape != ()
        self.distinct_shape = self.batch_shape
        if repeats:
            self.distinct_shape = tuple(
                1 if axis in repeats else length for axis, length in enumerate(self.batch_shape)
            )
        self.matrices = math.prod(self.distinct_shape)


class Shapes:
    """A `phi` and a `y` that agree. Their batch axes broadcast against each other."""

    def __init__(self, phi: PhiShape, y: tuple[int, ...]) -> None:
        self.phi = phi
        self.y = y
        if not y:
            raise ValueError(f"y must have shape (M,), (M, J) or (..., M, J); {self._both}")
        self.is_batch = len(y) > 2
        self.is_vector = len(y) == 1
        self.columns = 1 if self.is_vector else y[-1]
        self.axes = self._batch_axes()
        self.batch = self.axes.size
        self._check_one_problem()
        self.sharers = self.batch // (phi.matrices or 1)
        """The problems that each matrix serves. They are consecutive."""
        self.has_own_matrices = phi.is_stack and self.sharers <= 1
        self.solution = (phi.n,) if self.is_vector else (*self.axes.shape, phi.n, self.columns)

    @property
    def _both(self) -> str:
        return f"{self.phi.name} has shape {self.phi.given} and y has shape {self.y}"

    def _batch_axes(self) -> BatchAxes:
        phi = self.phi
        if not phi.is_stack:
            return BatchAxes(self.y[:-2])
        if not self.is_batch:
            raise self._stack_mismatch()
        try:
            shape = np.broadcast_shapes(phi.batch_shape, self.y[:-2])
        except ValueError:
            raise self._stack_mismatch() from None
        lengths = enumerate(phi.distinct_shape, start=len(shape) - len(phi.batch_shape))
        return BatchAxes(shape, slowest=tuple(axis for axis, length in lengths if length != 1))

    def _stack_mismatch(self) -> ValueError:
        phi = self.phi
        wanted = ", ".join(map(str, (*phi.batch_shape, phi.m)))
        message = (
            f"{self._both}: with one matrix per problem y must be ({wanted}, J), "
            "or have batch axes that broadcast against those"
        )
        missing_axes = len(self.y) - 2 - len(phi.batch_shape)
        if self.y == (*phi.batch_shape, phi.m):
            message += f"; for one vector per problem pass y[{':, ' * len(self.y)}None]"
        elif missing_axes > 0 and self.y[: len(phi.batch_shape)] == phi.batch_shape:
            index = ", ".join([":"] * len(phi.batch_shape) + ["None"] * missing_axes)
            message += f"; to share each matrix along y's later axes pass {phi.name}[{index}]"
        return ValueError(message)

    def _check_one_problem(self) -> None:
        phi = self.phi
        rows = self.y[0] if self.is_vector else self.y[-2]
        if rows != phi.m:
            raise ValueError(
                f"{self._both}: y must have {phi.m} rows, not {rows}{self._advice(rows)}"
            )
        if self.columns == 0:
            raise ValueError(f"y has no columns: its shape is {self.y}")
        if phi.jsm2 and self.columns != phi.channels:
            raise ValueError(
                f"{self._both}: y must have one column for each of {phi.channels} matrices"
            )

    def _advice(self, rows: int) -> str:
        phi = self.phi
        y_would_fit = not self.is_vector and self.y[-1] == phi.m
        names = []
        if y_would_fit:
            names.append("y")
        if rows == phi.n:
            names.append(phi.name)
        advice = f"; the transpose of {' or '.join(names)} would fit" if names else ""
        if y_would_fit and not phi.jsm2:
            advice += (
                f". Pass y.mT if these are {rows} signals that share one support, or "
                f"y[..., None] if they are {math.prod(self.y[:-1])} problems, each with its own"
            )
        return advice
