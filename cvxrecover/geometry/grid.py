"""Structured grids, flat or in longitude and latitude."""

import itertools
import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.geometry.mesh import Mesh, nearest_sites

_PLACES = {"longitude": 0, "x": 0, "latitude": 1, "y": 1, "z": 2}
_CUBE = [(z, y, x) for z in (0, 1) for y, x in ((0, 0), (0, 1), (1, 1), (1, 0))]
_SPELLINGS = {"lon": "longitude", "long": "longitude", "lng": "longitude", "lat": "latitude"}


def role_of(name: str) -> str:
    """What a coordinate's name says it is: "x", "y", "z", "longitude", "latitude" or ""."""
    word = _SPELLINGS.get(name.casefold(), name.casefold())
    return word if word in _PLACES else ""


@record("axis")
@dataclass(frozen=True, eq=False)
class Axis:
    """A coordinate. `role` is as from `role_of`; `bounds` (k, 2) are the ends of each cell."""

    name: str
    values: Array
    units: str = ""
    role: str = ""
    bounds: Array | None = None

    def __post_init__(self) -> None:
        values = real_array(self.values, f"the coordinate {self.name}")
        require_finite(values.ravel(), f"the coordinate {self.name}")
        object.__setattr__(self, "values", values)

    @property
    def line(self) -> Array:
        """The values, with longitudes made continuous across the date line."""
        return np.unwrap(self.values, period=360) if self.role == "longitude" else self.values

    def cells(self, centred: bool) -> Array:
        """(k, 2): how far each cell reaches below and above its value."""
        line = self.line
        if self.bounds is not None:
            return np.abs(np.sort(self.bounds, axis=1) - self.values[:, None])
        if len(line) == 1:
            return np.full((1, 2), 0.5)
        order = np.argsort(line)
        steps = np.diff(line[order])
        ends = steps[[0, -1]] * centred
        below, above = np.r_[ends[0], steps], np.r_[steps, ends[1]]
        if len(steps) > 2:  # a step far longer than both its neighbours is a band left out
            gap = 1 + np.flatnonzero(steps[1:-1] > 8 * np.maximum(steps[:-2], steps[2:]))
            above[gap], below[gap + 1] = steps[gap - 1], steps[gap + 1]
        return np.column_stack([below, above])[np.argsort(order)] / 2


