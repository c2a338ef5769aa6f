"""Results to a file, in the format of its suffix, a block of rows at a time."""

from collections.abc import Iterable
from pathlib import Path

from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Layout
from cvxrecover.io.contents import Block
from cvxrecover.io.formats.base import BoundsRule, Writer
from cvxrecover.io.formats.snapshot_table import write_rows
from cvxrecover.io.registry import FORMATS

__all__ = ["bounds_rule", "files_written", "output_suffixes", "write_fields", "write_rows"]


def output_suffixes() -> list[str]:
    """The suffixes of all files that can be written."""
    return [suffix for writer in _writers() for suffix in writer.suffixes]


def bounds_rule(path: Path) -> BoundsRule:
    """Whether error bounds are written to `path` "by-default", "on-request" or "never"."""
    return _writer_for(path).bounds


def files_written(path: Path) -> list[Path]:
    """Every file that writing to `path` would create or replace, except a series' new steps."""
    return _writer_for(path).files(path)


def write_fields(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    """Write all blocks, or nothing if one fails. Returns the file to open."""
    return _writer_for(path).write(path, layout, blocks)


def _writers() -> list[Writer]:
    return [writer for format in FORMATS for writer in format.writers]


def _writer_for(path: Path) -> Writer:
    for writer in _writers():
        if path.suffix.lower() in writer.suffixes:
            return writer
    reason = f"the name must end in one of {', '.join(output_suffixes())}"
    raise InputError(reason, path=path, code="output")
