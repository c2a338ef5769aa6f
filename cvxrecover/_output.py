"""Output that appears whole or not at all, and never takes the place of an input."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cvxrecover.errors import InputError


def require_parent(path: str | os.PathLike[str]) -> None:
    """Refuse a file or folder whose parent folder does not exist."""
    if not Path(os.path.realpath(path)).parent.is_dir():
        reason = f"the folder {Path(path).parent} does not exist; create it first"
        raise InputError(reason, path=path, code="output")


def check_output_file(
    path: str | os.PathLike[str], *, replace: bool = True, inputs: Iterable[Path] = ()
) -> None:
    """Refuse an output file that cannot be written, or whose writing would lose data.

    A file that exists is refused unless it may be replaced, and always if it is among `inputs`.
    """
    require_parent(path)
    target = Path(path)
    if not target.exists():
        return
    if target.is_dir():
        reason = "is a folder; give a file name"
    elif any(target.samefile(file) for file in inputs):
        reason = "is also an input of this command; choose another output"
    elif not replace:
        reason = "already exists; choose another name, or pass --force"
    else:
        return
    raise InputError(reason, path=path, code="output")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch name beside `path`, with the same suffix, and move it there on success."""
    check_output_file(path)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".partial-{secrets.token_hex(6)}{target.suffix}")
    try:
        yield scratch
        with open(scratch, "r+b") as written:
            os.fsync(written.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
