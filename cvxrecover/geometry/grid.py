"""Structured grids, flat or in longitude and latitude."""

import itertools
import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.geometry.axis import (
    ROLE_COLUMNS,
    Axis,
    cell_widths,
    interpolation_weights,
    rising_sites,
)
from cvxrecover.geometry.clouds import nearest_sites
from cvxrecover.geometry.elements import VTK_CORNERS
from cvxrecover.geometry.mesh import Mesh

_CELL_KIND_BY_DIMENSION = {1: "line", 2: "quad", 3: "hexahedron"}
# A flat cell of a curvilinear grid gets this fraction of the largest size, so that it has a weight.
_SMALLEST_CELL = 1e-6


@record("grid")
@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A structured grid, whose P sites are numbered in C order over its axes.

    Positions are (x, y, z) or (longitude, latitude, z), by the axes' roles. Without roles, the last
    axis is x. Areas on the sphere are in square degrees at the equator.

    The methods take a `location` as those of `Mesh` do. It has no effect, since each site is both a
    point and a cell.

    Attributes:
        axes: One coordinate for each dimension of the array of values.
        centred: Whether the outer cells reach beyond the outer sites.
        curved: The true coordinates of a curvilinear grid or of a list of stations, each of the
            grid's shape. Empty for other grids.

    Example:
        >>> grid = Grid((Axis("y", np.array([0, 10])), Axis("x", np.array([0, 1, 2]))))
        >>> grid.shape
        (2, 3)
        >>> grid.sites()[4]
        array([ 1., 10.])
    """

    axes: tuple[Axis, ...]
    centred: bool = True
    curved: tuple[Axis, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of sites along each axis."""
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def directions(self) -> tuple[Axis, ...]:
        """The coordinates, in the order in which a position has them."""
        if self.curved:
            return self.curved
        by_column = {ROLE_COLUMNS[axis.role]: axis for axis in self.axes if axis.role}
        others = [axis for axis in self.axes if axis not in by_column.values()]
        directions = []
        for column in range(max(3, len(self.axes))):
            if column in by_column:
                directions.append(by_column[column])
            elif others:  # they fill the free columns, the last axis first
                directions.append(others.pop())
        return tuple(directions)

    def count(self, location: str = "point") -> int:
        """P, the number of sites."""
        return math.prod(self.shape)

    def sites(self, location: str = "point") -> Array:
        """The position (P, d) of each site."""
        if self.curved:
            return np.column_stack([axis.values.ravel() for axis in self.curved])
        return np.column_stack([self._at_sites(axis, axis.values) for axis in self.directions])

    def mass(self, location: str = "point") -> sparse.csr_array:
        """The mass matrix M, with `u @ M @ v` = ∫ u v.

        Returns:
            The diagonal matrix (P, P) of the cells' sizes.

        Example:
            >>> Grid((Axis("x", np.array([0, 2, 6])),), centred=False).mass().diagonal()
            array([1., 3., 2.])
        """
        if self.curved:
            sizes = self._curved_cell_sizes()
        else:
            widths = [cell_widths(axis, self.centred) for axis in self.axes]
            sizes = reduce(np.multiply.outer, widths).ravel()
        return sparse.csr_array(sparse.diags_array(sizes))

    def stiffness(self, location: str = "point") -> sparse.csr_array:
        """The stiffness matrix A, with `u @ A @ v` = ∫ ∇u·∇v, by differences between neighbours.

        Returns:
            The matrix (P, P).

        Raises:
            InputError: If the grid is curvilinear.

        Example:
            A slope of 2 over a length of 3 gives 2² · 3.

            >>> x = np.array([0.0, 1.0, 3.0])
            >>> print(round(2 * x @ Grid((Axis("x", x),)).stiffness() @ (2 * x), 6))
            12.0
        """
        if self.curved:
            raise InputError("h1 needs a grid with one coordinate per axis; use l2")
        cell_sizes = self.mass().diagonal()
        total = sparse.csr_array((self.count(), self.count()))
        for dimension in range(len(self.axes)):
            total = total + self._stiffness_along(dimension, cell_sizes)
        return sparse.csr_array(total)

    def distances(self, position: Array, location: str = "point") -> Array:
        """The distance (P,) of each site from `position` (d,), as measured in `embedded`."""
        places = self.embedded(np.vstack([position, self.sites()]))
        return np.linalg.norm(places[1:] - places[0], axis=1)

    def probes(self, positions: Array, location: str = "point") -> sparse.csr_array:
        """The matrix that takes a field to its values at some positions.

        It interpolates linearly along each axis. On a curvilinear grid it reads the nearest site.

        Args:
            positions: The positions (m, d).
            location: Has no effect.

        Returns:
            The matrix (m, P). The row of a position outside the grid is empty.

        Example:
            >>> grid = Grid((Axis("x", np.array([0, 1, 2])),))
            >>> grid.probes(np.array([[0.25], [7.0]])).toarray()
            array([[0.75, 0.25, 0.  ],
                   [0.  , 0.  , 0.  ]])
        """
        if self.curved:
            sites = self.embedded(self.sites())
            # Every place lies in some cell of a grid, but not at one of a list of stations.
            has_cells = len(self.axes) > 1
            return nearest_sites(sites, self.embedded(positions), quietly=has_cells)
        sides = []
        for axis in self.axes:
            wanted = positions[:, self.directions.index(axis)]
            sides.append(interpolation_weights(axis, self.centred, wanted))
        shape = (len(positions), self.count())
        rows = np.arange(len(positions))
        matrix = sparse.csr_array(shape)
        # Each corner of the box around a position takes one side on each axis.
        for corner in itertools.product(*sides):
            indices, factors = zip(*corner, strict=True)
            columns = np.ravel_multi_index(indices, self.shape)
            weights = np.prod(factors, axis=0)
            matrix = matrix + sparse.csr_array((weights, (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    def as_mesh(self) -> Mesh:
        """The grid as a mesh.

        Returns:
            The same sites, as the points of lines, quads or hexahedra. A list of stations, a single
            site and a grid of more than three dimensions get no cells.

        Example:
            >>> Grid((Axis("y", np.array([0, 10])), Axis("x", np.array([0, 1, 2])))).as_mesh()
            Mesh(6 points in 2-D, 2 quad)
        """
        points = self.sites()
        if points.shape[1] > 3:
            varying = np.ptp(points, axis=0) > 0
            points = points[:, varying]
        numbers = self._site_numbers().squeeze()
        dimension = numbers.ndim
        is_list_of_stations = bool(self.curved) and dimension == 1
        if is_list_of_stations or dimension not in _CELL_KIND_BY_DIMENSION:
            return Mesh(points)
        # Along an axis, the cells' lower corners are all sites but the last, and so on.
        ends = (slice(None, -1), slice(1, None))
        nodes = []
        for corner in VTK_CORNERS[: 2**dimension, :dimension]:
            window = tuple(ends[side] for side in reversed(corner))  # x is the last axis
            nodes.append(numbers[window].ravel())
        return Mesh(points, {_CELL_KIND_BY_DIMENSION[dimension]: np.column_stack(nodes)})

    def embedded(self, positions: Array) -> Array:
        """Positions in a flat space in which short distances are true.

        Args:
            positions: The positions (m, d).

        Returns:
            The same positions on a flat grid. Longitude and latitude become three coordinates on a
            sphere of radius 180/π, so that short distances are in degrees of arc.

        Example:
            At 60° north, one degree of longitude is half a degree of arc.

            >>> east = Axis("lon", np.array([0, 1]), role="longitude")
            >>> north = Axis("lat", np.array([60]), role="latitude")
            >>> grid = Grid((north, east))
            >>> first, second = grid.embedded(grid.sites())
            >>> print(np.linalg.norm(first - second).round(3))
            0.5
        """
        roles = [axis.role for axis in self.directions[:2]]
        if roles != ["longitude", "latitude"]:
            return positions
        longitude = np.radians(positions[:, 0])
        latitude = np.radians(positions[:, 1])
        x = np.cos(latitude) * np.cos(longitude)
        y = np.cos(latitude) * np.sin(longitude)
        z = np.sin(latitude)
        on_sphere = np.degrees(np.column_stack([x, y, z]))
        return np.hstack([on_sphere, positions[:, 2:]])

    def __repr__(self) -> str:
        sizes = " × ".join(f"{len(axis.values)} {axis.name}" for axis in self.axes)
        return f"Grid({sizes})"

    def _site_numbers(self) -> Array:
        return np.arange(self.count()).reshape(self.shape)

    def _at_sites(self, axis: Axis, values: Array) -> Array:
        """Values (k,) along one axis, repeated for all sites (P,)."""
        shape = [-1 if other is axis else 1 for other in self.axes]
        return np.broadcast_to(values.reshape(shape), self.shape).ravel()

    def _stiffness_along(self, dimension: int, cell_sizes: Array) -> sparse.csr_array:
        """The matrix of ∫ (∂u/∂x)² for the coordinate x of one axis.

        Two neighbours add `(u[upper] - u[lower])² * face / step`, where `face` is the size of the
        face between their cells.
        """
        axis = self.axes[dimension]
        order, line = rising_sites(axis)
        numbers = self._site_numbers()
        lower = numbers.take(order[:-1], dimension).ravel()
        upper = numbers.take(order[1:], dimension).ravel()
        lower_on_axis = np.unravel_index(lower, self.shape)[dimension]
        step_to_next = np.zeros(len(axis.values))
        step_to_next[order[:-1]] = np.diff(line)
        steps = step_to_next[lower_on_axis]

        faces = cell_sizes[lower] / cell_widths(axis, self.centred)[lower_on_axis]
        if axis.role == "longitude":
            # A step in longitude is cos φ times as long as at the equator. That factor is in the
            # cell's size but not in the face, and it also belongs to the step: divide by it twice.
            faces = faces / self._latitude_cosines()[lower] ** 2
        if axis.role == "latitude":
            face_latitudes = axis.values[lower_on_axis] + steps / 2
            faces = faces * np.cos(np.radians(face_latitudes))

        weights = np.divide(faces, steps, out=np.zeros(len(steps)), where=steps > 0)
        identity = sparse.eye_array(self.count(), format="csr")
        difference = identity[upper] - identity[lower]
        return difference.T @ sparse.diags_array(weights) @ difference

    def _latitude_cosines(self) -> Array:
        """The mean (P,) of cos φ over each cell, or 1 if the grid has no latitude φ."""
        cosines = np.ones(self.count())
        for axis in self.axes:
            if axis.role == "latitude":
                means = cell_widths(axis, self.centred) / axis.cells(self.centred).sum(axis=1)
                cosines *= self._at_sites(axis, means)
        return cosines

    def _curved_cell_sizes(self) -> Array:
        """The sizes (P,) of the cells of a curvilinear grid, or the weights of its stations."""
        dimensions = [dimension for dimension, length in enumerate(self.shape) if length > 1]
        if len(dimensions) < 2:
            return Mesh(self.sites()).mass().diagonal()
        places = self.embedded(self.sites()).reshape(*self.shape, -1)
        # The tangents T of the grid lines span a cell of the size √det(T Tᵀ).
        tangents = np.stack([np.gradient(places, axis=each) for each in dimensions], axis=-2)
        metric = tangents @ tangents.swapaxes(-1, -2)
        sizes = np.sqrt(np.linalg.det(metric).clip(0)).ravel()
        return sizes.clip(_SMALLEST_CELL * sizes.max())
