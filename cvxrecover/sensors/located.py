"""Sensors given by where they are: point values and Gaussian local averages."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field, Geometry, Layout, LayoutLike
from cvxrecover.sensors.functionals import Sensors, sensor_names

_COMPONENT_NUMBERS = {"x": 0, "y": 1, "z": 2}
# A coordinate that the geometry does not have counts as zero up to this fraction of the others.
_NEGLIGIBLE_COORDINATE = 1e-9
# Interpolation weights that differ by less than this count as equal.
_EQUAL_WEIGHTS = 1e-9
# The weights of an average are dropped below this fraction of the largest.
_NEGLIGIBLE_WEIGHT = 1e-18
# The weights of an average must sum to at least this fraction of the sum of their absolute values.
_LEAST_NET_WEIGHT = 0.5


class _Stencil(NamedTuple):
    """The sites (k,) of the geometry that a sensor reads, and their weights (k,)."""

    sites: Array
    weights: Array


def sensors_at(
    layout: LayoutLike,
    positions: ArrayLike,
    width: ArrayLike | Sequence[float | None] | None = None,
    field: str | Sequence[str | None] | None = None,
    component: int | str | Sequence[int | str | None] | None = None,
    names: Iterable[str] | None = None,
    noise: ArrayLike | Sequence[float | None] | None = None,
) -> Sensors:
    """Sensors that read a field's value at some positions, or its local average around them.

    On a mesh, values and averages are those of its own elements, whatever their degree. `width`,
    `field`, `component` and `noise` are each one value for all sensors, or one for each sensor.

    Args:
        layout: A mesh, a grid, or the layout of some snapshots.
        positions: The coordinates (m, d) of the sensors.
        width: With None or 0, a sensor reads the value at its position. With a width τ above zero,
            it reads the average with the weight exp(-r²/2τ²). That is the weight at the nodes times
            the mass matrix, scaled to sum to 1.
        field: The name of the field that is read, if there are several.
        component: The component that is read, if there are several: 0, 1, 2 or "x", "y", "z".
        names: The sensors' names; s1, s2, ... by default.
        noise: The standard deviation of the sensors' errors.

    Returns:
        The sensors, with their names, positions and noise.

    Raises:
        InputError: If the layout has no geometry, a sensor is outside it or on a masked cell, or
            the field or the component is unknown or must be given.

    Example:
        The field is 0, 10 and 40 at the three nodes of a rod, and linear between them.

        >>> rod = cr.Mesh([0.0, 1.0, 2.0], [[0, 1], [1, 2]])
        >>> sensors = cr.sensors_at(rod, [0.5, 1.5])
        >>> sensors.measure([0, 10, 40]).round(6)
        array([ 5., 25.])
    """
    layout = Layout.of(layout)
    geometry = layout.require_geometry("sensors given by coordinates")
    given, places = _checked_positions(positions, geometry.sites())
    count = len(places)
    names = sensor_names(() if names is None else names, count)
    widths = _checked_widths(width, count)
    choices = zip(
        names, _each(field, count, "field"), _each(component, count, "component"), strict=True
    )
    targets = [target_of(layout, *choice) for choice in choices]

    locations = {target.location for target, _ in targets}
    probes = {location: geometry.probes(places, location) for location in locations}
    masses = {location: geometry.mass(location) for location in locations if widths.any()}
    off_plane = _off_plane(given, places)
    slices = layout.slices
    columns = []
    entries = []
    for i, (target, component_number) in enumerate(targets):
        coordinates = ", ".join(f"{x:g}" for x in given[i])
        label = f"sensor {names[i]!r} at ({coordinates})"
        probe = probes[target.location][[i]]
        if not probe.nnz or off_plane[i]:
            raise InputError(f"{label} is outside {_extent(geometry)}; check its coordinates")
        stencil = _Stencil(probe.indices, probe.data)
        if _is_masked(stencil, target):
            raise InputError(f"{label} is on a masked cell of {target.name}; move it or drop it")
        if widths[i]:
            distances = geometry.distances(places[i], target.location)
            average = _gaussian_average(distances, widths[i], target, masses[target.location])
            if average is None:
                warn(
                    f"{label}: its width {widths[i]:g} is too small for the mesh, so it reads the "
                    "value at its position; give it the width 0, or refine the mesh"
                )
            else:
                stencil = average
        sites, weights = _on_field(stencil, target)
        columns.append(slices[target.name].start + sites * target.components + component_number)
        entries.append(weights / weights.sum())

    levels = None if noise is None else _each(noise, count, "noise")
    return Sensors(_sparse_rows(columns, entries, layout.size), names, places, levels)


def target_of(
    layout: Layout, sensor: str, name: str | None, component: float | str | None
) -> tuple[Field, int]:
    """The field that a sensor reads, and the number of the component.

    Args:
        layout: The fields to choose from.
        sensor: The sensor's name, for messages.
        name: The field's name. It may be empty or None if there is no choice.
        component: A number, as such or as text, or "x", "y" or "z". It may be empty or None too.
    """
    fields = layout.fields
    word = "" if component is None else str(component).strip().casefold()
    number = _component_number(word)
    if not name and len(fields) > 1:
        # Components that a file stores one after another are read as fields of their own.
        are_components = len(layout.origin.get("field", ())) == 1
        if word and are_components:
            if number is None:
                return layout.field(word), 0
            if number < len(fields):
                return fields[number], 0
        known = ", ".join(field.name for field in fields)
        raise InputError(f"sensor {sensor!r}: say which field it reads: one of {known}")
    try:
        field = layout.field(str(name)) if name else fields[0]
    except InputError as error:
        raise InputError(f"sensor {sensor!r}: {error}") from None
    if not word and field.components == 1:
        return field, 0
    if number is None or number >= field.components:
        reason = (
            f"sensor {sensor!r}: give the component of {field.name} that it reads, "
            f"from 0 to {field.components - 1}"
        )
        if word:
            reason += f", not {component!r}"
        raise InputError(reason)
    return field, number


def _component_number(word: str) -> int | None:
    """The number that a word such as "y", "1" or "1.0" stands for, or None."""
    digits = word.removesuffix(".0")
    if digits.isdecimal():
        return int(digits)
    return _COMPONENT_NUMBERS.get(word)


def _checked_positions(positions: ArrayLike, sites: Array) -> tuple[Array, Array]:
    """The positions (m, k) as given, and (m, d) with exactly the coordinates of `sites` (P, d)."""
    given = real_array(positions, "sensor positions")
    dimension = sites.shape[1]
    if given.ndim < 2:  # several sensors on a line, or else one sensor
        given = given.reshape(-1, 1) if dimension == 1 else given.reshape(1, -1)
    if given.ndim != 2 or not given.size or given.shape[1] > max(3, dimension):
        raise InputError(f"sensor positions must have shape (m, {dimension}), not {given.shape}")
    require_finite(given, "sensor positions")
    # The last coordinates may be left out if they are the same at all sites.
    left_out = sites[:, given.shape[1] :]
    if np.ptp(left_out, axis=0).any():
        raise InputError(
            f"the sensors have {given.shape[1]} coordinates, but the field has {dimension}; "
            f"give {', '.join('xyz'[:dimension])}"
        )
    filled_in = np.tile(left_out[0], (len(given), 1))
    return given, np.hstack([given[:, :dimension], filled_in])


def _off_plane(given: Array, places: Array) -> Array:
    """A mask (m,) of the positions that are not zero in a coordinate that the geometry lacks."""
    extra = given[:, places.shape[1] :]
    return np.abs(extra).max(axis=1, initial=0) > _NEGLIGIBLE_COORDINATE * np.abs(places).max()


def _checked_widths(width: object, count: int) -> Array:
    given = [value or 0.0 for value in _each(width, count, "width")]
    widths = real_array(given, "sensor widths")
    if not np.isfinite(widths).all() or (widths < 0).any():
        raise InputError("sensor widths must be finite, and zero (a point) or more")
    return widths


def _each(value: object, count: int, name: str) -> list[Any]:
    """One value for all sensors, or one for each, as a list of `count` values."""
    values = np.asarray(value, dtype=object)
    if values.shape not in ((), (count,)):
        raise InputError(f"sensor {name}: give one, or one per sensor ({count}), not {values.size}")
    return np.broadcast_to(values, count).tolist()


def _is_masked(point: _Stencil, field: Field) -> bool:
    """Whether the field has no value at any of the sites that are nearest to a point."""
    if field.mask is None:
        return False
    nearest = point.sites[point.weights > point.weights.max() - _EQUAL_WEIGHTS]
    return bool(field.mask[nearest].all())


def _gaussian_average(
    distances: Array, width: float, field: Field, mass: sparse.csr_array
) -> _Stencil | None:
    """The stencil of ∫ g u with g = exp(-r²/2τ²), up to a factor. None if τ is too small.

    Args:
        distances: The distance r of each site of the geometry from the sensor.
        width: τ.
        field: The field u. The Gaussian is zero where it is masked.
        mass: The mass matrix of the sites.
    """
    kept = field.kept
    squares = distances[kept] ** 2
    gaussian = np.zeros(len(distances))
    # Scaled to 1 at the nearest site, so that a narrow Gaussian does not underflow everywhere.
    gaussian[kept] = np.exp((squares.min() - squares) / (2 * width**2))
    weights = mass @ gaussian
    # Basis functions of higher degree are negative in places. If a narrow Gaussian meets only a
    # few of them, the weights nearly cancel and cannot be scaled to sum to 1.
    if weights.sum() < _LEAST_NET_WEIGHT * np.abs(weights).sum():
        return None
    sites = np.flatnonzero(np.abs(weights) > _NEGLIGIBLE_WEIGHT * weights.max())
    return _Stencil(sites, weights[sites])


def _on_field(stencil: _Stencil, field: Field) -> tuple[Array, Array]:
    """The stencil's sites and weights without the masked ones, in the field's own numbering."""
    if field.mask is None:
        return stencil
    has_value = ~field.mask[stencil.sites]
    sites = np.searchsorted(field.kept, stencil.sites[has_value])
    return sites, stencil.weights[has_value]


def _sparse_rows(columns: list[Array], entries: list[Array], size: int) -> sparse.csr_array:
    """The matrix with `size` columns whose row i has `entries[i]` in `columns[i]`."""
    row_starts = np.cumsum([0, *map(len, columns)])
    parts = (np.concatenate(entries), np.concatenate(columns), row_starts)
    return sparse.csr_array(parts, shape=(len(columns), size))


def _extent(geometry: Geometry) -> str:
    """The geometry for a message, such as "the mesh (x from 0 to 1, y from 0 to 2)"."""
    if isinstance(geometry, Grid):
        kind = "grid"
        names = [axis.name for axis in geometry.directions]
    else:
        kind = "mesh"
        names = ["x", "y", "z"]
    ranges = [
        f"{name} from {values.min():g} to {values.max():g}"
        for name, values in zip(names, geometry.sites().T, strict=False)
    ]
    return f"the {kind} ({', '.join(ranges)})"
