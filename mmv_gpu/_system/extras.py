"""Optional dependencies."""

import importlib


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Import `module`, or say which extra brings it."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which cannot be imported ({error}); "
            f'in a clone of mmv-gpu, run: pip install ".[{extra}]"'
        ) from error
