"""This module has the arguments, exit codes and error messages of the `jkrig` command."""

import argparse
import io
import json
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from jkrig.cli import demo, models, studies, what_if
from jkrig.common.errors import SimulatorError
from jkrig.numerics.code_cache import keep_compiled_code
from jkrig.numerics.types import Json
from jkrig.sampling.designs import METHODS

_EXIT_CODES = """exit codes:
  0    done
  1    the study ended without success, or the simulator gave no result
  2    a mistake in the arguments, or a file that cannot be used
  130  interrupted; `jkrig run` resumes the study"""


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jkrig",
        description="Design under uncertainty with differentiable kriging.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jkrig {version('jkrig')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(action: Callable, *, table: bool = False, output: str = "") -> Callable:
        name = action.__name__.replace("_", "-")
        sub = commands.add_parser(name, help=action.__doc__, description=action.__doc__)
        sub.set_defaults(action=action)
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        if output:
            sub.add_argument("-o", "--output", type=Path, metavar="FILE", help=output)
        if table:
            sub.add_argument("--encoding", help="the table's code page, such as cp1251")
            sub.add_argument(
                "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,"
            )
            sub.add_argument("--sheet", help="the sheet of an .xlsx workbook")
        return sub.add_argument

    to_file = "write the CSV to this file, not to standard output"
    add = command(demo.demo, output="the picture (default: jkrig-demo.png)")
    add("--budget", type=int, help="the most simulator calls")
    add("--seed", type=int, default=0)
    add("--strategy", help="such as ake for the paper's method (default: frugal)")
    add = command(studies.run)
    add("study", type=Path, help="a TOML study file")
    add("--budget", type=int, help="the most simulator calls; raise it to extend a study")
    add("--workers", type=int, help="simulations to run at once")
    add("--directory", type=Path, help="where the study is kept (default: STUDY.jkrig)")
    add("--plot", type=Path, metavar="FILE", help="save a picture of the result")
    add("--draws", type=Path, metavar="FILE", help="save draws of a calibration's posterior")
    add("--same-simulator", action="store_true", help="resume although the simulator changed")
    add = command(what_if.what_if)
    add("study", type=Path, help="the TOML file of a study that has been run")
    add(
        "changes",
        nargs="*",
        metavar="KEY=VALUE",
        help="such as uncertain.load.mean=5500, constraint.1.above=6 or x.width=30",
    )
    add("--hold", action="store_true", help="assess the design that was found; do not search again")
    add("--budget", type=int, help="the most new simulator calls; 0 answers from the runs so far")
    add("--workers", type=int, help="simulations to run at once")
    add("--directory", type=Path, help="where the study is kept (default: STUDY.jkrig)")
    add("--same-simulator", action="store_true", help="go on although the simulator changed")
    for add in (
        command(studies.status),
        command(studies.export, output=to_file),
        command(studies.report, output="the page (default: STUDY.html, in this folder)"),
    ):
        add("study", type=Path, help="a study's directory, or its TOML file")
    add("--title", help="the page's heading")
    add("--templates", action="store_true", help="show the text of the simulator's templates")
    add = command(models.fit, table=True, output="save the model to this file")
    add(
        "data",
        type=Path,
        nargs="+",
        help="a table: CSV, other text or .xlsx; or inputs, then outputs",
    )
    add(
        "--outputs",
        type=_names,
        metavar="A,B",
        help="output columns (default: the last, or the second table)",
    )
    add("--inputs", type=_names, metavar="A,B", help="input columns (default: all others)")
    add(
        "--kernel",
        default="auto",
        help="auto, gaussian, matern32, matern52, power_exponential, ...",
    )
    add("--trend", default="auto", help="auto, constant, linear, quadratic or dynamic")
    add("--noise", default="auto", help="auto, estimate, or its variance; 0 meets every row")
    add("--no-logs", action="store_true", help="never model a column by its logarithm")
    add("--seed", type=int, default=0)
    add(
        "--categories",
        type=_names,
        default=[],
        metavar="A,B",
        help="inputs whose numbers are labels too, as text is",
    )
    add("--method", default="auto", help="auto, exact, or vecchia for many rows")
    add(
        "--cheaper",
        type=Path,
        nargs="+",
        default=[],
        metavar="TABLE",
        help="runs of cheaper simulators, a table for each, with the same columns",
    )
    add = command(models.predict, table=True, output=to_file)
    add("model", type=Path, help="a file from `jkrig fit`")
    add("points", type=Path, help="a table with the model's input columns")
    add = command(models.design, output=to_file)
    add("points", type=int, help="the number of rows")
    add(
        "variables",
        nargs="+",
        metavar="VARIABLE",
        help="NAME=LOW:HIGH for each column, or how many",
    )
    add("--method", choices=METHODS, default="periodic")
    add("--centred", action="store_true", help="put points at the centres of their strata")
    add("--extend", type=Path, metavar="TABLE", help="fill the gaps between this table's points")
    add("--seed", type=int, default=0)
    return parser


def _plain(value: PyTree) -> Json:
    """Convert a value for JSON, which has no arrays and no NaN."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not np.isfinite(value) else value


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    # Names from tables must print even in an ASCII locale.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"jkrig: warning: {message}", file=sys.stderr
            )
            keep_compiled_code()
            record, text = arguments.action(arguments)
        print(
            json.dumps(_plain(record), indent=1) if arguments.json else text.rstrip("\n"),
            flush=True,
        )
        return 1 if record.get("success") is False else 0
    except BrokenPipeError:  # The reader has closed the pipe, as `| head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        code = 130
        message = "interrupted; finished simulations are kept, and the same command resumes"
    except SimulatorError as error:
        code, message = 1, str(error)
    except (ValueError, TypeError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        code, message = 2, f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore[union-attr]
    print(f"jkrig: {message}", file=sys.stderr)
    if arguments.json:
        print(json.dumps({"error": message}))
    return code
