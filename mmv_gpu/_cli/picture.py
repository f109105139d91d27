"""The picture that `--plot` saves."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mmv_gpu import Result, plot
from mmv_gpu._cli.files import FileError, atomic_write
from mmv_gpu._cli.files.atomic import writable_target
from mmv_gpu._cli.files.spec import split_spec
from mmv_gpu._system.extras import require_extra

_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")


def check_picture(path: str, others: Iterable[str]) -> None:
    """Raise unless a picture can go to `path` without replacing one of the `others`."""
    target = writable_target(path)
    for spec in others:
        other, _ = split_spec(spec)
        both_exist = target.exists() and other.exists()
        if target == other.resolve() or (both_exist and target.samefile(other)):
            raise FileError(f"{path}: the plot would overwrite {other}; choose another name")
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise FileError(f"{path}: a plot's name must end in one of {', '.join(_SUFFIXES)}")
    require_extra("matplotlib", "plot", "--plot")


def save_picture(path: str, result: Result, is_path: bool) -> None:
    """Draw `result`, the first problem of a batch, or a path."""
    with new_picture(path, height=3.8) as figure:
        if is_path:
            plot.path(result, figure.add_subplot())
            return
        problem = None
        if batch_shape := result.rows.shape[:-1]:
            problem = (0,) * len(batch_shape)
            figure.suptitle(f"Problem 0 of a batch of {'×'.join(map(str, batch_shape))}")
        plot.row_energies(result, figure.add_subplot(1, 2, 1), problem=problem)
        plot.convergence(result, figure.add_subplot(1, 2, 2), problem=problem)


@contextmanager
def new_picture(path: str, height: float) -> Iterator[Any]:
    """A Matplotlib figure, `height` inches high, which is saved to `path` after the block."""
    # Not pyplot, which would look for a display.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, height), layout="constrained")
    yield figure
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)
