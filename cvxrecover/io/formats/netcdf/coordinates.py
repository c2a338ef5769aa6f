"""The times and the grid of a NetCDF variable."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from cvxrecover._checks import Array, real_array
from cvxrecover.geometry.axis import Axis, role_of
from cvxrecover.geometry.grid import Grid
from cvxrecover.io.files import require_memory

if TYPE_CHECKING:
    import netCDF4

NetcdfVariable: TypeAlias = "netCDF4.Variable"
Variables: TypeAlias = "dict[str, netCDF4.Variable]"  # all of a file, by path

_STEP_NAME = re.compile(r"time|^t$|step|date|month|day|year|snapshot|sample|record", re.IGNORECASE)
_COMPONENT_NAME = re.compile(r"comp|vector|^n?dims?$|^xyz?$", re.IGNORECASE)
_UNITS_BY_ROLE = {"longitude": r"degrees?_?e(ast)?", "latitude": r"degrees?_?n(orth)?"}
_WORKING_COPIES = 4  # of one step, which must fit in memory together


def attribute(variable: NetcdfVariable, name: str) -> str:
    """An attribute as text, which is empty if the variable lacks it."""
    if name not in variable.ncattrs():
        return ""
    return str(variable.getncattr(name)).strip()


def is_numeric(variable: NetcdfVariable) -> bool:
    return isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "fiu"


def is_axis(variable: NetcdfVariable) -> bool:
    """Whether it is a coordinate variable: one that gives the values along its own dimension."""
    return variable.dimensions == (variable.name,)


def spatial_role(variable: NetcdfVariable) -> str:
    """Which coordinate of space the variable is, as in `role_of`; empty if it is none."""
    for role, units in _UNITS_BY_ROLE.items():
        has_units = re.fullmatch(units, attribute(variable, "units"), re.IGNORECASE)
        if has_units or attribute(variable, "standard_name") == role:
            return role
    return role_of(variable.name) or role_of(attribute(variable, "axis"))


def _axis_variable(variables: Variables, dimension: str) -> "NetcdfVariable | None":
    for variable in variables.values():
        if variable.name == dimension and is_axis(variable) and is_numeric(variable):
            return variable
    return None


def step_dimension(variables: Variables, variable: NetcdfVariable) -> str | None:
    """The dimension that counts snapshots: time, else the first if it is not one of space."""
    dimensions = list(dict.fromkeys(variable.dimensions))
    for dimension in dimensions:
        axis = _axis_variable(variables, dimension)
        if axis is not None and _is_time(axis):
            return dimension
    for dimension in dimensions:
        if _STEP_NAME.search(dimension):
            return dimension
    if len(dimensions) < 2 or _is_spatial(variables, dimensions[0]):
        return None
    return dimensions[0]


def _is_time(axis: NetcdfVariable) -> bool:
    return " since " in attribute(axis, "units") or attribute(axis, "axis") == "T"


def _is_spatial(variables: Variables, dimension: str) -> bool:
    if role_of(dimension):
        return True
    along_it = [variable for variable in variables.values() if dimension in variable.dimensions]
    return any(spatial_role(variable) for variable in along_it)


def times_along(variables: Variables, dimension: str) -> Array | None:
    """Dates where the units and the calendar give real ones, and else the stored numbers."""
    import netCDF4

    axis = _axis_variable(variables, dimension)
    if axis is None:
        return None
    with suppress(ValueError, TypeError, OverflowError):  # a calendar of a model stays in numbers
        dates = netCDF4.num2date(
            axis[:],
            attribute(axis, "units"),
            attribute(axis, "calendar") or "standard",  # type: ignore[arg-type]
            only_use_cftime_datetimes=False,
            only_use_python_datetimes=True,
        )
        return np.array(dates, "datetime64[us]")
    return real_array(axis[:], "time")


def grid_of(variables: Variables, variable: NetcdfVariable) -> tuple[Grid | None, int]:
    """The grid of a variable, and its number of components."""
    step = step_dimension(variables, variable)
    lengths = dict(zip(variable.dimensions, variable.shape, strict=True))
    if step is not None:
        del lengths[step]
    step_size = math.prod(lengths.values())
    require_memory(_WORKING_COPIES * step_size, f"working on one step of {variable.name}")
    if not lengths:
        return None, 1
    components = 1
    last_dimension = list(lengths)[-1]
    if len(lengths) > 1 and _COMPONENT_NAME.search(last_dimension):
        components = lengths.pop(last_dimension)

    grid = Grid(tuple(_axis(variables, name, length) for name, length in lengths.items()))
    positions = _position_variables(variables, variable, set(lengths))
    if positions:
        grid = replace(grid, curved=_curved_axes(grid, positions))
    return grid, components


def _axis(variables: Variables, dimension: str, length: int) -> Axis:
    axis = _axis_variable(variables, dimension)
    if axis is None:
        return Axis(dimension, np.arange(length))
    bounds = None
    stored_bounds = variables.get(attribute(axis, "bounds"))
    if stored_bounds is not None and stored_bounds.shape == (length, 2):
        bounds = real_array(stored_bounds[:], "bounds")
    return Axis(dimension, axis[:], attribute(axis, "units"), spatial_role(axis), bounds)


def _position_variables(
    variables: Variables, field: NetcdfVariable, dimensions: set[str]
) -> list[NetcdfVariable]:
    """The coordinates of a curvilinear grid or of stations; none if the axes are the positions."""
    by_role: Variables = {}
    for variable in variables.values():
        on_the_grid = variable.ndim > 0 and set(variable.dimensions) <= dimensions
        if on_the_grid and is_numeric(variable) and variable is not field:
            by_role.setdefault(spatial_role(variable), variable)
    on_sphere = "longitude" in by_role and "latitude" in by_role
    roles = ("longitude", "latitude") if on_sphere else ("x", "y")
    positions = [by_role[role] for role in roles if role in by_role]
    if all(is_axis(variable) for variable in positions):
        return []
    height = None if on_sphere else by_role.get("z")
    if height is not None and set(height.dimensions) <= _dimensions_of(positions):
        positions.append(height)
    return positions


def _dimensions_of(variables: list[NetcdfVariable]) -> set[str]:
    return {dimension for variable in variables for dimension in variable.dimensions}


def _curved_axes(grid: Grid, positions: list[NetcdfVariable]) -> tuple[Axis, ...]:
    """The coordinates of every site: the `positions`, and the axes that those do not cover."""
    curved = []
    for variable in positions:
        values = _at_every_site(grid, real_array(variable[:], variable.name), variable.dimensions)
        units = attribute(variable, "units")
        curved.append(Axis(variable.name, values, units, spatial_role(variable)))
    covered = _dimensions_of(positions)
    for axis in grid.axes:
        if axis.name not in covered and len(axis.values) > 1:
            curved.append(replace(axis, values=_at_every_site(grid, axis.values, (axis.name,))))
    return tuple(curved)


def _at_every_site(grid: Grid, values: Array, dimensions: tuple[str, ...]) -> Array:
    """`values` over some of the grid's `dimensions`, repeated along its other ones."""
    names = [axis.name for axis in grid.axes]
    places = [names.index(dimension) for dimension in dimensions]
    in_grid_order = values.transpose(np.argsort(places))
    shape = [len(axis.values) if axis.name in dimensions else 1 for axis in grid.axes]
    return np.broadcast_to(in_grid_order.reshape(shape), grid.shape).copy()
