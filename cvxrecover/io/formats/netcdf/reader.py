"""The fields of one NetCDF file, or of a series of them."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import Array, real_array
from cvxrecover.errors import InputError
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field
from cvxrecover.io.contents import Contents, Hints, Variable
from cvxrecover.io.files import import_extra, reading, require_stored
from cvxrecover.io.formats.netcdf.coordinates import (
    NetcdfVariable,
    Variables,
    attribute,
    grid_of,
    is_axis,
    is_numeric,
    spatial_role,
    step_dimension,
    times_along,
)

if TYPE_CHECKING:
    import netCDF4

# These attributes name other variables, which describe a field and are not fields themselves.
_REFERRING_ATTRIBUTES = ("bounds", "coordinates", "climatology")
_BOUNDS_NAME = re.compile("_(bnds|bounds?)$")


@dataclass(frozen=True)
class _Part:
    """The steps of a variable that one file holds. Without a `step_axis` it holds one."""

    file: Path
    steps: int
    step_axis: int | None
    times: Array | None


def netcdf_contents(files: list[Path]) -> Contents:
    with _open(files[0]) as variables:
        data = {name: variable for name, variable in variables.items() if _is_data(variable)}
        shapes = {name: _describe(variable) for name, variable in data.items()}
        likely = _likely_fields(variables, data)
        geometry = None
        if likely:
            geometry, _ = grid_of(variables, data[likely[0]])

    def open_variable(name: str, hints: Hints) -> Variable:
        return _variable(files, name)

    return Contents("NetCDF", shapes, open_variable, tuple(likely), geometry)


@contextmanager
def _open(file: Path) -> Iterator[Variables]:
    """The variables of all groups, by path."""
    netcdf = import_extra("netCDF4", "netcdf")
    with reading(file, "NetCDF"), netcdf.Dataset(file.resolve()) as dataset:
        variables = _variables_in(dataset, "")
        # The classic format gives zeros, and no error, beyond the end of its file.
        if dataset.data_model.startswith("NETCDF3"):
            declared = sum(_bytes_of(variable) for variable in variables.values())
            if declared > file.stat().st_size:
                raise ValueError(f"it declares {declared:,} bytes of data, more than it holds")
        yield variables


def _variables_in(group: "netCDF4.Dataset", prefix: str) -> Variables:
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, inner in group.groups.items():
        found |= _variables_in(inner, f"{prefix}{name}/")
    return found


def _bytes_of(variable: NetcdfVariable) -> int:
    return math.prod(variable.shape) * variable.dtype.itemsize


def _is_data(variable: NetcdfVariable) -> bool:
    return is_numeric(variable) and variable.ndim > 0 and not is_axis(variable)


def _describe(variable: NetcdfVariable) -> str:
    axes = zip(variable.dimensions, variable.shape, strict=True)
    return " × ".join(f"{length} {dimension}" for dimension, length in axes)


def _likely_fields(variables: Variables, data: Variables) -> list[str]:
    """Among `data`, the fields that have steps; or all fields, if none has."""
    referred_to = set()
    for variable in variables.values():
        for name in _REFERRING_ATTRIBUTES:
            referred_to.update(attribute(variable, name).split())
    fields = []
    with_steps = []
    for name, variable in data.items():
        if variable.name in referred_to or spatial_role(variable) or _BOUNDS_NAME.search(name):
            continue
        fields.append(name)
        if variable.ndim > 1 and step_dimension(variables, variable):
            with_steps.append(name)
    return with_steps or fields


def _variable(files: list[Path], name: str) -> Variable:
    """The variable over all files, which must have the same grid."""
    parts = []
    first_grid = None
    for file in files:
        with _open(file) as variables:
            if name not in variables:
                reason = f"has no variable {name}, unlike {files[0].name}"
                raise InputError(reason, code="snapshots")
            require_stored(math.prod(variables[name].shape), file, name)
            parts.append(_part_in(file, variables, name))
            field, grid = _field_and_grid(variables, name)
            if first_grid is None:
                first_grid = grid
            elif not _same_grid(grid, first_grid):
                raise InputError(f"has another grid than {files[0].name}", code="snapshots")

    def read(start: int, stop: int) -> Array:
        blocks = []
        offset = 0  # the number of steps in the files before this one
        for part in parts:
            if offset < stop and start < offset + part.steps:
                steps = slice(max(start - offset, 0), min(stop - offset, part.steps))
                values = _read_steps(part.file, name, part.step_axis, steps)
                blocks.append(values.reshape(-1, field.size))
            offset += part.steps
        return np.concatenate(blocks)

    step_count = sum(part.steps for part in parts)
    return Variable((field,), step_count, read, first_grid, _joined_times(parts))


def _part_in(file: Path, variables: Variables, name: str) -> _Part:
    variable = variables[name]
    dimension = step_dimension(variables, variable)
    if dimension is None:
        return _Part(file, steps=1, step_axis=None, times=None)
    axis = variable.dimensions.index(dimension)
    return _Part(file, variable.shape[axis], axis, times_along(variables, dimension))


def _field_and_grid(variables: Variables, name: str) -> tuple[Field, Grid]:
    variable = variables[name]
    grid, components = grid_of(variables, variable)
    if grid is None or 0 in variable.shape:
        reason = f"{name} has the shape {variable.shape}, so it is no field"
        raise InputError(reason, code="snapshots")
    return Field(name, grid.count(), components, units=attribute(variable, "units")), grid


def _same_grid(one: Grid, other: Grid) -> bool:
    return one.shape == other.shape and np.allclose(one.sites(), other.sites())


def _read_steps(file: Path, name: str, step_axis: int | None, steps: slice) -> Array:
    """Some steps of a variable, with the steps along the first axis."""
    with _open(file) as variables:
        variable = variables[name]
        if step_axis is None:
            return real_array(variable[...], name)[None]
        earlier_axes = (slice(None),) * step_axis
        values = real_array(variable[(*earlier_axes, steps)], name)
    return np.moveaxis(values, step_axis, 0)


def _joined_times(parts: list[_Part]) -> Array | None:
    """The times of all files, if all have dates or all have numbers."""
    times = [part.times for part in parts if part.times is not None]
    dtypes = {values.dtype for values in times}
    if len(times) < len(parts) or len(dtypes) > 1:
        return None
    return np.concatenate(times)
