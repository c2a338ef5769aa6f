"""Snapshots among named arrays: which array holds them, along which axis, and on which sites."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, real_array
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Contents, Hints, NamedArrays, StoredArray, Variable
from cvxrecover.io.formats.array_geometry import geometries, index_axes
from cvxrecover.io.formats.arrays import (
    NUMERIC_KINDS,
    Stack,
    companions,
    is_vector,
    join_numbered,
    whole,
)
from cvxrecover.io.formats.base import Format

_MOST_COMPONENTS = 9  # a tensor in three dimensions

# How well the shape of one snapshot fits a geometry, from worst to best.
_NO_FIT = 0
_MULTIPLE_OF_SITES = 1
_AXIS_OF_COMPONENTS = 2
_EXACT_FIT = 3


@dataclass(frozen=True)
class _Match:
    """How the values of one snapshot lie on a geometry.

    `order` is "blocks" or "interleaved", or empty if the shape does not show it.
    """

    quality: int = _NO_FIT
    geometry: Mesh | Grid | None = None
    location: str = "point"
    components: int = 1
    order: str = ""


@dataclass(frozen=True)
class _Interpretation:
    """One way to read an array as snapshots.

    Attributes:
        side: "rows" if the first axis counts the snapshots, "columns" if the last one does.
        steps: The number of snapshots.
        shape: The shape of one snapshot.
        match: How a snapshot lies on a geometry.
        confirmed: Whether the number of times, or the expected size, agrees with it.
    """

    side: str
    steps: int
    shape: tuple[int, ...]
    match: _Match
    confirmed: bool

    @property
    def score(self) -> tuple[int, bool]:
        return self.match.quality, self.confirmed


@dataclass(frozen=True)
class _Evidence:
    """What the other arrays of a file say about the snapshots."""

    geometries: list[Mesh | Grid]
    times: Array | None
    component_names: list[str]


def array_contents(stored: NamedArrays, format: Format) -> Contents:
    """The arrays of a file as variables, with the geometry and times that stand beside them."""
    arrays = join_numbered(stored)
    roles = companions(arrays)

    def companion(role: str) -> Array | None:
        if role not in roles or arrays[roles[role]].dtype.hasobject:
            return None
        return whole(arrays[roles[role]], role)

    own_geometries = _usable_geometries(arrays)
    times = companion("time")
    names = companion("components")
    component_names = [] if names is None else [str(name) for name in names.ravel()]

    def open_variable(name: str, hints: Hints) -> Variable:
        array = arrays[name] if name in arrays else stored[name]
        candidates = own_geometries if hints.geometry is None else [hints.geometry]
        evidence = _Evidence(candidates, times, component_names)
        return _variable(name, array, evidence, hints, format)

    shapes = {name: f"{array.shape} {array.dtype.name}" for name, array in arrays.items()}
    for name in stored:
        shapes.setdefault(name, "")  # one step of a series can be read, but is not listed
    return Contents(
        format=format.name,
        shapes=shapes,
        open=open_variable,
        likely=_likely_snapshots(arrays, set(roles.values())),
        geometry=own_geometries[-1] if own_geometries else None,
        parameters=companion("parameters"),
        bare_arrays=format.bare_arrays,
    )


def _usable_geometries(arrays: NamedArrays) -> list[Mesh | Grid]:
    if len(arrays) < 2:
        return []
    try:
        return geometries(arrays)
    except InputError as error:
        warn(f"the file's coordinates are not used: {error}")
        return []


def _likely_snapshots(arrays: NamedArrays, companion_names: set[str]) -> tuple[str, ...]:
    numeric = [name for name, array in arrays.items() if array.dtype.kind in NUMERIC_KINDS]
    data = [name for name in numeric if name not in companion_names] or numeric
    called_so = [name for name in data if name.casefold() in ("snapshots", "fields")]
    matrices = [name for name in data if not is_vector(arrays[name])]
    return tuple(called_so or matrices or data)


def _variable(
    name: str, array: StoredArray, evidence: _Evidence, hints: Hints, format: Format
) -> Variable:
    if not array.shape or 0 in array.shape:
        reason = f"{name} has shape {array.shape}, so it holds no snapshots"
        raise InputError(reason, code="snapshots")
    if sparse.issparse(array) or len(array.shape) == 1:
        array = np.atleast_2d(whole(array, name))

    best = _best_interpretations(array, evidence, hints)
    _report_ambiguity(name, array.shape, best, hints, format)
    chosen = best[0]
    geometry = chosen.match.geometry
    if geometry is None:
        _report_misfit(name, array.shape, evidence.geometries, hints)
        if len(_long_axes(chosen.shape)) > 1:
            geometry = Grid(index_axes(chosen.shape))
    order = chosen.match.order or hints.components
    if not order and len(evidence.component_names) == chosen.match.components:
        order = "blocks"
    fields = _fields(name, chosen, order, evidence.component_names)

    def read(start: int, stop: int) -> Array:
        steps = slice(start, stop)
        if chosen.side == "rows":
            block = array[(steps,)]
        else:
            all_sites = (slice(None),) * len(chosen.shape)
            block = np.moveaxis(array[(*all_sites, steps)], -1, 0)
        return real_array(block, name).reshape(stop - start, -1)

    times = None
    if evidence.times is not None and evidence.times.size == chosen.steps:
        times = evidence.times.ravel()
    choices = {"snapshots_in": chosen.side, "components": order}
    return Variable(fields, chosen.steps, read, geometry, times, choices=choices)


def _best_interpretations(
    array: StoredArray, evidence: _Evidence, hints: Hints
) -> list[_Interpretation]:
    """The ways to read the array that the evidence supports best. There is at least one."""
    if isinstance(array, Stack):
        sides = ["rows"]
    elif hints.snapshots_in:
        sides = [hints.snapshots_in]
    else:
        sides = ["rows", "columns"]
    options = []
    for side in sides:
        options += _interpretations(array.shape, side, evidence, hints.size)
    best_score = max(option.score for option in options)
    best = [option for option in options if option.score == best_score]
    preferred = [option for option in best if option.side == hints.preferred_side]
    return preferred or best


def _interpretations(
    array_shape: tuple[int, ...], side: str, evidence: _Evidence, expected_size: int | None
) -> list[_Interpretation]:
    """With the snapshots on this `side`: one for each geometry that fits, and one without any."""
    if side == "rows":
        steps = array_shape[0]
        shape = array_shape[1:]
    else:
        steps = array_shape[-1]
        shape = array_shape[:-1]
    times_agree = evidence.times is not None and evidence.times.size == steps
    options = []
    for geometry in evidence.geometries:
        match = _best_match(shape, geometry)
        if match is None:
            continue
        if match.components == len(evidence.component_names):
            match = replace(match, quality=_EXACT_FIT)
        options.append(_Interpretation(side, steps, shape, match, times_agree))
    size_agrees = math.prod(shape) == expected_size
    options.append(_Interpretation(side, steps, shape, _Match(), times_agree or size_agrees))
    return options


def _best_match(snapshot_shape: tuple[int, ...], geometry: Mesh | Grid) -> _Match | None:
    """How one snapshot of this shape lies on the geometry, if it does."""
    shape = _long_axes(snapshot_shape) or (1,)
    matches = []
    for location, sites in _shapes_of_sites(geometry):
        if shape == sites:
            matches.append(_Match(_EXACT_FIT, geometry, location, 1, "interleaved"))
        elif shape[:-1] == sites and shape[-1] <= _MOST_COMPONENTS:
            matches.append(
                _Match(_AXIS_OF_COMPONENTS, geometry, location, shape[-1], "interleaved")
            )
        elif shape[1:] == sites and shape[0] <= _MOST_COMPONENTS:
            matches.append(_Match(_AXIS_OF_COMPONENTS, geometry, location, shape[0], "blocks"))
        elif len(shape) == len(sites) == 1 and shape[0] % sites[0] == 0:
            matches.append(_Match(_MULTIPLE_OF_SITES, geometry, location, shape[0] // sites[0]))
    return max(matches, key=lambda match: match.quality, default=None)


def _shapes_of_sites(geometry: Mesh | Grid) -> list[tuple[str, tuple[int, ...]]]:
    """The location and shape of each way to store one number for each site."""
    flat_points = ("point", (geometry.count(),))
    if isinstance(geometry, Grid):
        return [("point", _long_axes(geometry.shape)), flat_points]
    if geometry.cells:
        return [flat_points, ("cell", (geometry.count("cell"),))]
    return [flat_points]


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length > 1)


def _report_ambiguity(
    name: str, shape: tuple[int, ...], best: list[_Interpretation], hints: Hints, format: Format
) -> None:
    """Refuse or warn if several interpretations are equally good."""
    geometry = best[0].match.geometry
    sides = {option.side for option in best}
    if len(sides) == 1:
        if len(best) > 1 and len(best[0].shape) > 1:
            warn(
                f"{name}: the axes have the same length; they are taken in the order of {geometry}"
            )
        return
    advice = "say which with --snapshots-in rows or columns (snapshots_in= in Python)"
    if geometry is not None:
        raise InputError(
            f"{name} has shape {shape}, and both its rows and its columns fit {geometry}; {advice}",
            code="choice-needed",
        )
    if format.often_in_columns and hints.size is None:
        warn(f"nothing shows whether the snapshots of {name} are rows, as taken; {advice}")


def _report_misfit(
    name: str, shape: tuple[int, ...], candidates: list[Mesh | Grid], hints: Hints
) -> None:
    """Refuse an array that does not fit the user's geometry, and warn if it is the file's own."""
    # Snapshots for a model may lack its masked sites. Their size is checked later.
    if not candidates or hints.size is not None:
        return
    problem = f"{name} has shape {shape}, which does not fit {candidates[0]}"
    if hints.geometry is not None:
        raise InputError(problem, code="snapshots")
    warn(f"{problem}; read without it")


def _fields(
    name: str, chosen: _Interpretation, order: str | None, component_names: list[str]
) -> tuple[Field, ...]:
    """One field, or one for each component if the components are stored in blocks."""
    components = chosen.match.components
    location = chosen.match.location
    sites = math.prod(chosen.shape) // components
    if components == 1 or order == "interleaved":
        return (Field(name, sites, components, location),)
    if not order:
        raise InputError(
            f"{name} has {components} values for each of the {sites} {location}s; say whether they "
            "are stored as --components blocks (u1 u2 … v1 v2 …) or interleaved (u1 v1 u2 v2 …)",
            code="choice-needed",
        )
    if len(set(component_names)) != components:
        component_names = [f"{name}_{number}" for number in range(components)]
    return tuple(Field(component, sites, 1, location) for component in component_names)
