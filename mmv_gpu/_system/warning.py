"""Warnings that point at the user's own line."""

import sys
import warnings

_PASSED_THROUGH = ("mmv_gpu.", "torch._dynamo.")


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line outside this package, however deep the call has gone within it."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PASSED_THROUGH):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
