"""Sensors given by where they are: point values and Gaussian local averages."""

from typing import Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.sensors.functionals import Sensors


def sensors_at(
    layout: Layout | Mesh | Grid,
    positions: Any,
    width: Any = None,
    field: Any = None,
    component: Any = None,
    names: Any = None,
    noise: Any = None,
) -> Sensors:
    """Sensors at `positions` (m, d) on a mesh, a grid or the layout of some snapshots.

    A sensor reads the field's value at its position or, with a `width` τ above zero, its average
    with weight exp(-r²/2τ²): the nodal weights times the mass matrix, scaled to sum to 1. `field`
    (a name) and `component` (0, 1, 2 or "x", "y", "z") say what it reads where there is a choice.
    These three and `noise` are each one value for all sensors, or one per sensor.

    On a mesh, values and the mass matrix are those of its own elements, whatever their degree.
    """
    layout = Layout.of(layout)
    geometry = layout.require_geometry("sensors given by coordinates")
    given, places = _positions(positions, geometry.sites())
    count = len(places)
    labels = Sensors(sparse.csr_array((count, 1)), () if names is None else names).names
    widths = real_array([w or 0.0 for w in _each(width, count, "width")], "sensor widths")
    if not (np.isfinite(widths) & (widths >= 0)).all():
        raise InputError("sensor widths must be finite, and zero (a point) or more")
    choices = zip(_each(field, count, "field"), _each(component, count, "component"), strict=True)
    targets = [
        target_of(layout, name, *choice) for name, choice in zip(labels, choices, strict=True)
    ]
    locations = {target.location for target, _ in targets}
    probes = {where: geometry.probes(places, where) for where in locations}
    masses = {where: geometry.mass(where) for where in locations if widths.any()}
    beyond = np.abs(given[:, places.shape[1] :]).max(1, initial=0) > 1e-9 * np.abs(places).max()

    columns, entries, starts = [], [], layout.slices
    for i, (target, part) in enumerate(targets):
        label = f"sensor {labels[i]!r} at ({', '.join(f'{x:g}' for x in given[i])})"
        probe = probes[target.location][[i]]
        if not probe.nnz or beyond[i]:
            raise InputError(f"{label} is outside {_extent(geometry)}; check its coordinates")
        sites, weights = probe.indices, probe.data
        if target.mask is not None and target.mask[sites[weights > weights.max() - 1e-9]].all():
            raise InputError(f"{label} is on a masked cell of {target.name}; move it or drop it")
        if widths[i]:
            squares = geometry.distances(places[i], target.location)[target.kept] ** 2
            bump = np.zeros(geometry.count(target.location))
            bump[target.kept] = np.exp((squares.min() - squares) / (2 * widths[i] ** 2))
            average = masses[target.location] @ bump
            # Basis functions of higher degree are negative in places. If a narrow bump meets
            # only a few of them, the weights nearly cancel and cannot be scaled to sum to 1.
            if average.sum() < 0.5 * np.abs(average).sum():
                warn(
                    f"{label}: its width {widths[i]:g} is too small for the mesh, so it reads the "
                    "value at its position; give it the width 0, or refine the mesh"
                )
            else:
                sites = np.flatnonzero(np.abs(average) > 1e-18 * average.max())
                weights = average[sites]
        if target.mask is not None:
            weights = weights[~target.mask[sites]]
            sites = np.searchsorted(target.kept, sites[~target.mask[sites]])
        columns.append(starts[target.name].start + sites * target.components + part)
        entries.append(weights / weights.sum())
    ends = np.cumsum([0, *map(len, columns)])
    matrix = (np.concatenate(entries), np.concatenate(columns), ends)
    levels: Any = None if noise is None else _each(noise, count, "noise")
    return Sensors(sparse.csr_array(matrix, shape=(count, layout.size)), labels, places, levels)


def _positions(positions: Any, sites: Array) -> tuple[Array, Array]:
    """The positions as given, and with exactly the geometry's coordinates."""
    given, dimension = real_array(positions, "sensor positions"), sites.shape[1]
    if given.ndim < 2:
        given = given.reshape(-1, 1) if dimension == 1 else given.reshape(1, -1)
    if given.ndim != 2 or not given.size or given.shape[1] > max(3, dimension):
        raise InputError(f"sensor positions must have shape (m, {dimension}), not {given.shape}")
    require_finite(given, "sensor positions")
    left_out = sites[:, given.shape[1] :]
    if np.ptp(left_out, axis=0).any():
        raise InputError(
            f"the sensors have {given.shape[1]} coordinates, but the field has {dimension}; "
            f"give {', '.join('xyz'[:dimension])}"
        )
    return given, np.hstack([given[:, :dimension], np.tile(left_out[0], (len(given), 1))])


def _each(value: Any, count: int, what: str) -> list[Any]:
    values = np.asarray(value, dtype=object)
    if values.shape not in ((), (count,)):
        raise InputError(f"sensor {what}: give one, or one per sensor ({count}), not {values.size}")
    return np.broadcast_to(values, count).tolist()


def target_of(layout: Layout, sensor: str, name: Any, component: Any) -> tuple[Field, int]:
    """The field and the component that a sensor reads."""
    fields, word = layout.fields, "" if component is None else str(component).strip().casefold()
    number = "xyz".index(word) if word in ("x", "y", "z") else None
    if word.removesuffix(".0").isdecimal():
        number = int(float(word))
    if not name and len(fields) > 1:
        # Components stored one after another are fields of their own.
        if word and len(layout.origin.get("field", ())) == 1 and (number or 0) < len(fields):
            return (layout.field(word) if number is None else fields[number]), 0
        known = ", ".join(field.name for field in fields)
        raise InputError(f"sensor {sensor!r}: say which field it reads: one of {known}")
    try:
        field = layout.field(str(name)) if name else fields[0]
    except InputError as error:
        raise InputError(f"sensor {sensor!r}: {error}") from None
    if not word and field.components == 1:
        return field, 0
    if number is None or number >= field.components:
        raise InputError(
            f"sensor {sensor!r}: give the component of {field.name} that it reads, "
            f"from 0 to {field.components - 1}" + (f", not {component!r}" if word else "")
        )
    return field, number


def _extent(geometry: Mesh | Grid) -> str:
    sites = geometry.sites()
    grid = isinstance(geometry, Grid)
    names = [axis.name for axis in geometry.directions] if isinstance(geometry, Grid) else "xyz"
    spans = zip(names, sites.min(0), sites.max(0), strict=False)
    ranges = ", ".join(f"{name} from {low:g} to {high:g}" for name, low, high in spans)
    return f"the {'grid' if grid else 'mesh'} ({ranges})"
