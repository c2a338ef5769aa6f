"""The check that a command's output will not lose data."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from cvxrecover._output import check_output_file
from cvxrecover.errors import InputError


def check_outputs(
    outputs: Iterable[Path | None], force: bool, inputs: Iterable[Path | str | None]
) -> None:
    """Refuse, before any work is done, an output that is unwritable or would lose data.

    Args:
        outputs: The files to be written. None stands for one that was not asked for.
        force: Whether a file that exists may be replaced. An input never may.
        inputs: The values of all arguments that may name a file to read.
    """
    sources = [source for source in inputs if source]
    for output in outputs:
        if output is not None:
            check_output_file(output, replace=force, inputs=_all_files(sources))


def _all_files(sources: list[Path | str]) -> Iterator[Path]:
    """A generator, so that folders are listed only if the output exists."""
    for source in sources:
        yield from _files_behind(source)


def _files_behind(source: Path | str) -> list[Path]:
    """The files behind a name, a folder, a glob or `FILE:NAME`; none for what is not a file."""
    from cvxrecover.io.files import split_member
    from cvxrecover.io.registry import files_of

    with suppress(InputError, OSError):
        return files_of(source)
    with suppress(InputError, OSError):
        file, _ = split_member(source)
        return [file]
    return []
