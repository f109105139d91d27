"""The `mmv-gpu` command."""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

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
    try:
        return _run(argv)
    except KeyboardInterrupt:
        print("error: interrupted", file=sys.stderr)
        return 130


def _run(argv: Sequence[str] | None) -> int:
    # Imported late, so that Ctrl-C is caught in the second that NumPy and SciPy take to load.
    with _interrupt_held():
        from mmv_gpu._cli.arguments import parse_arguments
        from mmv_gpu._cli.messages import describe_error, show_warning, tell

    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console that cannot show a file's name must not fail a finished solve.
        sys.stdout.reconfigure(errors="replace")
    try:
        arguments = parse_arguments(argv)
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = show_warning
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would flush again at exit and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except _EXPECTED as error:
        tell("error", describe_error(error))
        return 1
    return 0


@contextmanager
def _interrupt_held() -> Iterator[None]:
    """Raise Ctrl-C after the block: compiled modules turn it into an ImportError, or lose it."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if received:
        raise KeyboardInterrupt
