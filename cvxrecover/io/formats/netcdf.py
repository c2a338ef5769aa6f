"""NetCDF, by the CF conventions. netCDF4 applies masks, valid ranges and packing."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cvxrecover._checks import Array, real_array
from cvxrecover.errors import InputError
from cvxrecover.geometry.grid import Axis, Grid, role_of
from cvxrecover.geometry.layout import Field
from cvxrecover.io.contents import Contents, Hints, Variable
from cvxrecover.io.files import extra, reading, require_memory, require_stored

_STEP_NAME = re.compile(r"time|^t$|step|date|month|day|year|snapshot|sample|record", re.IGNORECASE)
_COMPONENT_NAME = re.compile(r"comp|vector|^n?dims?$|^xyz?$", re.IGNORECASE)
_UNITS = {"longitude": r"degrees?_?e(ast)?", "latitude": r"degrees?_?n(orth)?"}


@contextmanager
def _opened(file: Path) -> Iterator[dict[str, Any]]:
    """The variables of all groups, by path."""
    netcdf = extra("netCDF4", "netcdf")

    def walk(group: Any, prefix: str) -> dict[str, Any]:
        found = {prefix + name: variable for name, variable in group.variables.items()}
        for name, inner in group.groups.items():
            found |= walk(inner, f"{prefix}{name}/")
        return found

    with reading(file, "NetCDF"), netcdf.Dataset(file.resolve()) as dataset:
        variables = walk(dataset, "")
        # The classic format gives zeros, and no error, beyond the end of its file.
        if dataset.data_model.startswith("NETCDF3"):
            declared = sum(math.prod(v.shape) * v.dtype.itemsize for v in variables.values())
            if declared > file.stat().st_size:
                raise ValueError(f"it declares {declared:,} bytes of data, more than it holds")
        yield variables


def _text(variable: Any, attribute: str) -> str:
    return str(variable.__dict__.get(attribute, "")).strip()


def _is_numeric(variable: Any) -> bool:
    return isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "fiu"


def _role(variable: Any) -> str:
    for role, units in _UNITS.items():
        by_units = re.fullmatch(units, _text(variable, "units"), re.IGNORECASE)
        if by_units or _text(variable, "standard_name") == role:
            return role
    return role_of(variable.name) or role_of(_text(variable, "axis"))


def _coordinate(variables: dict[str, Any], dimension: str) -> Any:
    named = (v for v in variables.values() if v.name == dimension and v.dimensions == (dimension,))
    return next((variable for variable in named if _is_numeric(variable)), None)


def _step_dimension(variables: dict[str, Any], variable: Any) -> str | None:
    """The dimension that counts snapshots: time, else the first if it is not one of space."""
    lines = {name: _coordinate(variables, name) for name in variable.dimensions}
    for name, line in lines.items():
        if line is not None and (" since " in _text(line, "units") or _text(line, "axis") == "T"):
            return name
    named = [name for name in lines if _STEP_NAME.search(name)]
    if named or len(lines) < 2:
        return (named or [None])[0]
    first, line = next(iter(lines.items()))
    spatial = role_of(first) or (line is not None and _role(line))
    return (
        None
        if spatial or any(_role(v) for v in variables.values() if first in v.dimensions)
        else first
    )


def netcdf_contents(files: list[Path]) -> Contents:
    with _opened(files[0]) as variables:
        helpers = {
            name
            for variable in variables.values()
            for attribute in ("bounds", "coordinates", "climatology")
            for name in _text(variable, attribute).split()
        }
        data = {
            name: variable
            for name, variable in variables.items()
            if _is_numeric(variable) and variable.ndim and variable.dimensions != (variable.name,)
        }
        shapes = {
            name: " × ".join(f"{n} {d}" for d, n in zip(v.dimensions, v.shape, strict=True))
            for name, v in data.items()
        }
        fields = [
            name
            for name, v in data.items()
            if v.name not in helpers and not _role(v) and not re.search("_(bnds|bounds?)$", name)
        ]
        series = [n for n in fields if data[n].ndim > 1 and _step_dimension(variables, data[n])]
        likely = tuple(series or fields)
        geometry = _grid(variables, data[likely[0]])[0] if likely else None
    return Contents(
        "NetCDF", shapes, lambda name, hints: _variable(files, name, hints), likely, geometry
    )


def _axis(variables: dict[str, Any], dimension: str, length: int) -> Axis:
    line = _coordinate(variables, dimension)
    if line is None:
        return Axis(dimension, np.arange(length))
    ends = variables.get(_text(line, "bounds"))
    bounds = (
        real_array(ends[:], "bounds") if ends is not None and ends.shape == (length, 2) else None
    )
    return Axis(dimension, line[:], _text(line, "units"), _role(line), bounds)


def _grid(variables: dict[str, Any], variable: Any) -> tuple[Grid | None, int]:
    """The grid of a variable, and its number of components."""
    step = _step_dimension(variables, variable)
    lengths = {d: n for d, n in zip(variable.dimensions, variable.shape, strict=True) if d != step}
    require_memory(4 * math.prod(lengths.values()), f"working on one step of {variable.name}")
    components = (
        lengths.popitem()[1] if len(lengths) > 1 and _COMPONENT_NAME.search([*lengths][-1]) else 1
    )
    if not lengths:
        return None, 1
    grid = Grid(tuple(_axis(variables, *dimension) for dimension in lengths.items()))
    others = {
        _role(v): v
        for v in reversed(variables.values())
        if _is_numeric(v) and v.ndim and set(v.dimensions) <= set(lengths) and v is not variable
    }
    roles = ["longitude", "latitude"] if {"longitude", "latitude"} <= others.keys() else ["x", "y"]
    found = [others[role] for role in roles if role in others]
    if all(v.dimensions == (v.name,) for v in found):
        return grid, components
    # Coordinates that are no dimensions: a curvilinear grid, or stations.
    covered = {dimension for v in found for dimension in v.dimensions}
    if roles[0] == "x" and "z" in others and set(others["z"].dimensions) <= covered:
        found.append(others["z"])

    def spread(values: Array, dimensions: Sequence[str]) -> Array:
        ordered = values.transpose(np.argsort([[*lengths].index(d) for d in dimensions]))
        shape = [n if d in dimensions else 1 for d, n in lengths.items()]
        return np.broadcast_to(ordered.reshape(shape), grid.shape).copy()

    curved = [
        Axis(v.name, spread(real_array(v[:], v.name), v.dimensions), _text(v, "units"), _role(v))
        for v in found
    ] + [
        replace(axis, values=spread(axis.values, [axis.name]))
        for axis in grid.axes
        if axis.name not in covered and len(axis.values) > 1
    ]
    return replace(grid, curved=tuple(curved)), components


def _times(line: Any) -> Array | None:
    import netCDF4

    if line is None:
        return None
    with suppress(ValueError, TypeError, OverflowError):  # a calendar of a model stays in numbers
        calendar = _text(line, "calendar") or "standard"
        dates = netCDF4.num2date(line[:], _text(line, "units"), calendar, False, True)
        return np.array(dates, "datetime64[us]")
    return real_array(line[:], "time")


def _variable(files: list[Path], name: str, hints: Hints) -> Variable:
    counts, times = [], []
    grids: list[Grid] = []
    for file in files:
        with _opened(file) as variables:
            if name not in variables:
                raise InputError(f"has no variable {name}, unlike {files[0].name}")
            variable = variables[name]
            require_stored(math.prod(variable.shape), file, name)
            step = _step_dimension(variables, variable)
            along = None if step is None else variable.dimensions.index(step)
            counts.append(1 if along is None else variable.shape[along])
            times.append(None if step is None else _times(_coordinate(variables, step)))
            grid, components = _grid(variables, variable)
            if grid is None or not math.prod(variable.shape):
                raise InputError(f"{name} has the shape {variable.shape}, so it is no field")
            grids = [*grids[:1], grid]
            if grid.shape != grids[0].shape or not np.allclose(grid.sites(), grids[0].sites()):
                raise InputError(f"has another grid than {files[0].name}")
            field = Field(name, grid.count(), components, units=_text(variable, "units"))
    starts = np.cumsum([0, *counts])

    def read(start: int, stop: int) -> Array:
        parts = []
        for file, first, last in zip(files, starts[:-1], starts[1:], strict=True):
            if first < stop and start < last:
                with _opened(file) as variables:
                    steps = slice(max(start - first, 0), min(stop, last) - first)
                    key = ... if along is None else (*[slice(None)] * along, steps)
                    values = np.moveaxis(real_array(variables[name][key], name), along or 0, 0)
                parts.append(values.reshape(-1, field.size))
        return np.concatenate(parts)

    known = [part for part in times if part is not None]
    whole = len(known) == len(files) and len({part.dtype for part in known}) == 1
    return Variable(
        (field,), int(starts[-1]), read, grids[0], np.concatenate(known) if whole else None
    )
