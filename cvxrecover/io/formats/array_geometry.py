"""The mesh or grid that the coordinate arrays of a file describe."""

import math

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.geometry.axis import Axis, role_of
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import NamedArrays
from cvxrecover.io.formats.arrays import companions, is_vector, varying_axis, whole

COORDINATE_ROLES = ("x", "longitude", "y", "latitude", "z")
_MOST_DIMENSIONS = 3
_MOST_NODES_OF_FIRST_ORDER = 8  # a hexahedron
_NODES_OF_SECOND_ORDER = (10, 20)  # a tetrahedron and a hexahedron


def geometries(arrays: NamedArrays) -> list[Mesh | Grid]:
    """Each geometry that the file's coordinates may stand for. The data's shape picks one."""
    by_role = {role: arrays[name] for role, name in companions(arrays).items()}
    if "points" in by_role:
        points = whole(by_role["points"], "the points")
        if points.ndim == 2 and points.shape[0] <= _MOST_DIMENSIONS < points.shape[1]:
            points = points.T
        return [_from_points(points, by_role)]

    coordinates = _coordinates(by_role)
    if not coordinates:
        return []
    if not all(is_vector(values) for values in coordinates.values()):
        grid = _from_meshgrid(coordinates)
        return [] if grid is None else [grid]

    # Vectors may be the axes of a grid or, if they are equally long, the coordinates of points.
    grids = [] if "cells" in by_role else _from_axes(coordinates)
    lengths = {values.size for values in coordinates.values()}
    if len(lengths) > 1 or (grids and len(coordinates) == 1):
        return [*grids]
    points = np.column_stack([values.ravel() for values in coordinates.values()])
    geometry = _from_points(points, by_role)
    return [geometry] if isinstance(geometry, Grid) else [*grids, geometry]


def index_axes(shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """Axes that only count the entries of an array of this shape. The last one is x."""
    axes = []
    for number, length in enumerate(reversed(shape)):
        name = "xyz"[number] if number < _MOST_DIMENSIONS else f"axis{number}"
        axes.append(Axis(name, np.arange(length)))
    return tuple(reversed(axes))


def _coordinates(by_role: NamedArrays) -> dict[str, Array]:
    """The arrays x, y, z, longitude and latitude that have more than one value."""
    coordinates = {}
    for role in COORDINATE_ROLES:
        if role in by_role and math.prod(by_role[role].shape) > 1:
            coordinates[role] = whole(by_role[role])
    # Beside a matrix X, a single y is the target of a regression.
    return {} if list(coordinates) == ["y"] else coordinates


def _from_axes(coordinates: dict[str, Array]) -> list[Grid]:
    """The grids with these axes: with x varying fastest, and with x varying slowest."""
    if any(np.unique(values).size < values.size for values in coordinates.values()):
        return []
    axes = tuple(Axis(role, values.ravel(), role=role) for role, values in coordinates.items())
    orders = [axes] if len(axes) == 1 else [axes[::-1], axes]
    return [Grid(order, centred="latitude" in coordinates) for order in orders]


def _from_meshgrid(coordinates: dict[str, Array]) -> Grid | None:
    """The grid of coordinates that are given at every site, if each follows an axis of its own."""
    shapes = {values.shape for values in coordinates.values()}
    if len(shapes) > 1:
        return None
    shape = shapes.pop()
    axes = {}
    for name, values in coordinates.items():
        along = varying_axis(values)
        if along is not None:
            lines = np.moveaxis(values, along, -1).reshape(-1, shape[along])
            axes[along] = Axis(name, lines[0], role=role_of(name))
    if not len(axes) == len(coordinates) == len(shape):
        return None
    return Grid(tuple(axes[along] for along in sorted(axes)), centred=False)


def _from_points(points: Array, by_role: NamedArrays) -> Mesh | Grid:
    """A mesh if the file has cells, a grid if the points form one, and else a cloud of points."""
    if "cells" in by_role:
        cells = _cells_as_rows(whole(by_role["cells"], "the cells"), len(points))
        return Mesh(points, cells)  # type: ignore[arg-type]
    cloud = Mesh(points)
    if "grid_shape" in by_role:
        shape = tuple(whole(by_role["grid_shape"]).ravel().astype(int))
        if shape and math.prod(shape) == len(points):
            return _grid_of_shape(cloud.points, shape)
    on_a_line = cloud.points.shape[1] == 1
    if on_a_line and np.unique(cloud.points).size == len(points):
        return Grid((Axis("x", cloud.points[:, 0], role="x"),), centred=False)
    return cloud


def _cells_as_rows(cells: Array, point_count: int) -> Array:
    """One cell a row, with the points counted from 0."""
    if cells.ndim == 2:
        rows, columns = cells.shape
        too_wide = columns > _MOST_NODES_OF_FIRST_ORDER and columns not in _NODES_OF_SECOND_ORDER
        if too_wide and rows <= _MOST_NODES_OF_FIRST_ORDER:
            cells = cells.T
    counted_from_one = cells.size > 0 and cells.min() >= 1 and cells.max() == point_count
    return cells - 1 if counted_from_one else cells


def _grid_of_shape(points: Array, shape: tuple[int, ...]) -> Grid:
    """A rectilinear grid if the points, in C order, form one; else a curvilinear grid."""
    coordinates = {
        name: column.reshape(shape) for name, column in zip("xyz", points.T, strict=False)
    }
    rectilinear = _from_meshgrid(coordinates)
    if rectilinear is not None:
        return rectilinear
    curved = tuple(Axis(name, values, role=name) for name, values in coordinates.items())
    return Grid(index_axes(shape), curved=curved)
