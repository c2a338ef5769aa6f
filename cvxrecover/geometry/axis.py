"""One coordinate of a structured grid: its cells, its neighbours, and interpolation along it."""

from dataclasses import dataclass

import numpy as np

from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover._records import record

# For each role, its column in a position.
ROLE_COLUMNS = {"longitude": 0, "x": 0, "latitude": 1, "y": 1, "z": 2}
_ABBREVIATIONS = {"lon": "longitude", "long": "longitude", "lng": "longitude", "lat": "latitude"}

_FULL_CIRCLE = 360
# A step that is so many times longer than both its neighbours is a band left out of the grid.
_BAND_RATIO = 8
# Longitudes circle the globe if the step that closes them is below so many of their longest step.
_CLOSING_RATIO = 1.5
# Coordinates are often stored in single precision, and typed with fewer digits still. So a value
# is on a site within the first fraction of a step, and in a cell within the second of its width.
_ON_SITE = 1e-4
_IN_CELL = 1e-3


def role_of(name: str) -> str:
    """What a coordinate's name says it is: "x", "y", "z", "longitude", "latitude" or ""."""
    word = name.casefold()
    word = _ABBREVIATIONS.get(word, word)
    return word if word in ROLE_COLUMNS else ""


@record("axis")
@dataclass(frozen=True, eq=False)
class Axis:
    """One coordinate of a grid.

    Attributes:
        name: What it is called.
        values: Its value (k,) at each site along the axis, in any order.
        units: Its units as text, which may be empty.
        role: "x", "y", "z", "longitude", "latitude" or "". The two angles are in degrees.
        bounds: The two ends (k, 2) of each site's cell. Without them, cells meet halfway.

    Raises:
        InputError: If the values are not finite numbers.

    Example:
        >>> Axis("lon", np.array([170, 180, -170]), role="longitude").line
        array([170., 180., 190.])
    """

    name: str
    values: Array
    units: str = ""
    role: str = ""
    bounds: Array | None = None

    def __post_init__(self) -> None:
        label = f"the coordinate {self.name}"
        values = real_array(self.values, label)
        require_finite(values.ravel(), label)
        object.__setattr__(self, "values", values)

    @property
    def line(self) -> Array:
        """The values, with longitudes made continuous across the date line."""
        if self.role == "longitude":
            return np.unwrap(self.values, period=_FULL_CIRCLE)
        return self.values

    def cells(self, centred: bool) -> Array:
        """The extent of each site's cell.

        Args:
            centred: Whether the two outer cells reach beyond their sites, by half a step.

        Returns:
            How far (k, 2) each cell reaches below and above its value.

        Example:
            >>> Axis("x", np.array([0, 2, 6])).cells(centred=False)
            array([[0., 1.],
                   [1., 2.],
                   [2., 0.]])
        """
        if self.bounds is not None:
            return np.abs(np.sort(self.bounds, axis=1) - self.values[:, None])
        line = self.line
        if len(line) == 1:
            return np.full((1, 2), 0.5)
        order = np.argsort(line)
        steps = np.diff(line[order])
        step_below = np.append(steps[0] if centred else 0.0, steps)
        step_above = np.append(steps, steps[-1] if centred else 0.0)
        if len(steps) > 2:
            longer_neighbours = np.maximum(steps[:-2], steps[2:])
            bands = 1 + np.flatnonzero(steps[1:-1] > _BAND_RATIO * longer_neighbours)
            # A cell beside a band reaches as far into it as to its other side.
            step_above[bands] = steps[bands - 1]
            step_below[bands + 1] = steps[bands + 1]
        reach = np.empty((len(line), 2))
        reach[order] = np.column_stack([step_below, step_above]) / 2
        return reach


def cell_widths(axis: Axis, centred: bool) -> Array:
    """The factor (k,) that the axis gives to each cell's size: ∫ dx, or ∫ cos φ dφ in latitude."""
    reach = axis.cells(centred)
    if axis.role != "latitude":
        return reach.sum(axis=1)
    south = np.radians((axis.values - reach[:, 0]).clip(-90, 90))
    north = np.radians((axis.values + reach[:, 1]).clip(-90, 90))
    return np.degrees(np.sin(north) - np.sin(south))


def rising_sites(axis: Axis) -> tuple[Array, Array]:
    """The numbers of an axis's sites in rising order, and their values.

    If the axis circles the globe, its first site comes again at the end, 360° further on.
    """
    line = axis.line
    order = np.argsort(line)
    line = line[order]
    if axis.role == "longitude" and len(line) > 2:
        once_around = line[0] + _FULL_CIRCLE
        closing_step = once_around - line[-1]
        if 0 < closing_step < _CLOSING_RATIO * np.diff(line).max():
            return np.append(order, order[0]), np.append(line, once_around)
    return order, line


def interpolation_weights(axis: Axis, centred: bool, wanted: Array) -> list[tuple[Array, Array]]:
    """Linear interpolation along an axis, at the `wanted` values (m,).

    Returns:
        The sites (m,) below those values with their weights (m,), and then the same above. Both
        weights are zero for a value that lies in no cell.
    """
    order, line = rising_sites(axis)
    reach = axis.cells(centred)[order]
    tolerance = _IN_CELL * reach.sum(axis=1)
    if axis.role == "longitude":  # move each value into the 360° east of the grid's western edge
        west = line[0] - tolerance[0]
        circles_globe = len(order) > len(axis.values)
        if not circles_globe:
            west -= reach[0, 0]
        wanted = (wanted - west) % _FULL_CIRCLE + west

    # An index of 2.25 is a quarter of the way from site 2 to site 3.
    index = np.interp(wanted, line, np.arange(len(line)))
    nearest = np.round(index)
    index = np.where(np.abs(index - nearest) < _ON_SITE, nearest, index)
    below = np.floor(index).astype(int)
    above = np.ceil(index).astype(int)

    inside = np.zeros(len(wanted), bool)
    for site in (below, above):
        offset = wanted - line[site]
        reach_on_that_side = np.where(offset > 0, reach[site, 1], reach[site, 0])
        inside |= np.abs(offset) <= reach_on_that_side + tolerance[site]
    fraction = index - below
    return [
        (order[below], np.where(inside, 1 - fraction, 0)),
        (order[above], np.where(inside, fraction, 0)),
    ]
