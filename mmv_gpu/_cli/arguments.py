"""The commands and their flags."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from mmv_gpu import __version__
from mmv_gpu._cli.bench import run_bench
from mmv_gpu._cli.demo import run_demo
from mmv_gpu._cli.info import run_info
from mmv_gpu._cli.inputs import INPUTS
from mmv_gpu._cli.solve import run_solve
from mmv_gpu._methods import METHOD_NAMES
from mmv_gpu._methods.auto import EFFORTS

_FILES = (
    "Inputs are .npy, .npz, .mat, .h5, .mtx, .xlsx, or text tables under any other name, also "
    "gzipped. Name a variable or a sheet where a file holds several: "
    "mmv-gpu solve data.mat:Phi data.mat:Y -o out.mat"
)
_TABLES = (
    "For each input: whether its table has a header (or how many rows it has), whether its first "
    "column is an index, and which columns to take. Those are names, numbers from 1, or ranges "
    "with both ends, as in fat,protein or 3:10 or wl1:. An input without chosen columns gets the "
    "rest of a table that it shares: mmv-gpu solve data.csv data.csv --y-columns fat -o out.csv. "
    "Transpose an input that has one spectrum in each row; the other flags still describe the file "
    "as it is saved."
)
_ANSWERS = {"yes": True, "no": False}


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
    _add_table_arguments(solve)

    bench = commands.add_parser("bench", help="time the CPU and every GPU, and compare answers")
    bench.set_defaults(run=lambda given: run_bench(given.quick, given.json, given.plot))
    bench.add_argument("--quick", action="store_true", help="small workloads, to check the answers")
    bench.add_argument("--json", metavar="FILE", help="also write the figures as JSON")
    bench.add_argument("--plot", metavar="FILE", help="also draw them, such as to a .png or .pdf")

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
    count = parser.add_mutually_exclusive_group().add_argument
    count(
        "--sparsity",
        metavar="K",
        type=_sparsity,
        help="the most nonzero rows, or dominant for those that stand out (default: from the data)",
    )
    count("--path", metavar="K", type=int, help="the best fit at every count from 1 to K")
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
    add(
        "--false-alarm",
        metavar="P",
        type=float,
        help="where the count is found: the chance of keeping a row of noise (default: 0.01)",
    )
    add("--weights", metavar="FILE", help="M weights, or one for each entry of Y; 0 is missing")
    add("--noise-cov", metavar="FILE", help="the noise's covariance, M x M, or its diagonal")
    add("--ridge", metavar="X", type=float, help="a penalty on the solution's size, without units")
    add("--include", metavar="ROWS", help="rows that must stay: 0,7, or names of PHI's columns")
    add(
        "--sum-to-one",
        action="store_true",
        default=None,
        help="with --nonnegative: columns of S sum to 1",
    )
    add(
        "--shrink",
        action="store_true",
        default=None,
        help="shrink the rows found to their posterior mean, for less error in strong noise",
    )
    add(
        "--probability",
        action="store_true",
        default=None,
        help="give each row's chance of being nonzero; .npz and .mat files hold them",
    )
    add("--effort", choices=EFFORTS, help="how long the auto method searches (default: normal)")
    add("--max-iter", metavar="COUNT", type=int, help="the most iterations for a problem")
    add("--tol", type=float, help="the method's stopping tolerance")
    add(
        "--plot",
        metavar="FILE",
        help="draw row energies and convergence, or the path, such as to a .png or .pdf",
    )


def _add_table_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tables", _TABLES).add_argument
    for name in INPUTS:
        flag = f"--{name.replace('_', '-')}"
        add(f"{flag}-header", metavar="yes|no|ROWS", type=_header)
        add(f"{flag}-index", metavar="yes|no", type=_yes_or_no)
        add(f"{flag}-columns", metavar="LIST")
        add(f"{flag}-transpose", action="store_true")
    add(
        "--keep-order", action="store_true", help="pair the files' rows as they stand, not by label"
    )


def _sparsity(text: str) -> int | str:
    try:
        return text if text == "dominant" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a count or dominant, not {text!r}") from None


def _yes_or_no(text: str) -> bool:
    if text.lower() not in _ANSWERS:
        raise argparse.ArgumentTypeError(f"give yes or no, not {text!r}")
    return _ANSWERS[text.lower()]


def _header(text: str) -> bool | int:
    return (int(text) or False) if text.isdecimal() else _yes_or_no(text)
