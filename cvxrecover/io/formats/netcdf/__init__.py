"""NetCDF, by the CF conventions. netCDF4 applies masks, valid ranges and packing."""

from cvxrecover.io.formats.base import Format, Writer
from cvxrecover.io.formats.netcdf.reader import netcdf_contents
from cvxrecover.io.formats.netcdf.writer import write_netcdf

NETCDF = Format(
    name="NetCDF",
    suffixes=(".nc", ".nc4", ".cdf", ".netcdf"),
    signatures=(b"CDF\x01", b"CDF\x02", b"CDF\x05"),  # NetCDF-4 has the signature of HDF5
    read_snapshots=netcdf_contents,
    writers=(Writer((".nc",), write_netcdf),),
)
