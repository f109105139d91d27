"""The caller's `start`: a first guess shaped like the solution, or an earlier `Result`."""

from typing import Any, NamedTuple

from mmv_gpu._call.inputs import Input, check_finite, read_input
from mmv_gpu._call.shapes import Shapes
from mmv_gpu._devices import move
from mmv_gpu._linalg.arrays import padded
from mmv_gpu._result import Result
from mmv_gpu.backend import Array, Backend


class GivenStart(NamedTuple):
    """With one batch axis, if Y has any. A result stays as its rows and values."""

    values: Input
    """(B, N or W, J), (N or W, J) or (N or W,)."""
    rows: Array | None = None
    """(B, W) or (W,), where `values` is; None if those are all N."""

    def fetch_rows(self, backend: Backend, span: slice) -> Array:
        """(B, W): the rows of the problems in `span`, on `backend`."""
        assert self.rows is not None
        rows = self.rows[None, :] if self.rows.ndim == 1 else self.rows[span, :]
        return move(rows, self.values.home, backend)


def read_start(value: Any, shapes: Shapes, is_complex: bool) -> GivenStart:
    """`is_complex` says whether the solution is."""
    rows = None
    is_sound = False
    if isinstance(value, Result):
        check_start_shape(value._shape, shapes)
        values = read_input("start", value.values)
        rows = values.home.asarray(value.rows)
        is_sound = value._is_from_rows
        if rows.shape[-1] == 0:  # methods are spared arrays without entries
            with values.home.context():
                values = values._replace(array=padded(values.home, values.array, 1, rows.ndim - 1))
                rows = padded(values.home, rows, 1, fill=-1)
    else:
        values = read_input("start", value)
        check_start_shape(values.shape, shapes)
    if values.complex_ and not is_complex:
        raise ValueError("start is complex, but phi and y are real")
    if not is_sound:
        check_finite(values)
    if shapes.is_batch:
        values = values.merged(shapes.axes, 2)
        if rows is not None:
            rows = shapes.axes.merged(values.home.xp, rows, 1)
    return GivenStart(values, rows)


def check_start_shape(shape: tuple[int, ...], shapes: Shapes) -> None:
    """It is the solution's, but that its batch axes may broadcast."""
    if shape[-2:] != shapes.solution[-2:] or (shape[:-2] and not shapes.axes.admits(shape[:-2])):
        raise ValueError(f"start must have the solution's shape {shapes.solution}, not {shape}")
