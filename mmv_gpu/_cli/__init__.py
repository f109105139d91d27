"""The `mmv-gpu` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from mmv_gpu._cli.arguments import parse_arguments
from mmv_gpu._cli.messages import describe_error, show_warning, tell

__all__ = ["main"]

# What bad input, a missing library or a full device raises. Anything else is a bug, and keeps its
# traceback.
_EXPECTED = (
    FloatingPointError,
    ImportError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console that cannot show a file's name must not fail a finished solve.
        sys.stdout.reconfigure(errors="replace")
    try:
        arguments = parse_arguments(argv)
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = show_warning
            arguments.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        tell("error", "interrupted")
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would flush again at exit and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except _EXPECTED as error:
        tell("error", describe_error(error))
        return 1
    return 0
