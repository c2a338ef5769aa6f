"""VTK files: single, partitioned, or in a series. pyvista reads them and meshio writes them."""

from cvxrecover.io.formats.base import Format, Writer
from cvxrecover.io.formats.vtk.reader import vtk_contents
from cvxrecover.io.formats.vtk.writer import vtu_files, write_vtu

_INDEX_SUFFIXES = (".pvd", ".series", ".pvtu", ".pvtp", ".pvti", ".pvtr", ".pvts", ".vtm")
_DATASET_SUFFIXES = (".vtu", ".vtp", ".vti", ".vtr", ".vts", ".vtk")

VTK = Format(
    name="VTK",
    suffixes=_INDEX_SUFFIXES + _DATASET_SUFFIXES,
    index_suffixes=_INDEX_SUFFIXES,
    read_snapshots=vtk_contents,
    writers=(Writer((".pvd", ".vtu"), write_vtu, files=vtu_files),),
)
