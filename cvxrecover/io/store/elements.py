"""The elements of a DOLFINx store that was written before layouts held them.

Such a store has a mesh of first-order cells that join the nodes of its higher-order elements.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.errors import warn
from cvxrecover.geometry.layout import Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.geometry.untile import untile
from cvxrecover.sensors.functionals import Sensors

# Two sensors are the same if their weights, which sum to 1, differ by less in the 1-norm.
_PROBE_TOLERANCE = 1e-9
_AVERAGE_TOLERANCE = 1e-7
# The widths of a Gaussian that are searched, relative to the distance of the farthest node.
_LEAST_WIDTH = 1e-8
_GREATEST_WIDTH = 1e4
_BISECTIONS = 40  # they find the width to a relative error of 3e-11


def with_elements(layout: Layout, product: sparse.csr_array) -> Layout | None:
    """`layout` with the elements that the store's `product` shows. None if they cannot be told."""
    mesh = layout.geometry
    if not isinstance(mesh, Mesh) or mesh.elements is not None or not mesh.cells:
        return layout
    exact_mesh = untile(mesh, product)
    return None if exact_mesh is None else replace(layout, geometry=exact_mesh)


def warn_of_linear_sensors(path: Path, sensors: Sensors, layout: Layout) -> None:
    """Warn of sensors that were made in the first-order cells, and not in the elements.

    Args:
        path: The store.
        sensors: The sensors that it holds.
        layout: Its layout, with the elements that `with_elements` found.
    """
    mesh = layout.geometry
    if not isinstance(mesh, Mesh) or mesh.elements is None or sensors.positions is None:
        return
    dimension = mesh.points.shape[1]
    positions = sensors.positions[:, :dimension]
    if positions.shape[1] < dimension or not np.isfinite(positions).all():
        return
    # Each sensor's weight on each node (m, nodes), whichever component it reads.
    components = layout.fields[0].components
    sum_components = sparse.kron(sparse.eye_array(mesh.count()), np.ones((components, 1)))
    weights = sensors.matrix @ sum_components
    if _were_made_in_cells(weights, positions, mesh):
        warn(
            f"{path}: the sensors stored in it interpolate linearly in elements of degree "
            f"{mesh.elements.basis.degree}, so they misread the field; in their place use sensors "
            "from a table (--sensors) or from cr.sensors_at(store.layout, positions)"
        )


def _were_made_in_cells(weights: sparse.csr_array, positions: Array, mesh: Mesh) -> bool:
    """Whether `weights` (m, nodes) are point values or local averages in the first-order cells."""
    linear_mesh = replace(mesh, elements=None)
    is_linear = _equal_rows(weights, linear_mesh.probes(positions))
    is_exact = _equal_rows(weights, mesh.probes(positions))
    if (is_linear & ~is_exact).any():  # a sensor on a node is both
        return True
    others = np.flatnonzero(~is_linear & ~is_exact)
    if len(others) == 0:
        return False
    # The sensors of a store come from one source, so it is enough to test one local average.
    first = others[0]
    return _is_gaussian(linear_mesh, positions[first], weights[[first]].toarray()[0])


def _equal_rows(stored: sparse.csr_array, expected: sparse.csr_array) -> Array:
    """Which rows (m,) of `stored` equal those of `expected`, where `stored` has weights."""
    support = stored != 0  # weights on values that are always zero were dropped
    difference = expected.multiply(support) - stored
    return abs(difference).sum(axis=1) < _PROBE_TOLERANCE


def _is_gaussian(mesh: Mesh, position: Array, weights: Array) -> bool:
    """Whether `weights`, one for each node, are a Gaussian average on `mesh` of some width τ.

    Such weights are proportional to M g, where M is the mass matrix, g = exp(-r²/2τ²), and r is
    each node's distance from `position`.
    """
    support = np.flatnonzero(weights)
    if len(support) == 0 or weights.min() < 0:  # first-order cells give no negative weight
        return False
    target = weights[support] / weights.sum()
    mass = mesh.mass()[support]
    squared_distances = mesh.distances(position) ** 2
    # Dividing g by its largest entry keeps it from underflowing to zero at small widths.
    excess = squared_distances - squared_distances.min()
    farthest = np.sqrt(squared_distances.max())
    low = _LEAST_WIDTH * farthest
    high = _GREATEST_WIDTH * farthest
    # The weighted mean of r² grows with the width, so bisect on the width's logarithm.
    for _ in range(_BISECTIONS):
        width = np.sqrt(low * high)
        gaussian = mass @ np.exp(-excess / (2 * width**2))
        difference = gaussian - gaussian.sum() * target
        if difference @ squared_distances[support] > 0:
            high = width
        else:
            low = width
    return bool(np.abs(difference).sum() < _AVERAGE_TOLERANCE * gaussian.sum())
