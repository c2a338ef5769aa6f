"""How a file format describes itself to the registry."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Block, Contents, NamedArrays

Matrix: TypeAlias = Array | sparse.csr_array
BoundsRule = Literal["by-default", "on-request", "never"]


def _only_itself(path: Path) -> list[Path]:
    return [path]


@dataclass(frozen=True)
class Writer:
    """One way to write results.

    Attributes:
        suffixes: The suffixes that select it, in lower case.
        write: `write(path, layout, blocks)` writes all blocks, or nothing if one fails, and
            returns the file to open.
        bounds: When the output gets error bounds.
        files: `files(path)` lists the files that `write` would create or replace.
    """

    suffixes: tuple[str, ...]
    write: Callable[[Path, Layout, Iterable[Block]], Path]
    bounds: BoundsRule = "by-default"
    files: Callable[[Path], list[Path]] = _only_itself


@dataclass(frozen=True)
class Format:
    """How to recognise a kind of file, and what can be read from it or written to it.

    Every format's module is imported with the registry. A library that only this format needs
    must therefore be imported inside its functions.

    Attributes:
        name: What `cvxrecover info` and messages call it.
        suffixes: The suffixes of its files, in lower case.
        signatures: The bytes with which its files may begin, for a file with another suffix.
        index_suffixes: Those of `suffixes` whose files list other files, the most complete kind
            first. A folder that has such files is read through them.
        mesh_suffixes: Suffixes that stand for this format only where a mesh is asked for.
        read_arrays: Gives the arrays of a file by name. This is enough to read snapshots,
            points, cells, matrices and readings.
        read_snapshots: Gives the variables of one file or of a series, for a format that says
            itself what its steps, fields and geometry are.
        read_mesh: Gives the geometry of a file.
        read_matrix: Gives the matrix in a file. It also gets the NAME of `FILE:NAME`, or None.
        writers: The ways in which results are written.
        bare_arrays: Whether a file may be a single array without a name. Such a file can be a
            list of points, and need not have the names that a model was trained on.
        often_in_columns: Whether snapshots are often stored as columns. The user is then warned
            if they are taken as rows without evidence.
    """

    name: str
    suffixes: tuple[str, ...] = ()
    signatures: tuple[bytes, ...] = ()
    index_suffixes: tuple[str, ...] = ()
    mesh_suffixes: tuple[str, ...] = ()
    read_arrays: Callable[[Path], NamedArrays] | None = None
    read_snapshots: Callable[[list[Path]], Contents] | None = None
    read_mesh: Callable[[Path], Mesh | Grid] | None = None
    read_matrix: Callable[[Path, str | None], Matrix] | None = None
    writers: tuple[Writer, ...] = ()
    bare_arrays: bool = False
    often_in_columns: bool = False

    @property
    def holds_snapshots(self) -> bool:
        return self.read_snapshots is not None or self.read_arrays is not None
