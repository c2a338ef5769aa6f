"""The `cvxrecover` command. Command modules import what is heavy only when they run."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import entry_points
from typing import Annotated, Any

import typer

from cvxrecover._version import __version__
from cvxrecover.cli.console import note, say
from cvxrecover.cli.evaluate import evaluate
from cvxrecover.cli.fit import fit
from cvxrecover.cli.info import info
from cvxrecover.cli.place import place
from cvxrecover.cli.predict import predict
from cvxrecover.errors import InputError, RecoveryWarning, SolverError


def _show_version(asked: bool) -> None:
    if asked:
        say(f"cvxrecover {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Rebuild a whole field from a few sensor readings, and know how wrong it can be."""


def _application() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for command in (fit, predict, evaluate, info, place):
        app.command()(command)
    for entry in entry_points(group="cvxrecover.commands"):
        app.command(entry.name)(entry.load())
    return app


def _show_warning(message: Warning | str, *origin: Any, **more: Any) -> None:
    note(f"warning: {message}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. A user's mistake ends in one message and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack our symbols, or users' own
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", RecoveryWarning)
        warnings.showwarning = _show_warning
        try:
            _application()(args=arguments, prog_name="cvxrecover")
        except BrokenPipeError:  # the reader has what it wanted; keep the final flush quiet
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
        except (InputError, SolverError) as error:
            note(f"error: {error}")
            sys.exit(2 if isinstance(error, InputError) else 1)
        except OSError as error:
            note(
                f"error: {error.filename}: {error.strerror}"
                if error.filename
                else f"error: {error}"
            )
            sys.exit(2)