@record("grid")
@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """Sites in C order over `axes`. With `centred`, the outer cells reach beyond the outer sites.

    Positions are (x, y, z) or (longitude, latitude, z) by the axes' roles; without roles the last
    axis is x. A curvilinear grid or a list of stations has its true coordinates in `curved`, each
    of the grid's shape. Areas on the sphere are in square degrees at the equator.
    """

    axes: tuple[Axis, ...]
    centred: bool = True
    curved: tuple[Axis, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def directions(self) -> tuple[Axis, ...]:
        """The coordinates in the order of a position."""
        if self.curved:
            return self.curved
        placed = {_PLACES[axis.role]: axis for axis in self.axes if axis.role}
        others = [axis for axis in reversed(self.axes) if axis not in placed.values()]
        slots = range(max(3, len(self.axes)))
        return tuple(placed.get(i) or others.pop(0) for i in slots if i in placed or others)

    def count(self, location: str = "point") -> int:
        return math.prod(self.shape)

    def sites(self, location: str = "point") -> Array:
        if self.curved:
            return np.column_stack([axis.values.ravel() for axis in self.curved])
        return np.column_stack([self._spread(axis, axis.values) for axis in self.directions])

    def mass(self, location: str = "point") -> sparse.csr_array:
        """The diagonal matrix of the cells' sizes."""
        if self.curved:
            return sparse.csr_array(sparse.diags_array(self._curved_sizes()))
        sizes = reduce(np.multiply.outer, [self._widths(axis) for axis in self.axes])
        return sparse.csr_array(sparse.diags_array(sizes.ravel()))

    def stiffness(self, location: str = "point") -> sparse.csr_array:
        """The matrix of ∫ ∇u·∇v, by differences between neighbours."""
        if self.curved:
            raise InputError("h1 needs a grid with one coordinate per axis; use l2")
        sizes, numbers = self.mass().diagonal(), np.arange(self.count()).reshape(self.shape)
        total = sparse.csr_array((self.count(),) * 2)
        for along, axis in enumerate(self.axes):
            order, line = self._chain(axis)
            low, high = (numbers.take(ends, along).ravel() for ends in (order[:-1], order[1:]))
            place = np.unravel_index(low, self.shape)[along]
            steps = np.zeros(len(axis.values))
            steps[order[:-1]] = np.diff(line)
            face = sizes[low] / self._widths(axis)[place]
            for other in self.axes:
                if (axis.role, other.role) == ("longitude", "latitude"):
                    squeeze = self._widths(other) / other.cells(self.centred).sum(1)
                    face = face / self._spread(other, squeeze)[low] ** 2
            if axis.role == "latitude":
                face = face * np.cos(np.radians(axis.values[place] + steps[place] / 2))
            identity = sparse.eye_array(self.count(), format="csr")
            difference = identity[high] - identity[low]
            weights = np.divide(face, steps[place], out=np.zeros(len(low)), where=steps[place] > 0)
            total = total + difference.T @ sparse.diags_array(weights) @ difference
        return sparse.csr_array(total)

    def distances(self, position: Array, location: str = "point") -> Array:
        """From each site to `position`; on the sphere, in degrees of arc."""
        both = self.embedded(np.vstack([position, self.sites()]))
        return np.linalg.norm(both[1:] - both[0], axis=1)

    def probes(self, positions: Array, location: str = "point") -> sparse.csr_array:
        """Rows that interpolate linearly along each axis; a row is empty outside the grid."""
        if self.curved:
            sites, places = self.embedded(self.sites()), self.embedded(positions)
            return nearest_sites(sites, places, quietly=len(self.axes) > 1)
        brackets = [
            self._bracket(axis, positions[:, self.directions.index(axis)]) for axis in self.axes
        ]
        shape = (len(positions), self.count())
        rows = sparse.csr_array(shape)
        for corner in itertools.product(*brackets):
            ends, weights = zip(*corner, strict=True)
            where = (np.arange(len(positions)), np.ravel_multi_index(ends, self.shape))
            rows = rows + sparse.csr_array((np.prod(weights, axis=0), where), shape=shape)
        rows.eliminate_zeros()
        return rows

    def as_mesh(self) -> Mesh:
        """The same sites as the points of lines, quads or hexahedra."""
        sites = self.sites()
        varying = np.ptp(sites, axis=0) > 0
        sites = sites[:, varying] if sites.shape[1] > 3 else sites
        numbers = np.arange(self.count()).reshape(self.shape).squeeze()
        if not 1 <= numbers.ndim <= 3 or (self.curved and numbers.ndim == 1):
            return Mesh(sites)
        kind = ("line", "quad", "hexahedron")[numbers.ndim - 1]
        corners = [corner[-numbers.ndim :] for corner in _CUBE[: 2**numbers.ndim]]
        ends = (slice(None, -1), slice(1, None))
        nodes = [numbers[tuple(ends[i] for i in corner)].ravel() for corner in corners]
        return Mesh(sites, {kind: np.column_stack(nodes)})

    def _spread(self, axis: Axis, values: Array) -> Array:
        shape = [-1 if other is axis else 1 for other in self.axes]
        return np.broadcast_to(values.reshape(shape), self.shape).ravel()

    def _widths(self, axis: Axis) -> Array:
        reach = axis.cells(self.centred)
        if axis.role != "latitude":
            return reach.sum(1)
        edges = (axis.values[:, None] + reach * [-1, 1]).clip(-90, 90)
        return np.degrees(np.diff(np.sin(np.radians(edges)))[:, 0])

    def _chain(self, axis: Axis) -> tuple[Array, Array]:
        """An axis's sites in rising order, and their values; closed if it circles the globe."""
        order = np.argsort(axis.line)
        line = axis.line[order]
        if axis.role == "longitude" and len(line) > 2:
            closing = line[0] + 360 - line[-1]
            if 0 < closing < 1.5 * np.diff(line).max():
                return np.r_[order, order[0]], np.r_[line, line[0] + 360]
        return order, line

    def _bracket(self, axis: Axis, wanted: Array) -> list[tuple[Array, Array]]:
        """The sites on either side of each wanted value, with their weights."""
        order, line = self._chain(axis)
        reach = axis.cells(self.centred)[order]
        slack = 1e-3 * reach.sum(1)
        if axis.role == "longitude":
            west = line[0] - slack[0] - (0 if len(order) > len(axis.values) else reach[0, 0])
            wanted = (wanted - west) % 360 + west
        place = np.interp(wanted, line, np.arange(len(line)))
        nearest = np.round(place).astype(int)
        # Coordinates are often stored in single precision, and typed with fewer digits still.
        place = np.where(np.abs(place - nearest) < 1e-4, nearest, place)
        inside = np.zeros(len(wanted), bool)
        low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
        for site in (low, high):
            offset = wanted - line[site]
            inside |= np.abs(offset) <= reach[site, (offset > 0).astype(int)] + slack[site]
        share = place - low
        return [(order[low], inside * (1 - share)), (order[high], inside * share)]

    def embedded(self, positions: Array) -> Array:
        """Positions in a flat space in which short distances are true."""
        if [axis.role for axis in self.directions[:2]] != ["longitude", "latitude"]:
            return positions
        east, north = np.radians(positions[:, :2]).T
        sphere = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        return np.column_stack([*np.degrees(sphere), positions[:, 2:]])

    def _curved_sizes(self) -> Array:
        places = self.embedded(self.sites()).reshape(*self.shape, -1)
        long = [along for along, length in enumerate(self.shape) if length > 1]
        if len(long) < 2:
            return Mesh(self.sites()).mass().diagonal()
        tangents = np.stack([np.gradient(places, axis=along) for along in long], axis=-2)
        sizes = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(-1, -2)).clip(0)).ravel()
        return sizes.clip(1e-6 * sizes.max())

    def __repr__(self) -> str:
        return f"Grid({' × '.join(f'{len(axis.values)} {axis.name}' for axis in self.axes)})"
