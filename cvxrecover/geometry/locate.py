"""Find the cell that holds a position, and the place in the reference cell that maps to it.

In shapes, m counts the positions, p the pairs of a position and a cell, g the nodes of a cell's
map, d the coordinates in space and r those in the reference cell.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from cvxrecover._checks import Array
from cvxrecover.geometry.cell_blocks import Basis, CellBlock
from cvxrecover.geometry.lagrange import barycentric, clamped, dimension_of, lattice

# How far outside a cell a position may be, as a fraction of the cell's diameter. A place on a
# curved line or surface lies a little off the flat cells that stand for it, so it is allowed more.
_TOLERANCE = 1e-3
_TOLERANCE_ON_SURFACE = 0.05
# A cell is tried for the positions within so many of its radii from its centre.
_SEARCH_RADII = 1.1
# A cell holds a position if no barycentric coordinate is below minus the first number, and the map
# misses the position by less than the second fraction of the cell's radius.
_INSIDE = 1e-9
_REACHED = 1e-10
# How far Gauss-Newton may leave the unit box. A cell's map may fold farther out than the first.
NEAR_REACH = 0.5
_FAR_REACH = 1e4
_MOST_STEPS = 30
_SMALLEST_STEP = 1e-13


class Location(NamedTuple):
    """The number of a position's cell, that cell's nodes (k,), and their weights (k,) there."""

    cell: int
    nodes: Array
    weights: Array


def locate(blocks: Mapping[int, CellBlock], positions: Array) -> dict[int, Location]:
    """The nearest cell to each of `positions` (m, d), by row. Those outside the mesh are left out.

    The keys of `blocks` are the numbers of their first cells.
    """
    sample = next(iter(blocks.values()))
    space_dimension = np.count_nonzero(np.ptp(sample.map_points, axis=0))
    on_surface = dimension_of(sample.shape) < space_dimension
    smallest_miss = np.full(len(positions), _TOLERANCE_ON_SURFACE if on_surface else _TOLERANCE)
    found = {}
    for first_cell, block in blocks.items():
        pairs = _nearest_in_cells(block, positions)
        for row, cell, weights, miss in zip(*pairs, strict=True):
            if miss < smallest_miss[row]:
                smallest_miss[row] = miss
                found[row] = Location(first_cell + cell, block.nodes[cell], weights)
    return found


def pull_back(basis: Basis, points: Array, goals: Array, start: Array, reach: float) -> Array:
    """Invert the maps of p cells by Gauss-Newton. It need not converge.

    Args:
        basis: The shape functions of the map.
        points: The positions (p, g, d) of each cell's nodes.
        goals: One position (p, d) for each cell.
        start: The reference place (r,) to start from.
        reach: How far the steps may leave the unit box.

    Returns:
        The reference places (p, r) that the cells map to `goals`.
    """
    places = np.tile(start, (len(goals), 1))
    moving = np.arange(len(goals))
    for _ in range(_MOST_STEPS):
        before = places[moving]
        values, gradients = basis(before)
        residuals = goals[moving] - np.einsum("pk,pkd->pd", values, points[moving])
        jacobians = points[moving].transpose(0, 2, 1) @ gradients
        steps = np.linalg.pinv(jacobians) @ residuals[..., None]
        places[moving] = (before + steps[..., 0]).clip(-reach, 1 + reach)
        changes = np.abs(places[moving] - before).max(axis=1)
        moving = moving[changes > _SMALLEST_STEP]
        if not len(moving):
            break
    return places


def _nearest_in_cells(block: CellBlock, positions: Array) -> tuple[Array, Array, Array, Array]:
    """Pair `positions` (m, d) with the cells near them.

    Returns:
        For each pair: the position's row, the cell, the weights of the cell's nodes at its place
        nearest to the position, and the distance to that place as a fraction of its diameter.
    """
    points = block.map_points[block.map_nodes]
    missing_coordinates = points.shape[2] - positions.shape[1]
    positions = np.pad(positions, [(0, 0), (0, missing_coordinates)])
    centres = points.mean(axis=1)
    points = points - centres[:, None]
    radii = np.linalg.norm(points, axis=2).max(axis=1)
    rows_by_cell = cKDTree(positions).query_ball_point(centres, _SEARCH_RADII * radii)
    cells = np.repeat(np.arange(len(centres)), [len(near) for near in rows_by_cell])
    rows = np.array([row for near in rows_by_cell for row in near], int)

    goals = positions[rows] - centres[cells]
    places, distances = _nearest_places(block, points[cells], goals, radii[cells], rows)
    weights, _ = block.basis(places)
    diameters = (2 * radii[cells]).clip(1e-300)  # a cell may have shrunk to a point
    return rows, cells, weights, distances / diameters


def _nearest_places(
    block: CellBlock, points: Array, goals: Array, radii: Array, rows: Array
) -> tuple[Array, Array]:
    """For each pair, the reference place (p, r) that is nearest to its goal, and the distance (p,).

    Args:
        block: The cells' kind and map.
        points: The nodes (p, g, d) of each pair's cell, relative to its centre.
        goals: Each pair's position (p, d), relative to the same centre.
        radii: The radius (p,) of each pair's cell.
        rows: The number (p,) of each pair's position. Once one cell holds a position, no further
            starts are tried for it.
    """
    dimension = dimension_of(block.shape)
    on_surface = dimension < points.shape[2]
    places = np.zeros((len(goals), dimension))
    distances = np.full(len(goals), np.inf)
    pending = np.arange(len(goals))
    for start, reach in _attempts(block):
        found = pull_back(block.map_basis, points[pending], goals[pending], start, reach)
        holds = barycentric(block.shape, found).min(axis=1) > -_INSIDE
        found = clamped(block.shape, found)
        values, _ = block.map_basis(found)
        reached = np.einsum("pk,pkd->pd", values, points[pending])
        misses = np.linalg.norm(goals[pending] - reached, axis=1)
        better = misses < distances[pending]
        places[pending[better]] = found[better]
        distances[pending[better]] = misses[better]
        if not on_surface:  # on a surface, the position may lie above the cell that holds it
            holds &= misses < _REACHED * radii[pending]
        settled_rows = rows[pending[holds]]
        pending = pending[~np.isin(rows[pending], settled_rows)]
        if not len(pending):
            break
    return places, distances


def _attempts(block: CellBlock) -> Iterator[tuple[Array, float]]:
    """The starts of `pull_back` to try in turn, each with its reach."""
    corners = lattice(block.shape, 1)
    centre = corners.mean(axis=0)
    yield centre, NEAR_REACH
    may_be_curved = block.map_nodes.shape[1] > len(corners)
    if may_be_curved:
        # In a thin curved cell, as in a boundary layer, the first step must overshoot by far.
        yield centre, _FAR_REACH
        for node in lattice(block.shape, 2) / 2:
            yield centre + 0.75 * (node - centre), _FAR_REACH
