"""Results as NetCDF, on the grid they were read from and with its mask put back."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._output import atomic_path
from cvxrecover.geometry.axis import Axis
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.io.contents import Block
from cvxrecover.io.files import import_extra, reading
from cvxrecover.io.times import joined_axis

if TYPE_CHECKING:
    import netCDF4

_UNITS_BY_ROLE = {"longitude": "degrees_east", "latitude": "degrees_north"}
_CHUNK_VALUES = 2**15
_LONGEST_NAME = 60  # NetCDF allows 256 bytes, and a character may take four
_FORBIDDEN_IN_NAME = re.compile(r"^\W|[/\x00-\x1f\x7f]")


@dataclass(frozen=True)
class _Sites:
    """The names in the file of a field's spatial dimensions, and of its further coordinates."""

    dimensions: list[str]
    coordinates: list[str]


def write_netcdf(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    with reading(path):  # so that the error names the file
        netcdf = import_extra("netCDF4", "netcdf")
    with atomic_path(path) as scratch, netcdf.Dataset(scratch, "w") as dataset:
        dataset.Conventions = "CF-1.8"
        dataset.createDimension("time", None)
        dataset.createVariable("time", "f8", ("time",))
        stamps, rows = _write_values(dataset, layout, blocks)
        _write_times(dataset, stamps, rows)
    return path


def _write_values(
    dataset: "netCDF4.Dataset", layout: Layout, blocks: Iterable[Block]
) -> tuple[list[Array | None], int]:
    """Write the fields and bounds. Returns each block's time stamps, and the number of rows."""
    by_location = {field.location: field for field in layout.fields}
    sites = {where: _write_sites(dataset, layout, field) for where, field in by_location.items()}
    variables = {}
    norm_bound = None
    stamps = []
    rows = 0
    for block in blocks:
        steps = slice(rows, rows + len(block.fields))
        for name, field, values in block.named(layout):
            if name not in variables:
                variables[name] = _create_field(dataset, name, field, sites[field.location])
            variable = variables[name]
            on_grid = values.reshape(len(values), *variable.shape[1:])
            variable[steps] = np.ma.masked_invalid(on_grid)
        if block.norm_bound is not None:
            if norm_bound is None:
                norm_bound = dataset.createVariable(_free_name(dataset, "norm_bound"), "f8", "time")
            norm_bound[steps] = block.norm_bound
        stamps.append(block.times)
        rows = steps.stop
    return stamps, rows


def _write_times(dataset: "netCDF4.Dataset", stamps: list[Array | None], rows: int) -> None:
    times, units, stamp_texts = joined_axis(stamps, rows)
    variable = dataset.variables["time"]
    variable[:] = times
    attributes = {"axis": "T"}
    if units:
        attributes["units"] = units
        attributes["calendar"] = "proleptic_gregorian"
    variable.setncatts(attributes)
    if stamp_texts is not None and not units:
        texts = dataset.createVariable(_free_name(dataset, "time_stamp"), str, "time")
        texts[:] = stamp_texts.astype(object)


def _free_name(dataset: "netCDF4.Dataset", wanted: str) -> str:
    """A name that NetCDF allows and that the file does not use yet."""
    shortened = wanted.strip()[:_LONGEST_NAME]
    name = _FORBIDDEN_IN_NAME.sub("_", shortened) or "_"
    while name in dataset.variables or name in dataset.dimensions:
        name += "_"
    return name


def _write_sites(dataset: "netCDF4.Dataset", layout: Layout, field: Field) -> _Sites:
    """Write the dimensions and coordinates of the field's points or cells."""
    geometry = layout.geometry
    if isinstance(geometry, Grid):
        dimensions = []
        for axis in geometry.axes:
            name = _create_dimension(dataset, axis.name, len(axis.values))
            _write_coordinate(dataset, name, axis, [name])
            dimensions.append(name)
        further_axes = [axis for axis in geometry.curved if axis.name not in dimensions]
    elif geometry is None:
        dimensions = [_create_dimension(dataset, field.location, field.sites)]
        further_axes = []
    else:
        sites = geometry.sites(field.location)
        dimensions = [_create_dimension(dataset, field.location, len(sites))]
        further_axes = [Axis(name, column) for name, column in zip("xyz", sites.T, strict=False)]

    coordinates = []
    for axis in further_axes:
        name = _free_name(dataset, axis.name)
        _write_coordinate(dataset, name, axis, dimensions)
        coordinates.append(name)
    return _Sites(dimensions, coordinates)


def _create_dimension(dataset: "netCDF4.Dataset", wanted_name: str, length: int) -> str:
    name = _free_name(dataset, wanted_name)
    dataset.createDimension(name, length)
    return name


def _write_coordinate(
    dataset: "netCDF4.Dataset", name: str, axis: Axis, dimensions: list[str]
) -> None:
    variable = dataset.createVariable(name, "f8", dimensions)
    variable[:] = axis.values
    units = axis.units or _UNITS_BY_ROLE.get(axis.role)
    if units:
        variable.units = units
    if axis.role in _UNITS_BY_ROLE:
        variable.standard_name = axis.role


def _create_field(
    dataset: "netCDF4.Dataset", name: str, field: Field, sites: _Sites
) -> "netCDF4.Variable":
    dimensions = list(sites.dimensions)
    if field.components > 1:
        component_dimension = f"components{field.components}"
        if component_dimension not in dataset.dimensions:
            dataset.createDimension(component_dimension, field.components)
        dimensions.append(component_dimension)
    step_shape = [len(dataset.dimensions[dimension]) for dimension in dimensions]
    steps_per_chunk = max(1, _CHUNK_VALUES // math.prod(step_shape))
    variable = dataset.createVariable(
        _free_name(dataset, name),
        "f8",
        ("time", *dimensions),
        fill_value=np.nan,
        chunksizes=(steps_per_chunk, *step_shape),
    )
    attributes = {
        "long_name": name,
        "units": field.units,
        "coordinates": " ".join(sites.coordinates),
    }
    variable.setncatts({key: text for key, text in attributes.items() if text})
    return variable
