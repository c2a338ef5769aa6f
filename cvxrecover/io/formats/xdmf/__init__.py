"""XDMF time series. The XML is read here: meshio reads neither DOLFINx's nor structured grids."""

from cvxrecover.io.formats.base import Format, Writer
from cvxrecover.io.formats.xdmf.reader import xdmf_contents
from cvxrecover.io.formats.xdmf.writer import write_xdmf, xdmf_files

_SUFFIXES = (".xdmf", ".xmf")

XDMF = Format(
    name="XDMF",
    suffixes=_SUFFIXES,
    index_suffixes=_SUFFIXES,
    read_snapshots=xdmf_contents,
    writers=(Writer(_SUFFIXES, write_xdmf, files=xdmf_files),),
)
