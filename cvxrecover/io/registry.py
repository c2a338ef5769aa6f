"""Which format a path has, and its contents by the reader of that format."""

import os
from collections import Counter
from pathlib import Path

from cvxrecover.errors import InputError
from cvxrecover.io.contents import Contents
from cvxrecover.io.files import PathLike, existing, matching
from cvxrecover.io.formats.arrays import ARRAY_FORMATS, array_contents, companions, stacked

_SUFFIXES = {
    "NumPy": ".npy .npz",
    "MATLAB": ".mat",
    "HDF5": ".h5 .hdf5 .hdf .he5",
    "NetCDF": ".nc .nc4 .cdf .netcdf",
    "XDMF": ".xdmf .xmf",
    "VTK": ".pvd .series .pvtu .pvtp .pvti .pvtr .pvts .vtm .vtu .vtp .vti .vtr .vts .vtk ",
    "Gmsh": ".msh",
    "Matrix Market": ".mtx",
    "table": ".csv .tsv .txt .dat .xlsx .xlsm",
}
_FORMATS = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_SIGNATURES = {
    b"\x93NUMPY": "NumPy",
    b"MATLAB ": "MATLAB",
    b"\x89HDF": "HDF5",
    b"CDF\x01": "NetCDF",
    b"CDF\x02": "NetCDF",
    b"CDF\x05": "NetCDF",
    b"$MeshFormat": "Gmsh",
    b"%%MatrixMarket": "Matrix Market",
}


def format_of(file: Path) -> str:
    """By its suffix, else by its first bytes; anything else may be a table."""
    known = _FORMATS.get(file.suffix.lower(), "table")
    if known != "table" or not file.is_file():
        return known
    with open(file, "rb") as stream:
        start = stream.read(16)
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), known)


def files_of(path: PathLike) -> list[Path]:
    """The file itself, or the series that a folder or a glob stands for."""
    if os.path.exists(path) and not os.path.isdir(path):
        return [existing(path)]
    files = matching(path)
    if os.path.isdir(path):
        present = Counter(file.suffix.lower() for file in files)
        # A file that lists others comes before them.
        ranked = [*_SUFFIXES["XDMF"].split(), *_SUFFIXES["VTK"].split()[:8]]
        ranked += [suffix for suffix, _ in present.most_common() if suffix in _FORMATS]
        suffix = next((suffix for suffix in ranked if suffix in present), None)
        files = [file for file in files if file.suffix.lower() == suffix]
        if not files:
            raise InputError(f"{path}: the folder holds no file of a known format")
    if not files:
        raise InputError(f"{path}: there is no such file")
    if len({file.suffix.lower() for file in files}) > 1:
        raise InputError(f"{path}: matches files of several formats; end the pattern in one suffix")
    return [existing(file) for file in files]


def open_contents(path: PathLike) -> Contents:
    files = files_of(path)
    format = format_of(files[0])
    if format == "VTK":
        from cvxrecover.io.formats.vtk import vtk_contents

        return vtk_contents(files)
    if format == "NetCDF":
        from cvxrecover.io.formats.netcdf import netcdf_contents

        return netcdf_contents(files)
    if format == "XDMF":
        from cvxrecover.io.formats.xdmf import xdmf_contents

        return xdmf_contents(files)
    if format == "table":
        from cvxrecover.io.formats.snapshot_table import table_contents

        return table_contents(files)
    if format not in ARRAY_FORMATS:
        option = "--mesh" if format == "Gmsh" else "--product or --sensors"
        raise InputError(f"{path}: a {format} file holds no snapshots; it is for {option}")
    if len(files) == 1:
        return array_contents(ARRAY_FORMATS[format](files[0]), format)
    return array_contents(_series(files, format), format)


def _series(files: list[Path], format: str) -> dict[str, object]:
    """Files of one snapshot each, as if they were one file. The first gives the geometry."""
    steps = {file.name: ARRAY_FORMATS[format](file) for file in files}
    first = steps[files[0].name]
    fixed = {name for role, name in companions(first).items() if role not in ("time", "parameters")}
    shared = [name for name in first if all(name in step for step in steps.values())]
    return {
        name: first[name] if name in fixed else stacked({f: s[name] for f, s in steps.items()})
        for name in shared
    }
