"""Snapshots among the named arrays of a NumPy, MATLAB or HDF5 file."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, real_array
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Axis, Grid, role_of
from cvxrecover.geometry.layout import Field
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Contents, Hints, Variable
from cvxrecover.io.files import natural_order, require_memory
from cvxrecover.io.formats.hdf5 import open_hdf5, open_matlab
from cvxrecover.io.formats.numpy_files import open_numpy

ARRAY_FORMATS: dict[str, Callable[[Path], dict[str, Any]]] = {
    "NumPy": open_numpy,
    "MATLAB": open_matlab,
    "HDF5": open_hdf5,
}
_ROLES = {
    "points": ("points", "coordinates", "coords", "nodes", "vertices", "geometry", "xy", "xyz"),
    "cells": ("cells", "elements", "triangles", "connectivity", "topology", "faces", "tri"),
    "time": ("time", "times", "t", "tt", "timestamps"),
    "parameters": ("parameters", "params"),
    "components": ("components",),
    "grid_shape": ("grid_shape",),
}
_MOST_COMPONENTS = 9


def whole(array: Any, name: str = "the array") -> Array:
    """All of an array that may still be in its file."""
    require_memory(math.prod(array.shape), name)
    return array.toarray() if sparse.issparse(array) else np.asarray(array[()])


def is_vector(array: Any) -> bool:
    return sum(length > 1 for length in array.shape) <= 1


def companions(arrays: dict[str, Any]) -> dict[str, str]:
    """The names of the arrays that describe the others, by what they describe."""
    found: dict[str, str] = {}
    for name, array in arrays.items():
        word = name.rpartition("/")[2]
        role = next((role for role, words in _ROLES.items() if word.casefold() in words), "")
        if role == "time" and (not is_vector(array) or (word == "T" and "t" in arrays)):
            continue
        if role in ("points", "cells") and (
            len(array.shape) > 2 or min(array.shape, default=99) > 27
        ):
            continue
        if role or (role_of(word) and (is_vector(array) or _is_meshgrid(array))):
            found.setdefault(role or role_of(word), name)
    return found


def _is_meshgrid(array: Any) -> bool:
    if len(array.shape) not in (2, 3) or math.prod(array.shape) > 2**24:
        return False
    return _varying_axis(whole(array)) is not None


def _varying_axis(values: Array) -> int | None:
    """The one axis along which `values` change, if there is just one."""
    varying = [axis for axis in range(values.ndim) if np.diff(values, axis=axis).any()]
    return varying[0] if len(varying) == 1 else None


def _axes_of(named: dict[str, Array]) -> tuple[Axis, ...] | None:
    """The axes, in storage order, of coordinates that are given at every site of a grid."""
    axes = {}
    for name, values in named.items():
        along = _varying_axis(values)
        if along is not None:
            line = np.moveaxis(values, along, -1).reshape(-1, values.shape[along])[0]
            axes[along] = Axis(name, line, role=role_of(name))
    complete = len(axes) == len(named) == next(iter(named.values())).ndim
    return tuple(axes[along] for along in sorted(axes)) if complete else None


def geometries(arrays: dict[str, Any]) -> list[Mesh | Grid]:
    """Each geometry that the file's coordinates may stand for; the data's shape picks one."""
    known = {role: arrays[name] for role, name in companions(arrays).items()}
    roles = [role for role in ("x", "longitude", "y", "latitude", "z") if role in known]
    lines: dict[str, Array] = {
        role: whole(known[role]) for role in roles if math.prod(known[role].shape) > 1
    }
    lines = {} if list(lines) == ["y"] else lines  # beside a matrix X, y is a target
    found: list[Mesh | Grid] = []
    if "points" in known:
        points = whole(known["points"], "the points")
        points = points.T if points.ndim == 2 and len(points) <= 3 < points.shape[1] else points
    elif lines and not all(map(is_vector, lines.values())):
        axes = _axes_of(lines) if len({line.shape for line in lines.values()}) == 1 else None
        return [Grid(axes, centred=False)] if axes else []
    else:
        if (
            lines
            and "cells" not in known
            and all(np.unique(v).size == v.size for v in lines.values())
        ):
            axes = tuple(Axis(role, line.ravel(), role=role) for role, line in lines.items())
            orders = {axes[::-1]: None, axes: None}
            found = [Grid(order, centred="latitude" in lines) for order in orders]
        if len({line.size for line in lines.values()}) != 1 or (found and len(lines) == 1):
            return found
        points = np.column_stack([line.ravel() for line in lines.values()])
    if "cells" in known:
        cells = whole(known["cells"], "the cells")
        if cells.ndim == 2 and len(cells) <= 8 < cells.shape[1] and cells.shape[1] not in (10, 20):
            cells = cells.T
        from_one = cells.size and cells.min() >= 1 and cells.max() == len(points)
        return [Mesh(points, cells - 1 if from_one else cells)]  # type: ignore[arg-type]
    mesh = Mesh(points)
    shape = tuple(whole(known["grid_shape"]).ravel().astype(int)) if "grid_shape" in known else ()
    if shape and math.prod(shape) == len(points):
        named = {c: line.reshape(shape) for c, line in zip("xyz", mesh.points.T, strict=False)}
        if axes := _axes_of(named):
            return [Grid(axes, centred=False)]
        curved = tuple(Axis(name, values, role=name) for name, values in named.items())
        return [Grid(_index_axes(shape), curved=curved)]
    if mesh.points.shape[1] == 1 and np.unique(mesh.points).size == len(points):
        return [Grid((Axis("x", mesh.points[:, 0], role="x"),), centred=False)]
    return [*found, mesh]


def _index_axes(shape: tuple[int, ...]) -> tuple[Axis, ...]:
    names = ["x", "y", "z", *(f"axis{i}" for i in range(3, len(shape)))][: len(shape)]
    return tuple(Axis(n, np.arange(k)) for n, k in zip(names[::-1], shape, strict=True))


class _Stack:
    """Arrays of one shape, one a step, as a single array."""

    def __init__(self, steps: list[Any]) -> None:
        self.steps, self.dtype = steps, steps[0].dtype
        self.shape = (len(steps), *steps[0].shape)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        return np.stack([whole(step) for step in self.steps[key[0] if key else slice(None)]])


def stacked(steps: dict[str, Any]) -> _Stack:
    (first, model), *_ = steps.items()
    for name, step in steps.items():
        if step.shape != model.shape:
            raise InputError(
                f"{name} has shape {step.shape}, but {first} has {model.shape}; "
                "every snapshot must have the same size"
            )
    return _Stack(list(steps.values()))


def _with_series(arrays: dict[str, Any]) -> dict[str, Any]:
    """Join arrays whose names differ only by a number, such as u/0, u/1, into one called u/*."""
    families: dict[str, dict[str, Any]] = {}
    for name in sorted(
        arrays, key=lambda name: natural_order(re.sub(r"(?<=\d)_(?=\d)", ".", name))
    ):
        families.setdefault(re.sub(r"\d+(?:[._]\d+)?", "*", name), {})[name] = arrays[name]
    joined = dict(arrays)
    for pattern, steps in families.items():
        if len(steps) > 3 and len({step.shape for step in steps.values()}) == 1:
            # Matrices side by side, such as run1 to run4, may as well be whole sets of snapshots.
            if "/" in pattern or all(map(is_vector, steps.values())):
                joined = {name: array for name, array in joined.items() if name not in steps}
            joined[pattern] = _Stack(list(steps.values()))
    return joined


def array_contents(arrays: dict[str, Any], format: str) -> Contents:
    members, arrays = arrays, _with_series(arrays)
    known = companions(arrays)
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "fiubcO"}
    data = [name for name in numeric if name not in known.values()] or list(numeric)
    likely = [name for name in data if name.casefold() in ("snapshots", "fields")]
    likely = likely or [name for name in data if not is_vector(arrays[name])] or data
    try:
        own = geometries(arrays) if len(arrays) > 1 else []
    except InputError as error:
        warn(f"the file's coordinates are not used: {error}")
        own = []
    extras: dict[str, Array] = {
        role: whole(arrays[known[role]], role)
        for role in ("time", "components", "parameters")
        if role in known and not arrays[known[role]].dtype.hasobject
    }

    def open_variable(name: str, hints: Hints) -> Variable:
        places = own if hints.geometry is None else [hints.geometry]
        return _variable(name, (members | arrays)[name], places, extras, hints, format)

    shapes = {name: f"{array.shape} {array.dtype.name}" for name, array in arrays.items()}
    shapes |= {name: "" for name in members if name not in arrays}
    geometry = own[-1] if own else None
    return Contents(
        format, shapes, open_variable, tuple(likely), geometry, extras.get("parameters")
    )


def _fit(shape: tuple[int, ...], place: Mesh | Grid) -> tuple[int, str, int, str] | None:
    """How one snapshot of `shape` lies on `place`: how well, location, components, their order."""
    shape = tuple(length for length in shape if length > 1) or (1,)
    forms: list[tuple[str, tuple[int, ...]]] = [("point", (place.count(),))]
    if isinstance(place, Grid):
        forms.insert(0, ("point", tuple(length for length in place.shape if length > 1)))
    elif place.cells:
        forms.append(("cell", (place.count("cell"),)))
    fits = []
    for location, form in forms:
        if shape == form:
            fits.append((3, location, 1, "interleaved"))
        elif shape[:-1] == form and shape[-1] <= _MOST_COMPONENTS:
            fits.append((2, location, shape[-1], "interleaved"))
        elif shape[1:] == form and shape[0] <= _MOST_COMPONENTS:
            fits.append((2, location, shape[0], "blocks"))
        elif len(shape) == len(form) == 1 and shape[0] % form[0] == 0:
            fits.append((1, location, shape[0] // form[0], ""))
    return max(fits, key=lambda fit: fit[0], default=None)


def _variable(
    name: str, array: Any, places: list[Any], extras: dict[str, Array], hints: Hints, format: str
) -> Variable:
    shape, times = tuple(array.shape), extras.get("time")
    if not shape or 0 in shape:
        raise InputError(f"{name} has shape {shape}, so it holds no snapshots")
    if sparse.issparse(array) or len(shape) == 1:
        array = np.atleast_2d(whole(array, name))
        shape = array.shape
    sides = {"rows": (shape[0], shape[1:]), "columns": (shape[-1], shape[:-1])}
    if hints.snapshots_in or isinstance(array, _Stack):
        only = "rows" if isinstance(array, _Stack) else str(hints.snapshots_in)
        sides = {only: sides[only]}
    parts = [str(part) for part in np.ravel(extras.get("components", []))]
    options = []
    for side, (steps, one) in sides.items():
        timed = times is not None and times.size == steps
        for place in places:
            if fit := _fit(one, place):
                quality = 3 if fit[2] == len(parts) else fit[0]
                options.append(((quality, timed), side, place, fit[1:]))
        options.append(((0, timed or math.prod(one) == hints.size), side, None, ("point", 1, "")))
    best = max(option[0] for option in options)
    options = [option for option in options if option[0] == best]
    options = [option for option in options if option[1] == hints.habit] or options
    _, side, place, (location, components, order) = options[0]
    steps, one = sides[side]
    if len({option[1] for option in options}) > 1:
        advice = "say which with --snapshots-in rows or columns (snapshots_in= in Python)"
        if place is not None:
            raise InputError(
                f"{name} has shape {shape}, and both its rows and its columns fit {place}; {advice}"
            )
        if format == "MATLAB" and hints.size is None:
            warn(f"nothing shows whether the snapshots of {name} are rows, as taken; {advice}")
    elif len(options) > 1 and len(one) > 1:
        warn(f"{name}: the axes have the same length; they are taken in the order of {place}")
    if place is None and places:
        if hints.geometry is not None and hints.size is None:
            raise InputError(f"{name} has shape {shape}, which does not fit {places[0]}")
        if hints.size is None:
            warn(f"{name} has shape {shape}, which does not fit {places[0]}; read without it")
    if place is None and sum(length > 1 for length in one) > 1:
        place = Grid(_index_axes(one))
    sites = math.prod(one) // components
    order = order or hints.components or ("blocks" if len(parts) == components else "")
    if components > 1 and not order:
        raise InputError(
            f"{name} has {components} values for each of the {sites} {location}s; say whether they "
            "are stored as --components blocks (u1 u2 … v1 v2 …) or interleaved (u1 v1 u2 v2 …)"
        )
    fields: tuple[Field, ...] = (Field(name, sites, components, location),)
    if components > 1 and order == "blocks":
        parts = (
            parts if len(set(parts)) == components else [f"{name}_{i}" for i in range(components)]
        )
        fields = tuple(Field(part, sites, 1, location) for part in parts)

    def read(start: int, stop: int) -> Array:
        if side == "rows":
            block = array[(slice(start, stop),)]
        else:
            block = np.moveaxis(array[(*[slice(None)] * len(one), slice(start, stop))], -1, 0)
        return real_array(block, name).reshape(stop - start, -1)

    times = times.ravel() if times is not None and times.size == steps else None
    settled = {"snapshots_in": side, "components": order or None}
    return Variable(fields, steps, read, place, times, settled=settled)
