"""How commands speak to the user: safe text, tables, JSON, progress and the exit status."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer

from cvxrecover._text import printable, table
from cvxrecover.errors import SolverError

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
ForceFlag = Annotated[bool, typer.Option("--force", help="Replace output that already exists.")]


def say(text: object = "") -> None:
    """A line of results, on standard output."""
    print(printable(text))


def note(text: object) -> None:
    """A line on standard error, out of the way of results."""
    print(printable(text), file=sys.stderr)


def say_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    say(table(header, rows))


def say_json(report: object, *, one_line: bool = False) -> None:
    """Strict JSON: arrays become lists, and NaN and infinity null."""
    from cvxrecover._json import plain_data

    indent = None if one_line else 2
    print(json.dumps(plain_data(report, strict=True), indent=indent, default=str))


@contextmanager
def progress(label: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that updates a status line on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    from rich.console import Console
    from rich.text import Text

    # As `Text`, brackets in a user's name are not taken for Rich's markup.
    with Console(stderr=True).status(Text(label)) as status:
        yield lambda text: status.update(Text(printable(f"{label}: {text}")))


def exit_status(error: Exception) -> int:
    """1 if a solver broke down, and 2 for a mistake that the user can mend."""
    return 1 if isinstance(error, SolverError) else 2
