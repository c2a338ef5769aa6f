"""The list of file formats, and which of them a path has."""

import os
from collections import Counter
from pathlib import Path

from cvxrecover.errors import InputError
from cvxrecover.io.contents import Contents
from cvxrecover.io.files import PathLike, existing, matching
from cvxrecover.io.formats.array_snapshots import array_contents
from cvxrecover.io.formats.arrays import join_files
from cvxrecover.io.formats.base import Format
from cvxrecover.io.formats.hdf5 import HDF5
from cvxrecover.io.formats.matlab import MATLAB
from cvxrecover.io.formats.matrix_market import MATRIX_MARKET
from cvxrecover.io.formats.meshio_files import GMSH, OTHER_MESHES
from cvxrecover.io.formats.netcdf import NETCDF
from cvxrecover.io.formats.numpy_files import NUMPY
from cvxrecover.io.formats.snapshot_table import TABLE
from cvxrecover.io.formats.vtk import VTK
from cvxrecover.io.formats.xdmf import XDMF

# Where two formats could apply, the earlier one is taken. Messages list them in this order.
FORMATS: list[Format] = [
    NUMPY,
    MATLAB,
    HDF5,
    TABLE,
    XDMF,
    VTK,
    NETCDF,
    GMSH,
    OTHER_MESHES,
    MATRIX_MARKET,
]


def find_format(file: Path) -> Format:
    """The format of a file: by its suffix, else by its first bytes, else a table."""
    by_suffix = _format_with_suffix(file.suffix.lower())
    # The suffixes of tables, such as .dat, are used for other files too.
    if by_suffix is not None and by_suffix is not TABLE:
        return by_suffix
    if not file.is_file():
        return TABLE
    longest = max(len(signature) for format in FORMATS for signature in format.signatures)
    with open(file, "rb") as stream:
        start = stream.read(longest)
    for format in FORMATS:
        if start.startswith(format.signatures):
            return format
    return TABLE


def format_of(file: Path) -> str:
    """The name of the file's format."""
    return find_format(file).name


def find_mesh_format(file: Path) -> Format:
    """The format of a file that is given as a mesh."""
    for format in FORMATS:
        if file.suffix.lower() in format.mesh_suffixes:
            return format
    return find_format(file)


def _format_with_suffix(suffix: str) -> Format | None:
    for format in FORMATS:
        if suffix in format.suffixes:
            return format
    return None


def array_suffixes() -> list[str]:
    """The suffixes of the formats that hold named arrays, for messages."""
    return [suffix for format in FORMATS if format.read_arrays for suffix in format.suffixes]


def files_of(path: PathLike) -> list[Path]:
    """The file itself, or the series that a folder or a glob stands for."""
    if os.path.isdir(path):
        files = _series_in_folder(path)
    elif os.path.exists(path):
        return [existing(path)]
    else:
        files = matching(path)
    if not files:
        raise InputError("there is no such file", path=path, code="not-found")
    if len({file.suffix.lower() for file in files}) > 1:
        reason = "matches files of several formats; end the pattern in one suffix"
        raise InputError(reason, path=path)
    return [existing(file) for file in files]


def _series_in_folder(folder: PathLike) -> list[Path]:
    """The files that list other files, if there are any; else those of the commonest suffix."""
    files = matching(folder)
    counts = Counter(file.suffix.lower() for file in files)
    index_suffixes = [suffix for format in FORMATS for suffix in format.index_suffixes]
    commonest_first = [suffix for suffix, _ in counts.most_common() if _format_with_suffix(suffix)]
    for suffix in index_suffixes + commonest_first:
        if suffix in counts:
            return [file for file in files if file.suffix.lower() == suffix]
    raise InputError("the folder holds no file of a known format", path=folder, code="not-found")


def open_contents(path: PathLike) -> Contents:
    """The variables of a file, a folder or a glob."""
    files = files_of(path)
    format = find_format(files[0])
    if format.read_snapshots is not None:
        return format.read_snapshots(files)
    if format.read_arrays is None:
        option = "--mesh" if format.read_mesh else "--product or --sensors"
        reason = f"a {format.name} file holds no snapshots; it is for {option}"
        raise InputError(reason, path=path, code="no-field")
    if len(files) == 1:
        return array_contents(format.read_arrays(files[0]), format)
    steps = {file.name: format.read_arrays(file) for file in files}
    return array_contents(join_files(steps), format)
