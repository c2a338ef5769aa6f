"""Results as NetCDF, on the grid they were read from and with its mask put back."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from cvxrecover._output import atomic_path
from cvxrecover.geometry.grid import Axis, Grid
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.io.contents import Block
from cvxrecover.io.files import extra, reading
from cvxrecover.io.times import joined_axis

_UNITS = {"longitude": "degrees_east", "latitude": "degrees_north"}
_CHUNK_VALUES = 2**15


def write_netcdf(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    with reading(path):
        netcdf = extra("netCDF4", "netcdf")
    rows, stamps = 0, []
    with atomic_path(path) as scratch, netcdf.Dataset(scratch, "w") as dataset:
        dataset.Conventions = "CF-1.8"
        dataset.createDimension("time", None)
        clock = dataset.createVariable("time", "f8", ("time",))
        places = {field.location: field for field in layout.fields}
        frames = {where: _frame(dataset, layout, field) for where, field in places.items()}
        variables: dict[str | None, Any] = {}
        for block in blocks:
            span = slice(rows, rows + len(block.fields))
            for name, field, values in block.named(layout):
                if name not in variables:
                    variables[name] = _create(dataset, name, field, *frames[field.location])
                shape = (len(values), *variables[name].shape[1:])
                variables[name][span] = np.ma.masked_invalid(values.reshape(shape))
            if block.norm_bound is not None:
                if None not in variables:
                    variables[None] = dataset.createVariable(
                        _free(dataset, "norm_bound"), "f8", "time"
                    )
                variables[None][span] = block.norm_bound
            stamps.append(block.times)
            rows = span.stop
        clock[:], units, written = joined_axis(stamps, rows)
        clock.setncatts(
            {"axis": "T"} | ({"units": units, "calendar": "proleptic_gregorian"} if units else {})
        )
        if written is not None and not units:
            text = dataset.createVariable(_free(dataset, "time_stamp"), str, "time")
            text[:] = written.astype(object)
    return path


def _free(dataset: Any, name: str) -> str:
    """A name that NetCDF allows and that the file does not use yet."""
    name = re.sub(r"^\W|[/\x00-\x1f\x7f]", "_", name.strip()[:60]) or "_"
    while name in dataset.variables or name in dataset.dimensions:
        name += "_"
    return name


def _frame(dataset: Any, layout: Layout, field: Field) -> tuple[list[str], list[str]]:
    """Write the coordinates; return the dimensions of a field and its further coordinates."""
    geometry = layout.geometry
    if isinstance(geometry, Grid):
        dimensions = []
        for axis in geometry.axes:
            dimensions.append(_free(dataset, axis.name))
            dataset.createDimension(dimensions[-1], len(axis.values))
            _write_axis(dataset, dimensions[-1], axis, dimensions[-1:])
        others = [axis for axis in geometry.curved if axis.name not in dimensions]
    else:
        dimensions = [_free(dataset, field.location)]
        sites = None if geometry is None else geometry.sites(field.location)
        dataset.createDimension(dimensions[0], field.sites if sites is None else len(sites))
        lines = () if sites is None else sites.T
        others = [Axis(name, line) for name, line in zip("xyz", lines, strict=False)]
    names = [_write_axis(dataset, _free(dataset, axis.name), axis, dimensions) for axis in others]
    return dimensions, names


def _write_axis(dataset: Any, name: str, axis: Axis, dimensions: list[str]) -> str:
    variable = dataset.createVariable(name, "f8", dimensions)
    variable[:] = axis.values
    if units := axis.units or _UNITS.get(axis.role):
        variable.units = units
    if axis.role in _UNITS:
        variable.standard_name = axis.role
    return name


def _create(dataset: Any, name: str, field: Field, dimensions: list[str], others: list[str]) -> Any:
    if field.components > 1:
        dimensions = [*dimensions, f"components{field.components}"]
        if dimensions[-1] not in dataset.dimensions:
            dataset.createDimension(dimensions[-1], field.components)
    shape = [len(dataset.dimensions[dimension]) for dimension in dimensions]
    chunks = (max(1, _CHUNK_VALUES // int(np.prod(shape))), *shape)
    variable = dataset.createVariable(
        _free(dataset, name), "f8", ("time", *dimensions), fill_value=np.nan, chunksizes=chunks
    )
    attributes = {"long_name": name, "units": field.units, "coordinates": " ".join(others)}
    variable.setncatts({key: text for key, text in attributes.items() if text})
    return variable
