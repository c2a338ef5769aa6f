"""The `cvxrecover` command. Command modules import what is heavy only when they run."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import entry_points
from typing import Annotated

import typer

from cvxrecover._version import __version__
from cvxrecover.cli.console import exit_status, note, say
from cvxrecover.cli.evaluate import evaluate
from cvxrecover.cli.fit import fit
from cvxrecover.cli.info import info
from cvxrecover.cli.place import place
from cvxrecover.cli.predict import predict
from cvxrecover.cli.registry_help import CommandWithRegistryHelp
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
        app.command(cls=CommandWithRegistryHelp)(command)
    # Other packages add theirs, as cvxrecover_fem adds `snapshots`.
    for entry in entry_points(group="cvxrecover.commands"):
        app.command(entry.name)(entry.load())
    return app


def _show_warning(message: Warning | str, *origin: object, **more: object) -> None:
    """In place of `warnings.showwarning`: a user has no use for the file and line of our code."""
    note(f"warning: {message}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. A user's mistake ends in one message and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack our symbols, or users' own
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", RecoveryWarning)
        warnings.showwarning = _show_warning
        try:
            application = _application()
            application(args=arguments, prog_name="cvxrecover")
        except BrokenPipeError:
            # The reader has what it wanted. Python's last flush would fail too, so redirect it.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
        except (InputError, SolverError, OSError) as error:
            if isinstance(error, OSError) and error.filename:
                note(f"error: {error.filename}: {error.strerror}")
            else:
                note(f"error: {error}")
            sys.exit(exit_status(error))
