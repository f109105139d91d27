"""The commands and their flags."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from mmv_gpu import __version__
from mmv_gpu._cli.demo import run_demo
from mmv_gpu._cli.info import run_info
from mmv_gpu._cli.solve import run_solve
from mmv_gpu._methods import METHOD_NAMES
from mmv_gpu._methods.auto import EFFORTS

_FILES = (
    "Files are .npy, .npz, .mat, .csv, .tsv or .txt. Name a variable where a file holds several: "
    "mmv-gpu solve data.mat:Phi data.mat:Y -o result.mat"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**settings, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see {self.prog} --help\n")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """The flags, and in `run` the function that carries out the command."""
    parser = _Parser(
        prog="mmv-gpu", description="Given Phi and Y, find S with few nonzero rows and Y = Phi S."
    )
    parser.add_argument("--version", action="version", version=f"mmv-gpu {__version__}")
    parser.set_defaults(run=lambda _: parser.print_help())
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    demo = commands.add_parser("demo", help="solve a generated problem and a batch")
    demo.set_defaults(run=lambda arguments: run_demo(arguments.device))
    _add_device(demo, default="auto")

    solve = commands.add_parser("solve", help="solve a problem held in files", epilog=_FILES)
    solve.set_defaults(run=run_solve)
    _add_solve_arguments(solve)

    info = commands.add_parser("info", help="list the backends and devices")
    info.set_defaults(run=lambda _: run_info())
    return parser.parse_args(argv)


def _add_device(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--device", default=default, help=f"cpu, cuda, cuda:1 or auto (default: {default})"
    )


def _add_solve_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("phi", metavar="PHI", help="M x N, or B x M x N for one matrix per problem")
    add("y", metavar="Y", help="a vector of M, M x J, or B x M x J for a batch")
    add("-o", "--output", metavar="OUT", required=True, help="the file for the solution")
    add("--sparsity", metavar="K", type=int, help="the most nonzero rows (default: from the data)")
    add(
        "--method",
        metavar="NAME",
        choices=METHOD_NAMES,
        default="auto",
        help=f"{', '.join(METHOD_NAMES)} (default: auto)",
    )
    _add_device(parser, default="cpu")
    add("--nonnegative", action="store_true", help="S has no negative entry")
    add(
        "--group-size",
        metavar="G",
        type=int,
        default=1,
        help="rows enter in consecutive groups of G, which --sparsity counts",
    )
    add("--noise-std", metavar="STD", type=float, help="the noise's standard deviation per entry")
    add("--effort", choices=EFFORTS, help="how long the auto method searches (default: normal)")
    add("--max-iter", metavar="COUNT", type=int, help="the most iterations for a problem")
    add("--tol", type=float, help="the method's stopping tolerance")
    add(
        "--plot",
        metavar="FILE",
        help="draw row energies and convergence, such as to a .png or .pdf",
    )
