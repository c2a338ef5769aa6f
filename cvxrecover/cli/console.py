"""What all commands share: safe text, tables, JSON, progress and the guard on outputs."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from cvxrecover.errors import InputError

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
ForceFlag = Annotated[bool, typer.Option("--force", help="Replace output that already exists.")]


def panel_option(help: str, panel: str, metavar: str | None = None) -> Any:
    """An option that `--help` lists under the heading `panel`."""
    return typer.Option(help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


def plain(text: object) -> str:
    """`text` with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def say(text: object = "") -> None:
    print(plain(text))


def note(text: object) -> None:
    """A line on standard error, out of the way of results."""
    print(plain(text), file=sys.stderr)


def say_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from cvxrecover._text import table

    say(table(header, rows))


def say_json(report: object) -> None:
    """Strict JSON: arrays become lists, and NaN and infinity null."""

    def strict(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(report), indent=2, default=str))


@contextmanager
def progress(label: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that updates a status line on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text(label)) as status:
        yield lambda text: status.update(Text(plain(f"{label}: {text}")))


def check_output(path: Path, force: bool, inputs: Iterable[Path | str | None] = ()) -> None:
    """Refuse, before any work is done, an output file that is unwritable or would lose data."""
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist; create it first")
    if not path.exists():
        return
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give a file name")
    if any(path.samefile(file) for source in inputs if source for file in _files_read(source)):
        raise InputError(f"{path}: is also an input of this command; choose another output")
    if not force:
        raise InputError(f"{path}: already exists; choose another name, or pass --force")


def _files_read(source: Path | str) -> list[Path]:
    """The files behind a name, a folder, a glob or `FILE:NAME`; none for what is not a file."""
    from cvxrecover.io.files import split_member
    from cvxrecover.io.registry import files_of

    with suppress(InputError, OSError):
        return files_of(source)
    with suppress(InputError, OSError):
        return [split_member(source)[0]]
    return []
